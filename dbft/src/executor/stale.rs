//! \[S48\] Operations whose sequence numbers may be far behind, from version 2 on.
//!
//! A client that has not heard from an item lately sends the last number that it knows, marked `MAY_BE_STALE`,
//! and so saves the round trip that would ask for a new one. Such an operation runs only while its number is
//! recent. Otherwise its client has to be told, truly, that it has not run, and may then make it afresh.
//!
//! The item's memory of calls cannot say that of a number older than all that it remembers: a faulty leader may
//! have had the operation run long ago. So the item also keeps, for each session, the highest number with which a
//! marked operation has run. Other clients' calls never push that out.

use std::collections::BTreeMap;

use rota_core::{Digest, PublicKey, codec};
use serde::{Deserialize, Serialize};

use super::calls::{self, Remembered};
use super::context::ExecContext;
use super::meta::{CallId, Meta};
use crate::request::Outcome;
use crate::state::layout::{self, Part};
use crate::state::{Key, Tree, View};

/// A number is recent within this part of the item's memory of calls. The rest is for the operation's repeats.
const RECENT_PART: u64 = 4;
/// One key's sessions are told apart up to this part of the number of remembered calls.
const SESSIONS_PART: u64 = 128;
const MIN_SESSIONS: u64 = 2;

/// The highest numbers with which one key's marked operations have run on one item.
#[derive(Default, Serialize, Deserialize)]
struct HighWater {
    by_session: BTreeMap<[u8; 12], u64>,
    /// For all the sessions that have been dropped from `by_session`.
    dropped: Option<u64>,
}

/// The process that has sent a marked operation to an item.
#[derive(Clone, Copy)]
pub(super) struct Session {
    pub item: Digest,
    pub caller: PublicKey,
    pub id: [u8; 12],
}

impl Session {
    fn key(self) -> Key {
        layout::key(self.item, Part::Sessions, &codec::pack(&self.caller))
    }

    /// As [`calls::recall`], for a marked operation.
    pub fn recall(
        self,
        call: CallId,
        meta: &Meta,
        view: View,
        context: ExecContext,
    ) -> Option<Remembered> {
        // The item's number only rises, so an operation that is too old now stays so.
        let age = meta.sequence.saturating_sub(call.seen);
        if age <= context.geometry.remembered_calls / RECENT_PART {
            return calls::recall(self.item, call, meta, view);
        }
        view.read(&call.key(self.item)).or_else(|| {
            let HighWater { by_session, dropped } = view.read(&self.key()).unwrap_or_default();
            let highest = by_session.get(&self.id).copied().max(dropped);
            let may_have_run = calls::may_be_forgotten(call, meta) && Some(call.seen) <= highest;
            Some(Remembered::Short(if may_have_run { Outcome::Unknown } else { Outcome::Stale }))
        })
    }

    /// Records that a marked operation has run. Returns the size of the record, which its caller pays for.
    pub fn remember(self, call: CallId, tree: &mut Tree, context: ExecContext) -> usize {
        let view = tree.view(context.forest, context.disk);
        let mut marks: HighWater = view.read(&self.key()).unwrap_or_default();
        let highest = marks.by_session.entry(self.id).or_default();
        *highest = call.seen.max(*highest);
        let most = MIN_SESSIONS.max(context.geometry.remembered_calls / SESSIONS_PART);
        if marks.by_session.len() as u64 > most
            && let Some((&oldest, _)) = marks.by_session.iter().min_by_key(|&(_, seen)| seen)
        {
            marks.dropped = marks.dropped.max(marks.by_session.remove(&oldest));
        }
        let record = codec::pack(&marks);
        let bytes = record.len();
        tree.write(self.key(), Some(record));
        bytes
    }
}
