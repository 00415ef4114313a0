//! A cache of index entries, which spares the engine a search for each digest read and each write.
//!
//! Such a search costs more than all the rest of a read, so the cache is made to hold many entries. Most are *plain*:
//! they charge no quota, and are not of a row with tombstones. Those are packed into 64 bytes each, a third of what
//! a general cache takes for one.
//!
//! A packed entry is known by 174 bits of a hash of its key. The key's own bits would not do, since a client may ask
//! for any key, and so for one that differs from a stored one only in the rest.

use std::collections::BTreeMap;

use rota_core::{Cache, Digest, Epoch, PublicKey, Stamp};

use super::index::Entry;
use crate::{Count, Version, VersionTag};

/// With [`WAYS`], room for 1,048,576 packed entries in 67 MiB. Memory is taken as they come.
const SETS: usize = 1 << 14;
const WAYS: usize = 64;
/// How many entries that are not packed are cached. They take about 25 MiB.
const UNPACKED: usize = 1 << 17;

/// The part of a plain entry that many have in common, and that is kept once for all of them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Shape {
    Object { writer: PublicKey, epoch: Epoch, is_tombstone: bool },
    Row,
    Chunk,
}

/// The rest of a plain entry.
#[derive(Clone, Copy)]
struct Line {
    hash_end: [u8; 18],
    /// An index into [`EntryCache::shapes`].
    shape: u16,
    bytes: u32,
    stamp: Stamp,
    digest: Digest,
}

const _: () = assert!(size_of::<Line>() == 64);

/// The packed entries whose keys' hashes agree in 14 bits.
#[derive(Clone)]
struct Set {
    /// Two more bytes of each line's hash. They lie together, so that a search touches few of the processor's lines.
    marks: [u16; WAYS],
    lines: Vec<Line>,
}

/// A key's set, its mark, and the end of its hash.
fn split(key: Digest) -> (usize, u16, [u8; 18]) {
    let Digest(hash) = Digest::of_bytes("rota cached entry", &key.0);
    let number = |at: usize| u16::from_le_bytes([hash[at], hash[at + 1]]);
    (usize::from(number(10)) % SETS, number(12), std::array::from_fn(|at| hash[14 + at]))
}

impl Set {
    fn way_of(&self, mark: u16, hash_end: [u8; 18]) -> Option<usize> {
        let mut ways = self.marks.iter().zip(&self.lines);
        ways.position(|(&own, line)| own == mark && line.hash_end == hash_end)
    }
}

/// `None` for an entry that is not plain.
fn pack(entry: &Entry, hash_end: [u8; 18]) -> Option<(Shape, Line)> {
    let none = Digest([0; 32]);
    let (shape, stamp, digest) = match entry.version_tag {
        Some(VersionTag::Object(version @ Version { count, writer, value })) => {
            let shape = Shape::Object { writer, epoch: count.epoch, is_tombstone: value.is_none() };
            (shape, version.stamp(), value.unwrap_or(none))
        }
        Some(VersionTag::Row(digest)) => (Shape::Row, entry.oldest_value?, digest),
        None => (Shape::Chunk, Stamp::default(), none),
    };
    let line = Line { hash_end, shape: 0, bytes: entry.bytes, stamp, digest };
    (unpack(shape, &line) == *entry).then_some((shape, line))
}

fn unpack(shape: Shape, &Line { bytes, stamp, digest, .. }: &Line) -> Entry {
    let (version_tag, is_tombstone) = match shape {
        Shape::Object { writer, epoch, is_tombstone } => {
            let (count, value) =
                (Count { epoch, counter: stamp.0 }, (!is_tombstone).then_some(digest));
            (Some(VersionTag::Object(Version { count, writer, value })), is_tombstone)
        }
        Shape::Row => (Some(VersionTag::Row(digest)), false),
        Shape::Chunk => (None, false),
    };
    let stamp = version_tag.map(|_| stamp);
    let (oldest_value, oldest_tombstone) = if is_tombstone { (None, stamp) } else { (stamp, None) };
    Entry { version_tag, bytes, oldest_value, oldest_tombstone, charges: Box::default() }
}

pub(super) struct EntryCache {
    /// Empty until the first entry is packed.
    sets: Vec<Option<Box<Set>>>,
    shapes: Vec<Shape>,
    numbers: BTreeMap<Shape, u16>,
    /// How many entries have found no number left for their shape.
    unnumbered: usize,
    /// The way that a full set gives up next.
    victim: usize,
    unpacked: Cache<Entry>,
}

impl Default for EntryCache {
    fn default() -> Self {
        let (sets, shapes, numbers) = Default::default();
        let unpacked = Cache::of_entries(UNPACKED);
        Self { sets, shapes, numbers, unnumbered: 0, victim: 0, unpacked }
    }
}

impl EntryCache {
    pub fn get(&self, key: Digest) -> Option<Entry> {
        let (set, mark, hash_end) = split(key);
        let set = self.sets.get(set).and_then(Option::as_ref);
        match set.and_then(|set| Some(&set.lines[set.way_of(mark, hash_end)?])) {
            Some(line) => Some(unpack(self.shapes[usize::from(line.shape)], line)),
            None => self.unpacked.get(key).cloned(),
        }
    }

    pub fn insert(&mut self, key: Digest, entry: Entry) {
        self.remove(key);
        let (set, mark, hash_end) = split(key);
        let packed = pack(&entry, hash_end)
            .and_then(|(shape, line)| Some(Line { shape: self.number(shape)?, ..line }));
        let Some(line) = packed else { return self.unpacked.insert(key, entry) };
        self.sets.resize(SETS, None);
        let empty = || Box::new(Set { marks: [0; WAYS], lines: Vec::new() });
        let Set { marks, lines } = &mut **self.sets[set].get_or_insert_with(empty);
        if lines.len() < WAYS {
            marks[lines.len()] = mark;
            lines.push(line);
        } else {
            self.victim = (self.victim + 1) % WAYS;
            (marks[self.victim], lines[self.victim]) = (mark, line);
        }
    }

    pub fn remove(&mut self, key: Digest) {
        let (set, mark, hash_end) = split(key);
        if let Some(Some(set)) = self.sets.get_mut(set)
            && let Some(way) = set.way_of(mark, hash_end)
        {
            set.lines.swap_remove(way);
            set.marks[way] = set.marks[set.lines.len()];
        } else {
            self.unpacked.remove(key);
        }
    }

    /// The number of `shape`, unless it is new and none is left. Epochs keep bringing new shapes, so once a whole
    /// cache's worth of entries has gone without, the cache starts again.
    fn number(&mut self, shape: Shape) -> Option<u16> {
        if let Some(&number) = self.numbers.get(&shape) {
            return Some(number);
        }
        let Ok(number) = u16::try_from(self.shapes.len()) else {
            self.unnumbered += 1;
            if self.unnumbered >= SETS * WAYS {
                *self = Self::default();
            }
            return None;
        };
        self.shapes.push(shape);
        self.numbers.insert(shape, number);
        Some(number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(number: u64) -> Digest {
        Digest::of("a key", &number)
    }

    /// An object, a tombstone, a row, a chunk, or a row with a tombstone, which is not plain.
    fn entry(number: u64, epoch: u64) -> Entry {
        let (stamp, digest) = (Some(Stamp(number)), Digest([number as u8; 32]));
        let object = |value| {
            let count = Count { epoch: Epoch(epoch), counter: number };
            Some(VersionTag::Object(Version { count, writer: PublicKey([7; 32]), value }))
        };
        let (version_tag, oldest_value, oldest_tombstone) = match number % 5 {
            0 => (object(Some(digest)), stamp, None),
            1 => (object(None), None, stamp),
            2 => (Some(VersionTag::Row(digest)), stamp, None),
            3 => (None, None, None),
            _ => (Some(VersionTag::Row(digest)), stamp, Some(Stamp(1))),
        };
        let (bytes, charges) = (number as u32, Box::default());
        Entry { version_tag, bytes, oldest_value, oldest_tombstone, charges }
    }

    #[test]
    fn a_key_has_its_latest_entry_or_none_however_crowded_its_set() {
        let crowded: Vec<_> = (0..).map(key).filter(|&key| split(key).0 == 0).take(100).collect();
        let (mut cache, mut model, mut hits) = (EntryCache::default(), BTreeMap::new(), 0);
        for step in 0..20_000 {
            let [written, read] = [step, !step].map(|it| crowded[key(it).prefix() as usize % 100]);
            if step % 7 == 0 {
                cache.remove(written);
                model.remove(&written);
            } else {
                cache.insert(written, entry(step, step / 100));
                model.insert(written, entry(step, step / 100));
            }
            assert!(cache.get(written).as_ref() == model.get(&written));
            if let Some(found) = cache.get(read) {
                assert!(Some(&found) == model.get(&read));
                hits += 1;
            }
        }
        assert!(hits > 8000, "{hits}");
    }

    #[test]
    fn no_key_that_differs_in_one_byte_finds_the_entry() {
        let mut cache = EntryCache::default();
        cache.insert(key(0), entry(0, 1));
        for at in 0..32 {
            let mut other = key(0);
            other.0[at] ^= 0x80;
            assert!(cache.get(other).is_none(), "{at}");
        }
    }

    #[test]
    fn nearly_all_of_a_million_plain_entries_stay() {
        let mut cache = EntryCache::default();
        let keys: Vec<_> = (0..1_000_000).map(key).collect();
        keys.iter().zip(0..).for_each(|(&key, n)| cache.insert(key, entry(5 * n + n % 4, 1)));
        let kept = keys.iter().filter(|&&key| cache.get(key).is_some()).count();
        assert!(kept > 960_000, "{kept}");
    }

    #[test]
    fn entries_are_cached_when_there_are_more_shapes_than_numbers() {
        let mut cache = EntryCache::default();
        (0..70_000).for_each(|n| cache.insert(key(n), entry(5 * n, n)));
        assert!((0..70_000).all(|n| cache.get(key(n)) == Some(entry(5 * n, n))));
    }
}
