//! Header blocks in HPACK (RFC 7541), decoded and encoded again with a sound authority.

use std::net::SocketAddr;

use axum::http::uri::Authority;
use loona_hpack::Decoder;
use loona_hpack::encoder::encode_integer_into;

/// Of a block, as it arrives and as it is rewritten. It is the size of frame that every server
/// takes.
pub const MAX_BLOCK_BYTES: usize = 16 << 10;
/// The decoder builds a table for each string in Huffman's code, so thousands of empty fields would
/// be a cheap way to keep a core busy.
const MAX_FIELDS: usize = 64;
/// HTTP/2's default, which the server does not change.
const TABLE_BYTES: usize = 4096;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BadBlock {
    #[error("the headers of a request are malformed")]
    Malformed,
    #[error("the headers of a request take more than 16 KiB, 64 fields or 8 frames")]
    TooLarge,
}

pub struct Rewritten {
    /// Plain literals, which neither read nor change the server's dynamic table.
    pub block: Vec<u8>,
    pub is_mended: bool,
}

/// The decoding side of one connection. It has to see every block, in order, to keep the client's
/// table.
pub struct Fields {
    decoder: Decoder<'static>,
    local: SocketAddr,
}

impl Fields {
    pub fn new(local: SocketAddr) -> Self {
        let mut decoder = Decoder::new();
        decoder.set_max_allowed_table_size(TABLE_BYTES);
        Self { decoder, local: SocketAddr::new(local.ip().to_canonical(), local.port()) }
    }

    pub fn rewrite(&mut self, block: &[u8]) -> Result<Rewritten, BadBlock> {
        check_count(block)?;
        let mut rewritten = Rewritten { block: Vec::new(), is_mended: false };
        for (name, mut value) in self.decoder.decode(block).map_err(|_| BadBlock::Malformed)? {
            if name == b":authority" && Authority::try_from(&value[..]).is_err() {
                value = first_endpoint(&value).unwrap_or_else(|| self.local.to_string()).into();
                rewritten.is_mended = true;
            }
            // A literal with a new name, without indexing.
            rewritten.block.push(0);
            for string in [name, value] {
                encode_integer_into(string.len(), 7, 0, &mut rewritten.block)
                    .expect("a vector takes every write");
                rewritten.block.extend(string);
            }
            if rewritten.block.len() > MAX_BLOCK_BYTES {
                return Err(BadBlock::TooLarge);
            }
        }
        Ok(rewritten)
    }
}

/// The host and port of the first of `#initially=[URL;URL]`. MemberList answers with the authority,
/// and a client that syncs its endpoints from it must get one that it can dial, and that the
/// certificate names.
fn first_endpoint(authority: &[u8]) -> Option<String> {
    let list = str::from_utf8(authority).ok()?.strip_prefix("#initially=[")?.strip_suffix(']')?;
    let url = list.split(';').next()?;
    let address = url.split_once("://").map_or(url, |(_, address)| address).trim_end_matches('/');
    address.parse::<Authority>().ok()?.port().map(|_| address.into())
}

/// Steps over the fields without decoding them.
fn check_count(mut block: &[u8]) -> Result<(), BadBlock> {
    for _ in 0..MAX_FIELDS {
        if !block.is_empty() {
            skip_field(&mut block).ok_or(BadBlock::Malformed)?;
        }
    }
    if block.is_empty() { Ok(()) } else { Err(BadBlock::TooLarge) }
}

fn skip_field(block: &mut &[u8]) -> Option<()> {
    // By section 6: an indexed field, a literal that is indexed, a size update, and the other
    // literals.
    let (prefix_bits, is_literal) = match block.first()?.leading_zeros() {
        0 => (7, false),
        1 => (6, true),
        2 => (5, false),
        _ => (4, true),
    };
    let has_new_name = take_integer(block, prefix_bits)? == 0;
    let strings = if is_literal { 1 + usize::from(has_new_name) } else { 0 };
    for _ in 0..strings {
        let length = take_integer(block, 7)?;
        *block = block.get(length..)?;
    }
    Some(())
}

/// Section 5.1.
fn take_integer(block: &mut &[u8], prefix_bits: u32) -> Option<usize> {
    let most = (1 << prefix_bits) - 1;
    let mut value = usize::from(*block.split_off_first()?) & most;
    if value < most {
        return Some(value);
    }
    for shift in [0, 7, 14, 21] {
        let byte = *block.split_off_first()?;
        value += usize::from(byte & 0x7f) << shift;
        if byte & 0x80 == 0 {
            return Some(value);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use loona_hpack::Encoder;

    use super::*;

    fn fields() -> Fields {
        Fields::new("[::ffff:10.0.0.1]:2379".parse().unwrap())
    }

    #[test]
    fn a_malformed_authority_becomes_one_that_the_client_can_dial() {
        for (sent, seen) in [
            ("#initially=[http://etcd:2379]", "etcd:2379"),
            ("#initially=[https://[::1]:1/;https://other:2]", "[::1]:1"),
            ("#initially=[127.0.0.1:5]", "127.0.0.1:5"),
            ("#initially=[unix:///run/etcd.sock]", "10.0.0.1:2379"),
            ("#initially=[]", "10.0.0.1:2379"),
            ("a b", "10.0.0.1:2379"),
            ("sound:1", "sound:1"),
        ] {
            let block = Encoder::new().encode([(&b":authority"[..], sent.as_bytes())]);
            let rewritten = fields().rewrite(&block).unwrap();
            let decoded = Decoder::new().decode(&rewritten.block).unwrap();
            assert_eq!(decoded, [(b":authority".to_vec(), seen.as_bytes().to_vec())]);
            assert_eq!(rewritten.is_mended, sent != seen);
        }
    }

    #[test]
    fn a_small_block_can_cost_neither_much_time_nor_much_memory() {
        let empty_field = [0, 0x80, 0x80];
        assert!(fields().rewrite(&empty_field.repeat(MAX_FIELDS)).is_ok());
        let many = empty_field.repeat(MAX_FIELDS + 1);
        let repeated = Encoder::new().encode([(&b"name"[..], &[b'x'; 4000][..]); 5]);
        assert!(repeated.len() < 4100);
        for block in [many, repeated] {
            assert_eq!(fields().rewrite(&block).err(), Some(BadBlock::TooLarge));
        }
        let larger_table = [0x3f, 0xe2, 0x1f, 0x82];
        assert_eq!(fields().rewrite(&larger_table).err(), Some(BadBlock::Malformed));
    }
}
