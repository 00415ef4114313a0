//! The keys of a group's tree. Each section is sorted by item, so an arc is one range of each.
//!
//! ```text
//! 0 | item                  the time on an item's clock, while that runs
//! 1 | item | 0              its Meta
//! 1 | item | 1 | call       the calls that it remembers
//! 1 | item | 2 | sequence   their replies, where those are long
//! 1 | item | 3 | key        the service's data
//! 2 | item                  what each client with a quota has added to it
//! 3                         how many snapshots the group has taken; no successor inherits it
//! ```

use rota_core::{Digest, Span};

use super::{Key, after_prefix, key_of};

pub(crate) const CLOCKS: u8 = 0;
pub(crate) const ITEMS: u8 = 1;
pub(crate) const BILLS: u8 = 2;
pub(crate) const SECTIONS: [u8; 3] = [CLOCKS, ITEMS, BILLS];
/// The first byte of the keys in a service's own log.
pub(crate) const LOG: u8 = u8::MAX;

#[derive(Clone, Copy)]
pub(crate) enum Part {
    Meta = 0,
    Calls = 1,
    Replies = 2,
    Data = 3,
}

pub(crate) fn of_item(section: u8, item: Digest) -> Key {
    key_of(&[&[section], &item.0])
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
