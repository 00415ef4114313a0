//! The keys of a group's tree. Each section is sorted by item, so an arc is one range of each.
//!
//! ```text
//! 0 | item                  its clock, while that runs
//! 0 | item | 0              the number of the slice of work that it waits for
//! 1 | item | 0              its Meta
//! 1 | item | 1 | call       the calls that it remembers
//! 1 | item | 2 | sequence   their replies, where those are long
//! 1 | item | 3 | key        the service's data
//! 1 | item | 4 | client     how recent that client's operations with stale numbers have been
//! 2 | item                  what each client with a quota has added to it
//! 3                         how many snapshots the group has taken; no successor inherits it
//! ```

use rota_core::{Digest, Span, codec};

use super::{Key, after_prefix, key_of};

pub(crate) const CLOCKS: u8 = 0;
pub(crate) const ITEMS: u8 = 1;
pub(crate) const BILLS: u8 = 2;
pub(crate) const SECTIONS: [u8; 3] = [CLOCKS, ITEMS, BILLS];
/// The first byte of the keys in a service's own log.
pub(crate) const LOG: u8 = u8::MAX;
/// The first byte of the keys under which a keyspace has its own keys' slots.
pub(crate) const SLOTS: u8 = b'k';

#[derive(Clone, Copy)]
pub(crate) enum Part {
    Meta = 0,
    Calls = 1,
    Replies = 2,
    Data = 3,
    Sessions = 4,
}

pub(crate) fn of_item(section: u8, item: Digest) -> Key {
    key_of(&[&[section], &item.0])
}

pub(crate) fn next_slice(item: Digest) -> Key {
    key_of(&[&[CLOCKS], &item.0, &[0]])
}

pub(crate) fn snapshot_count() -> Key {
    key_of(&[&[3]])
}

pub(crate) fn key(item: Digest, part: Part, rest: &[u8]) -> Key {
    key_of(&[&[ITEMS], &item.0, &[part as u8], rest])
}

/// What the keys of a *log* begin with, if this is one of them. A log grows at one end and is
/// trimmed at the other. An item has two: its calls, and the data under [`LOG`].
pub(crate) fn log_of(key: &[u8]) -> Option<&[u8]> {
    match split(key)? {
        (_, part, rest) if part == Part::Calls as u8 => Some(&key[..key.len() - rest.len()]),
        (_, part, [LOG, rest @ ..]) if part == Part::Data as u8 => {
            Some(&key[..key.len() - rest.len()])
        }
        _ => None,
    }
}

pub(crate) fn may_be_live(key: &[u8]) -> bool {
    matches!(split(key), Some((_, part, [SLOTS, ..])) if part == Part::Data as u8)
}

/// Whether the tree counts an entry: a keyspace's slot, unless that only records a deletion. This is part of the
/// tree's format. The tree does not know an item's service, so it counts another's keys under [`SLOTS`] too,
/// and nobody asks for that number.
pub(crate) fn is_live(key: &[u8], value: &[u8]) -> bool {
    // A deletion's slot is its event's revision and index, and no record.
    let is_deletion = || matches!(codec::unpack::<(u64, u32, bool)>(value), Ok((_, _, false)));
    may_be_live(key) && !(value.last() == Some(&0) && is_deletion())
}

/// Which entries a scan yields.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Wanted {
    All,
    /// Those that the tree counts. See [`is_live`].
    Live,
}

impl Wanted {
    pub fn includes(self, key: &[u8], value: &[u8]) -> bool {
        self == Self::All || is_live(key, value)
    }
}

/// The item, the part and the rest of a key of the items' section.
pub(crate) fn split(key: &[u8]) -> Option<(Digest, u8, &[u8])> {
    let (item, rest) = key.strip_prefix(&[ITEMS])?.split_first_chunk()?;
    let (&part, rest) = rest.split_first()?;
    Some((Digest(*item), part, rest))
}

pub(crate) fn data_prefix(item: Digest) -> Key {
    key(item, Part::Data, &[])
}

/// The keys of one section for the items in `span`: the first, and the one after the last.
pub(crate) fn range(section: u8, span: Span) -> (Vec<u8>, Vec<u8>) {
    let at = |position: u64| [&[section], &position.to_be_bytes()[..]].concat();
    (at(span.first), after_prefix(&at(span.last)).unwrap_or_default())
}
