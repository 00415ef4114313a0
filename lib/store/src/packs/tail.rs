//! The end of the current pack, which has yet to be written.

use std::io::{self, ErrorKind, IoSlice, Write};

use bytes::{BufMut, Bytes};

use super::PACK_BYTES;

/// A smaller value is copied, so that one write takes few pieces.
const MIN_SHARED_BYTES: usize = 8 << 10;

#[derive(Default)]
pub struct Tail {
    /// All but the large values. The buffer is kept, since fresh pages cost more than the copy.
    copied: Vec<u8>,
    /// The large values, each with the length of `copied` that comes before it.
    shared: Vec<(usize, Bytes)>,
}

impl Tail {
    pub fn is_empty(&self) -> bool {
        self.copied.is_empty()
    }

    /// Appends an entry, and returns its length.
    pub fn add(&mut self, key: &[u8], value: &Bytes) -> usize {
        let before = self.copied.len();
        self.copied.put_u16(key.len() as u16);
        self.copied.put_u32(value.len() as u32);
        self.copied.put_slice(key);
        let length = self.copied.len() - before + value.len();
        match value.len() {
            MIN_SHARED_BYTES.. => self.shared.push((self.copied.len(), value.clone())),
            _ => self.copied.put_slice(value),
        }
        length
    }

    /// Writes all of it to `file`, and is then empty.
    pub fn write_to(&mut self, file: &mut impl Write) -> io::Result<()> {
        let (mut pieces, mut start) = (Vec::new(), 0);
        for (end, value) in &self.shared {
            pieces.extend([IoSlice::new(&self.copied[start..*end]), IoSlice::new(value)]);
            start = *end;
        }
        pieces.push(IoSlice::new(&self.copied[start..]));
        let mut left = &mut pieces[..];
        while !left.is_empty() {
            match file.write_vectored(left) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(written) => IoSlice::advance_slices(&mut left, written),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        self.shared.clear();
        self.copied.clear();
        self.copied.shrink_to(PACK_BYTES);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes a few bytes at a time, as a file may.
    struct Trickle(Vec<u8>);

    impl Write for Trickle {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0.write(&bytes[..bytes.len().min(1000)])
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn entries_come_out_in_order_whatever_their_sizes_and_however_short_the_writes() {
        let (mut tail, large) = (Tail::default(), MIN_SHARED_BYTES);
        for sizes in [[large, 600, large], [600, large, 600], [large; 3]] {
            let values = sizes.iter().zip(1..).map(|(&size, n)| Bytes::from(vec![n; size]));
            let (values, mut file) = (Vec::from_iter(values), Trickle(Vec::new()));
            let length: usize = values.iter().map(|value| tail.add(b"key", value)).sum();
            tail.write_to(&mut file).unwrap();
            assert_eq!((file.0.len(), tail.is_empty()), (length, true));
            let mut rest = &file.0[..];
            for value in values {
                assert!(super::super::take_entry(&mut rest) == Some((b"key", &value)));
            }
        }
    }
}
