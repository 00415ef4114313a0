//! The one binary encoding, and the only module that names bincode.
//!
//! bincode accepts non-minimal integers, so two encodings can hold one value. Hashes and signatures
//! are therefore always taken over our own [`encode`] of a decoded value, never over received bytes.

use std::cell::Cell;
use std::marker::PhantomData;

use bincode::config;
use bincode::enc::write::SizeWriter;
use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, de};

/// The first byte of what [`pack`] makes. Blobs' ids and state trees' digests cover it, so it never
/// changes. A connection has a version of its own, and so has a [`Versioned`](crate::Versioned) record.
pub const FORMAT: u8 = 1;

/// The largest frame that is sent or received.
pub const MAX_FRAME_BYTES: usize = 8 << 20;

/// The limit on what one decoding may read, so that a forged length cannot exhaust memory. bincode
/// counts decoded sizes, in which a one-byte integer weighs eight.
const MAX_DECODED_BYTES: usize = 4 * MAX_FRAME_BYTES;

/// Below this a copy costs less than sharing does.
const MIN_SHARED_BYTES: usize = 2 << 10;

thread_local! {
    /// The buffer that is being decoded, and the size from which a [`shared`] field keeps a slice of
    /// it. serde has no other way to hand these to a field.
    static SOURCE: Cell<Option<(Bytes, usize)>> = const { Cell::new(None) };
}

/// Why bytes could not be decoded. \[S31\] Services reply with these texts, and replies are part of
/// a group's state, so the texts are frozen.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("format {0} is unknown to this version of Rota")]
    UnknownFormat(u8),
    #[error("the bytes are malformed")]
    Malformed,
}

/// The bare encoding, for hashing and signing.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    append(Vec::with_capacity(size(value)), value)
}

/// Calls `read` with what [`encode`] would return. A short encoding takes no allocation.
pub(crate) fn with_encoding<T: Serialize + ?Sized, R>(value: &T, read: impl Fn(&[u8]) -> R) -> R {
    let mut short = [0; 256];
    match bincode::serde::encode_into_slice(value, &mut short, config::standard()) {
        Ok(length) => read(&short[..length]),
        Err(_) => read(&encode(value)),
    }
}

/// The encoding behind its format version, for the wire and the disk.
pub fn pack<T: Serialize + ?Sized>(value: &T) -> Bytes {
    pack_with_room(value, 0).into()
}

/// As [`pack`], with capacity for `room` more bytes, so that adding them does not double a large
/// buffer.
pub(crate) fn pack_with_room<T: Serialize + ?Sized>(value: &T, room: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(1 + size(value) + room);
    bytes.push(FORMAT);
    append(bytes, value)
}

/// The length of the bare encoding. Counting first costs less than a buffer that grows.
pub fn size<T: Serialize + ?Sized>(value: &T) -> usize {
    let mut counter = SizeWriter::default();
    bincode::serde::encode_into_writer(value, &mut counter, config::standard())
        .expect("our types have known lengths");
    counter.bytes_written
}

/// The inverse of [`pack`]. Trailing bytes are an error.
pub fn unpack<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, DecodeError> {
    let (&format, body) = bytes.split_first().ok_or(DecodeError::Malformed)?;
    if format != FORMAT {
        return Err(DecodeError::UnknownFormat(format));
    }
    decode(body)
}

/// The inverse of [`encode`].
pub fn decode<'a, T: Deserialize<'a>>(body: &'a [u8]) -> Result<T, DecodeError> {
    let limited = config::standard().with_limit::<MAX_DECODED_BYTES>();
    match bincode::serde::borrow_decode_from_slice(body, limited) {
        Ok((value, used)) if used == body.len() => Ok(value),
        _ => Err(DecodeError::Malformed),
    }
}

/// As [`unpack`], without copying: `packed` lies in `source`, and a [`shared`] field keeps a slice of
/// that if it is over half of it. A smaller one is copied, so that it does not keep a large buffer
/// alive.
pub fn unpack_shared<'a, T: Deserialize<'a>>(
    packed: &'a [u8],
    source: &Bytes,
) -> Result<T, DecodeError> {
    with_source(source, source.len() / 2 + 1, || unpack(packed))
}

/// Runs `work`, in which every large [`shared`] field that is decoded from within `source` keeps a
/// slice of that. It is for values that are soon dropped, since each keeps all of `source` alive.
pub fn sharing<T>(source: &Bytes, work: impl FnOnce() -> T) -> T {
    with_source(source, MIN_SHARED_BYTES, work)
}

fn with_source<T>(source: &Bytes, min_bytes: usize, work: impl FnOnce() -> T) -> T {
    if source.len() < MIN_SHARED_BYTES {
        return work();
    }
    let outer = SOURCE.replace(Some((source.clone(), min_bytes)));
    let result = work();
    SOURCE.set(outer);
    result
}

/// For `deserialize_with`, on a field that may be large. See [`unpack_shared`] and [`sharing`].
pub fn shared<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Bytes, D::Error> {
    deserializer.deserialize_bytes(Shared)
}

/// As [`shared`], for an optional field.
pub fn shared_option<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Bytes>, D::Error> {
    #[derive(Deserialize)]
    #[serde(transparent)]
    struct Field(#[serde(deserialize_with = "shared")] Bytes);

    Ok(Option::deserialize(input)?.map(|Field(bytes)| bytes))
}

/// Takes all that `Bytes` itself does, since programs put public types with such fields into other formats.
struct Shared;

impl<'de> de::Visitor<'de> for Shared {
    type Value = Bytes;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a byte array")
    }

    fn visit_bytes<E: de::Error>(self, part: &[u8]) -> Result<Bytes, E> {
        let source = SOURCE.take();
        let bytes = match &source {
            Some((source, min_bytes))
                if part.len() >= *min_bytes && source.as_ptr_range().contains(&part.as_ptr()) =>
            {
                source.slice_ref(part)
            }
            _ => Bytes::copy_from_slice(part),
        };
        SOURCE.set(source);
        Ok(bytes)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Bytes, E> {
        self.visit_bytes(text.as_bytes())
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, bytes: A) -> Result<Bytes, A::Error> {
        Vec::<u8>::deserialize(de::value::SeqAccessDeserializer::new(bytes)).map(Bytes::from)
    }
}

/// For `deserialize_with`: a list of at most `LIMIT` elements. Use it where elements take far more
/// room in memory than on the wire, so that a small frame cannot cause a large allocation.
pub fn at_most<'de, const LIMIT: usize, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    struct List<const LIMIT: usize, T>(PhantomData<T>);

    impl<'de, const LIMIT: usize, T: Deserialize<'de>> de::Visitor<'de> for List<LIMIT, T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
            write!(f, "a list of at most {LIMIT}")
        }

        fn visit_seq<A: de::SeqAccess<'de>>(self, mut elements: A) -> Result<Vec<T>, A::Error> {
            let mut list = Vec::with_capacity(elements.size_hint().unwrap_or(0).min(LIMIT));
            while let Some(element) = elements.next_element()? {
                if list.len() == LIMIT {
                    return Err(de::Error::invalid_length(LIMIT + 1, &self));
                }
                list.push(element);
            }
            Ok(list)
        }
    }

    deserializer.deserialize_seq(List::<LIMIT, T>(PhantomData))
}

fn append<T: Serialize + ?Sized>(mut bytes: Vec<u8>, value: &T) -> Vec<u8> {
    bincode::serde::encode_into_std_write(value, &mut bytes, config::standard())
        .expect("our types have known lengths, and a Vec takes every write");
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Part(#[serde(deserialize_with = "shared")] Bytes);

    #[test]
    fn only_a_field_that_is_most_of_a_large_source_shares_it() {
        for (sizes, expected) in
            [([100, 40_000], [false, true]), ([40_000, 40_000], [false; 2]), ([1, 100], [false; 2])]
        {
            let parts = sizes.map(|size| Part(vec![7; size].into()));
            let source = pack(&parts);
            let sharing = |found: [Part; 2]| {
                assert_eq!(found, parts);
                found.map(|Part(part)| source.as_ptr_range().contains(&part.as_ptr()))
            };
            assert_eq!(sharing(unpack_shared(&source, &source).unwrap()), expected);
            assert_eq!(sharing(unpack(&source).unwrap()), [false; 2]);
            let transient = super::sharing(&source, || unpack(&source).unwrap());
            assert_eq!(sharing(transient), sizes.map(|size| size >= MIN_SHARED_BYTES));
        }
    }
}
