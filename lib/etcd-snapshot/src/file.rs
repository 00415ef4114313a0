//! The outside of a snapshot: its kind, its two meta pages, its length and its checksum.
//!
//! ```text
//! meta page:  16 bytes of page header | magic u32 | version u32 | page size u32 | flags u32
//!             | root page u64 | sequence u64 | freelist u64 | pages u64 | transaction u64 | FNV-1a u64
//! ```

use std::io::{Read, Seek, SeekFrom};

use bytes::Bytes;
use sha2::{Digest, Sha256};

use crate::error::Error;

const MAGIC: u32 = 0xED0C_DAED;
const VERSION: u32 = 2;
const META_BYTES: usize = 80;
const SHA_BYTES: u64 = 32;
/// bbolt takes its machine's page size.
const PAGE_SIZES: [u64; 5] = [4 << 10, 8 << 10, 16 << 10, 32 << 10, 64 << 10];
const HASHED_AT_ONCE_BYTES: u64 = 1 << 20;

/// Whether a file must end with its SHA-256, as a snapshot does and a member's `db` file does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checksum {
    /// A file without one is refused.
    Required,
    /// One that is there is still checked. Without it, damage within a key or a value goes unnoticed.
    Optional,
}

/// A bbolt database that is all there.
pub(crate) struct Database<R> {
    reader: R,
    pub meta: Meta,
}

#[derive(Clone, Copy)]
pub(crate) struct Meta {
    pub page_bytes: u64,
    /// The top page of the tree that lists the buckets.
    pub root: u64,
    /// How many pages are in use. Their bytes fit in a `u64`.
    pub pages: u64,
    transaction: u64,
}

impl<R: Read + Seek> Database<R> {
    pub fn open(mut reader: R, checksum: Checksum) -> Result<Self, Error> {
        let length = reader.seek(SeekFrom::End(0))?;
        let head_bytes = length.min(2 * PAGE_SIZES[PAGE_SIZES.len() - 1]);
        let meta = latest_meta(&read_at(&mut reader, 0, head_bytes)?)?;

        // A member's file has whole pages, some of them beyond those in use. A snapshot has 32 bytes more.
        let used = meta.pages * meta.page_bytes;
        let trailer = length % meta.page_bytes;
        if length < used || length < used + SHA_BYTES && trailer > 0 {
            let is_snapshot = checksum == Checksum::Required || length > used;
            return Err(Error::Cut {
                has: length,
                needs: used + SHA_BYTES * u64::from(is_snapshot),
            });
        }
        match trailer {
            SHA_BYTES => check_sha(&mut reader, length - SHA_BYTES)?,
            0 if checksum == Checksum::Optional => {}
            0 => return Err(Error::NoChecksum),
            _ => return Err(Error::damaged("it has stray bytes after its last page")),
        }
        Ok(Self { reader, meta })
    }

    /// The caller has bounded `length`.
    pub fn read(&mut self, offset: u64, length: u64) -> Result<Bytes, Error> {
        read_at(&mut self.reader, offset, length)
    }
}

fn read_at(reader: &mut (impl Read + Seek), offset: u64, length: u64) -> Result<Bytes, Error> {
    let mut bytes = vec![0; length as usize];
    reader.seek(SeekFrom::Start(offset))?;
    reader.read_exact(&mut bytes)?;
    Ok(bytes.into())
}

/// The little-endian number of `N` bytes at `at`, or `None` past the end.
pub(crate) fn number<const N: usize>(bytes: &[u8], at: usize) -> Option<u64> {
    let digits: &[u8; N] = bytes.get(at..)?.first_chunk()?;
    Some(digits.iter().rev().fold(0, |number, &digit| number << 8 | u64::from(digit)))
}

fn check_sha(reader: &mut (impl Read + Seek), length: u64) -> Result<(), Error> {
    let mut sha = Sha256::new();
    for offset in (0..length).step_by(HASHED_AT_ONCE_BYTES as usize) {
        sha.update(read_at(reader, offset, HASHED_AT_ONCE_BYTES.min(length - offset))?);
    }
    let matches = sha.finalize()[..] == read_at(reader, length, SHA_BYTES)?[..];
    matches.then_some(()).ok_or_else(|| Error::damaged("its SHA-256 does not match its contents"))
}

/// Whether a file that begins with `head` claims to be a bbolt database, as etcd's snapshots are.
pub fn is_bbolt(head: &[u8]) -> bool {
    has_magic(head, 0)
}

fn has_magic(head: &[u8], page: u64) -> bool {
    number::<4>(head, page as usize + 16) == Some(MAGIC.into())
}

/// bbolt writes its two meta pages in turn, and falls back on the other if one is bad. That would silently lose
/// the latest writes here, so both have to be good.
fn latest_meta(head: &[u8]) -> Result<Meta, Error> {
    if !is_bbolt(head) {
        // A tar archive may have a snapshot at just the place of a second meta page.
        let is_damaged = || PAGE_SIZES.into_iter().any(|page| has_magic(head, page));
        return Err(match other_kind(head) {
            _ if head.is_empty() => Error::Empty,
            Some(kind) => Error::OtherKind(kind),
            None if is_damaged() => Error::damaged("its first meta page is overwritten"),
            None => Error::OtherKind("no etcd snapshot, which `etcdctl snapshot save` makes"),
        });
    }
    let meta_at = |page: u64| {
        let cut = Error::Cut { has: head.len() as u64, needs: 2 * page.max(PAGE_SIZES[0]) };
        let bytes = head.get(page as usize..).and_then(<[u8]>::first_chunk).ok_or(cut)?;
        parse_meta(bytes).ok_or_else(|| Error::damaged("one of its meta pages is bad"))
    };
    let first = meta_at(0)?;
    let second = meta_at(first.page_bytes)?;
    Ok(if second.transaction > first.transaction { second } else { first })
}

fn parse_meta(page: &[u8; META_BYTES]) -> Option<Meta> {
    let fnv = page[16..72].iter().fold(0xcbf2_9ce4_8422_2325, |hash: u64, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    });
    let meta = Meta {
        page_bytes: number::<4>(page, 24)?,
        root: number::<8>(page, 32)?,
        pages: number::<8>(page, 56)?,
        transaction: number::<8>(page, 64)?,
    };
    let is_good = number::<8>(page, 72)? == fnv
        && number::<4>(page, 20)? == u64::from(VERSION)
        && PAGE_SIZES.contains(&meta.page_bytes)
        && meta.pages.checked_mul(meta.page_bytes).is_some();
    is_good.then_some(meta)
}

/// Recognises the files that are easily mistaken for a snapshot.
fn other_kind(head: &[u8]) -> Option<&'static str> {
    const KINDS: [(usize, &[u8], &str); 10] = [
        (0, b"\x1f\x8b", "compressed with gzip; unpack it first"),
        (0, b"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it first"),
        (0, b"\xfd7zXZ\0", "compressed with xz; unpack it first"),
        (0, b"BZh", "compressed with bzip2; unpack it first"),
        (0, b"PK\x03\x04", "a zip archive; unpack it first"),
        (257, b"ustar", "a tar archive; unpack it first"),
        (0, b"rota backup\n", "a Rota backup, which `rota restore` takes"),
        (0, b"SQLite format 3\0", "an SQLite database, and no etcd snapshot"),
        (16, &MAGIC.to_be_bytes(), "a big-endian machine's bbolt database, which is not supported"),
        // The length of a log's first record, and then its type, which is that of a CRC.
        (1, b"\0\0\0\0\0\0\x84\x08\x04\x10", LOG),
    ];
    const LOG: &str = "a write-ahead log of etcd's; make a snapshot with `etcdctl snapshot save`";
    const VERSION_2: &str = "a .snap file in etcd 2's format, which has none of etcd 3's keys; make a \
         snapshot with `etcdctl snapshot save`";

    let has = |at: usize, mark| head.get(at..).is_some_and(|rest| rest.starts_with(mark));
    let known = KINDS.into_iter().find(|&(at, mark, _)| has(at, mark));
    known.map(|(.., kind)| kind).or_else(|| is_version_2(head).then_some(VERSION_2))
}

/// Such a file is a protobuf message: field 1 is a CRC of up to five bytes, and field 2 the data.
fn is_version_2(head: &[u8]) -> bool {
    let [0x08, rest @ ..] = head else { return false };
    let crc_end = rest.iter().take(5).position(|byte| byte & 0x80 == 0);
    crc_end.is_some_and(|end| rest.get(end + 1) == Some(&0x12))
}
