//! The sequence numbers that a client has heard of its items. \[S22\] An operation has to name one.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::{Digest, Time};

use crate::request::MAY_BE_STALE;

/// A number counts as recent for this long.
const RECENT: Duration = Duration::from_millis(500);
/// Until this age it is still used, marked as possibly stale.
const USABLE: Duration = Duration::from_mins(5);
const MAX_ITEMS: usize = 4096;

/// The latest number heard of one item.
struct Sequence {
    seen: u64,
    heard: Time,
    /// Whether replies from the item have named their block. Only a group past version 1 does that, and only such a
    /// group knows the mark.
    knows_the_mark: bool,
    /// When an operation first went with the number marked.
    first_marked: Option<Time>,
}

#[derive(Default)]
pub(super) struct Sequences(BTreeMap<Digest, Sequence>);

impl Sequences {
    /// Notes the number in a quorum's replies.
    pub fn note(&mut self, item: Digest, seen: u64, names_block: bool, now: Time) {
        let known = self.0.remove(&item);
        if self.0.len() >= MAX_ITEMS {
            self.0.pop_first();
        }
        let knows_the_mark = names_block || known.is_some_and(|it| it.knows_the_mark);
        self.0.insert(item, Sequence { seen, heard: now, knows_the_mark, first_marked: None });
    }

    /// The number for an operation that starts now. `None` if it has to ask for one.
    pub fn seen(&mut self, item: Digest, now: Time) -> Option<u64> {
        let known = self.0.get_mut(&item)?;
        if now < known.heard + RECENT {
            return Some(known.seen);
        }
        // [S48] Once a marked operation may have run unanswered, the item can no longer say of another with the same
        // number that it has not, and would answer them all with "outcome unknown".
        let is_usable = known.knows_the_mark
            && now < known.heard + USABLE
            && now < *known.first_marked.get_or_insert(now) + RECENT;
        is_usable.then_some(known.seen | MAY_BE_STALE)
    }
}
