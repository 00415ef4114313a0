//! What a watch asks for, again and again.
//!
//! A quorum has to give the same answer though its replicas have come differently far. So the answer
//! ends at a point that the query and the history fix, and a replica that has not reached that point
//! waits: after the first matching operation that is at or past `through`, or when enough has been
//! read. The second keeps a watch on a quiet key ahead of compaction.

use rota_dbft::{Interest, Rejection};

use crate::fault::Fault;
use crate::protocol::{Changes, Cursor};
use crate::slot::Change;
use crate::store::{Reader, slot_bounds};
use crate::txn::check_keys;
use crate::types::Event;

const MAX_READ_EVENTS: usize = 256;
const MAX_READ_BYTES: usize = 1 << 20;

/// The next events, and where to go on from. `note` is shown each of them.
pub(super) fn after(
    store: &Reader,
    query: &Changes,
    mut note: impl FnMut(&Change),
) -> Result<(Vec<Event>, Cursor), Fault> {
    check_keys(&query.keys)?;
    // Its answer only ever changes into the error that says that it has been compacted.
    store.state.stamp(0);
    store.check_events_kept(query.from, query.is_resumed)?;
    let mut history = store.history(query.from).peekable();
    // [S41] The history ends here for now, though its revision has more events.
    let hole = store.sweeps.first_hole(query.from);
    if !query.is_resumed {
        // The first revision, and the one that a restore begins with, have no event.
        let first = history.peek().map(|(change, _)| change.cursor()).or(hole);
        let first = first.unwrap_or(Cursor::start_of(store.revision() + 1));
        return Ok((Vec::new(), query.from.max(first)));
    }
    let (mut events, mut next, mut through) = (Vec::new(), query.from, query.through);
    let (mut read, mut bytes) = (0, 0);
    while let Some((change, size)) = history.next() {
        if !events.is_empty() && change.sequence > through {
            return Ok((events, next));
        }
        // An index of 0 tells the reader that the revisions before are whole.
        let following = history.peek().map(|(following, _)| following.cursor());
        next = following.or(hole).unwrap_or(Cursor::start_of(change.cursor().revision + 1));
        if query.keys.contains(&change.key) {
            through = through.max(change.sequence);
            note(&change);
            events.push(change.into_event(store.state));
        }
        (read, bytes) = (read + 1, bytes + size);
        if read >= MAX_READ_EVENTS || bytes >= MAX_READ_BYTES {
            return Ok((events, next));
        }
    }
    // Every event writes its key's slot, so other writes need only be counted. Compaction leaves a longer tail
    // than that count, so it cannot reach a watch that sleeps.
    if events.is_empty() && hole.is_none() {
        let (start, end) = slot_bounds(&query.keys);
        let interest = Interest {
            keys: (start.to_vec(), end.to_vec()),
            log_entries: MAX_READ_EVENTS - read,
            log_bytes: MAX_READ_BYTES - bytes,
        };
        return Err(store.state.wait_for(interest).into());
    }
    if hole.is_some() || store.state.sequence() < through {
        return Err(Rejection::not_yet().into());
    }
    Ok((events, next))
}
