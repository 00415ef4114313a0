//! \[S22\] A request runs at most once. This is PBFT's reply cache: it deduplicates retransmissions, so a
//! client that repeats a request until it is answered gets exactly-once execution.
//!
//! An item remembers its latest calls with their replies. A request says which sequence number the
//! item had when the request was made, and calls are forgotten in the order of that. So a request
//! that is not remembered is either newer than all that was forgotten, and has not run, or gets
//! "outcome unknown". There is no counter for each caller that one of them could run up, and a
//! number that the item has not reached is not believed.

use rota_core::{Digest, codec};
use serde::{Deserialize, Serialize};

use super::context::ExecContext;
use super::meta::{CallId, Meta};
use crate::request::Outcome;
use crate::state::layout::{self, Part};
use crate::state::{Key, Tree, View};

/// Longer replies are forgotten on a budget of their own, so that they push out no call.
const MAX_SHORT_REPLY_BYTES: usize = 192;
const MAX_LONG_REPLIES_BYTES: u64 = 16 << 20;
/// Calls are forgotten once they exceed their limit by one part in so many, all with one search.
const FORGOTTEN_PART: u64 = 512;

/// The cached reply to a call, which a retransmission gets in place of a second run.
#[derive(Serialize, Deserialize)]
pub(super) enum Remembered {
    Short(Outcome),
    /// The reply is stored apart, under the sequence number that the call ran at.
    Long(u64),
}

fn reply_key(item: Digest, sequence: u64) -> Key {
    layout::key(item, Part::Replies, &sequence.to_be_bytes())
}

/// Whether the call is older than one that has been forgotten.
pub(super) fn may_be_forgotten(call: CallId, meta: &Meta) -> bool {
    meta.memory.last_forgotten.is_some_and(|last| call.seen <= last.seen)
}

/// What to answer in place of running the call; `None` if it is to run.
pub(super) fn recall(item: Digest, call: CallId, meta: &Meta, view: View) -> Option<Remembered> {
    let is_unknown = may_be_forgotten(call, meta) || call.seen > meta.sequence;
    view.read(&call.key(item)).or(is_unknown.then_some(Remembered::Short(Outcome::Unknown)))
}

impl Remembered {
    pub fn outcome(self, item: Digest, view: View) -> Outcome {
        match self {
            Self::Short(outcome) => outcome,
            Self::Long(at) => view.read(&reply_key(item, at)).unwrap_or(Outcome::Unknown),
        }
    }
}

/// Caches the outcome of a call that has just run, and forgets the oldest calls and long replies past their limits.
pub(super) fn remember(
    item: Digest,
    call: CallId,
    outcome: &Outcome,
    meta: &mut Meta,
    tree: &mut Tree,
    context: ExecContext,
) {
    let memory = &mut meta.memory;
    let remembered = if outcome.bytes() <= MAX_SHORT_REPLY_BYTES {
        Remembered::Short(outcome.clone())
    } else {
        let reply = codec::pack(outcome);
        memory.long_bytes += reply.len() as u64;
        tree.write(reply_key(item, meta.sequence), Some(reply));
        Remembered::Long(meta.sequence)
    };
    tree.write(call.key(item), Some(codec::pack(&remembered)));
    memory.calls += 1;

    // Each search starts where the last ended, and so does not wade through what that deleted.
    let oldest = |tree: &Tree, from: Key, before: Part, most| -> Vec<_> {
        let end = layout::key(item, before, &[]);
        tree.view(context.forest, context.disk).range(&from, Some(&end)).take(most).collect()
    };
    let excess = memory.calls.saturating_sub(context.geometry.remembered_calls);
    if excess > context.geometry.remembered_calls / FORGOTTEN_PART {
        let from = memory.last_forgotten.unwrap_or(CallId { seen: 0, hash: [0; 16] }).key(item);
        for (key, _) in oldest(tree, from, Part::Replies, excess as usize) {
            (memory.calls, memory.last_forgotten) = (memory.calls - 1, CallId::from_key(&key));
            tree.write(Key::from_slice(&key), None);
        }
    }
    while memory.long_bytes > MAX_LONG_REPLIES_BYTES
        && let Some((key, reply)) =
            oldest(tree, reply_key(item, memory.oldest_long), Part::Data, 1).pop()
    {
        memory.long_bytes -= reply.len() as u64;
        memory.oldest_long = key.last_chunk().copied().map_or(0, u64::from_be_bytes);
        tree.write(Key::from_slice(&key), None);
    }
}
