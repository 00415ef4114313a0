//! Lists the keys in a span of the ring, as the union of a quorum's lists.
//!
//! Any quorum includes an honest member that has each completed write, so the union misses none. A
//! liar can add keys, which then read as absent. It cannot hide a key, and since it takes f+1
//! members to call a span too full, it cannot have the caller cut the span smaller and smaller.

use rota_core::{Digest, Group, Span};

use super::call::Found;
use crate::Keys;
use crate::message::MAX_LISTED_KEYS;

/// The lists that members have given for one span so far.
pub(super) struct ListRead {
    pub span: Span,
    /// How many members have given a list.
    lists: usize,
    /// How many members found the span too full, or over half full. Counting the latter avoids a
    /// deadlock when honest members differ a little around the limit: either a quorum gives lists,
    /// or f+1 count here.
    crowded: usize,
    keys: Keys,
}

impl ListRead {
    pub fn of(span: Span) -> Self {
        Self { span, lists: 0, crowded: 0, keys: Keys::default() }
    }

    /// Counts one member's list, which is `None` if the member has too many keys. Returns the
    /// result once there is one.
    pub fn take(&mut self, list: Option<Keys>, group: &Group) -> Option<Found> {
        let span = group.arc.clip(self.span)?;
        let is_long = |list: &Keys| list.count() > MAX_LISTED_KEYS / 2;
        self.crowded += usize::from(list.as_ref().is_none_or(is_long));
        if let Some(Keys { objects, rows, chunks }) = list {
            self.lists += 1;
            unite(&mut self.keys.objects, objects, span);
            unite(&mut self.keys.rows, rows, span);
            unite(&mut self.keys.chunks, chunks, span);
        }
        if self.lists >= group.quorums().quorum() {
            return Some(Found::Keys(span, Some(std::mem::take(&mut self.keys))));
        }
        (self.crowded >= group.quorums().witnesses()).then_some(Found::Keys(span, None))
    }
}

/// Adds the `listed` keys that lie in `span` to `known`, which stays sorted.
fn unite(known: &mut Vec<Digest>, listed: Vec<Digest>, span: Span) {
    known.extend(listed.into_iter().filter(|&key| span.covers(Span::at(key))));
    known.sort();
    known.dedup();
}

#[cfg(test)]
mod tests {
    use rota_core::{RingId, Settings, fixtures};

    use super::*;

    #[test]
    fn one_member_can_neither_hide_a_key_nor_force_a_split() {
        let group =
            fixtures::genesis(4, Settings::default(), 0).config().group_for(RingId(0)).unwrap();
        let list = |positions: std::ops::Range<u64>| {
            Some(Keys {
                objects: positions.map(|at| RingId(at).first_key()).collect(),
                ..Keys::default()
            })
        };
        let outcome = |lists: Vec<Option<Keys>>| {
            let mut read = ListRead::of(Span { first: 0, last: 9999 });
            lists.into_iter().find_map(|list| match read.take(list, &group)? {
                Found::Keys(_, keys) => Some(keys.map(|keys| keys.objects.len())),
                other => panic!("{other:?}"),
            })
        };
        assert_eq!(outcome(vec![list(0..0), list(0..2)]), None);
        assert_eq!(outcome(vec![list(0..0), list(0..2), list(1..3)]), Some(Some(3)));
        assert_eq!(outcome(vec![None, list(0..2), list(0..2), list(0..2)]), Some(Some(2)));
        assert_eq!(outcome(vec![list(10_000..10_005), list(0..2), list(0..2)]), Some(Some(2)));
        assert_eq!(outcome(vec![None, list(0..2047)]), Some(None));
    }
}
