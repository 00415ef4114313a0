//! A keyspace's revision, and which of its history is to go.

use serde::{Deserialize, Serialize};

use crate::protocol::Cursor;
use crate::types::Retention;

/// So much stays behind any compaction, for the watches and the paged reads that are under way.
const TAIL_EVENTS: u64 = 1024;
const TAIL_BYTES: u64 = 8 << 20;
/// History outgrows its retention by this part of it at most.
const SLACK_PART: u64 = 2048;
const MAX_SLACK_REVISIONS: u64 = 32;

/// A keyspace's counters. `events` and `bytes` measure the history that is kept.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Meta {
    /// One less than the revision, which starts at 1.
    pub changes: u64,
    /// The oldest revision that may be asked for.
    pub compacted: u64,
    /// No event before this one is left.
    pub oldest: Cursor,
    pub events: u64,
    pub bytes: u64,
    pub retention: Retention,
}

impl Meta {
    /// Compacts what retention no longer covers. It does so in steps, so that one search finds several events to
    /// drop.
    pub fn compact_to_retention(&mut self, current: u64) {
        let step = (self.retention.revisions / SLACK_PART).clamp(1, MAX_SLACK_REVISIONS);
        let oldest = current.saturating_sub(self.retention.revisions);
        self.compacted = self.compacted.max(oldest - oldest % step);
    }

    pub fn is_worth_trimming(&self, current: u64) -> bool {
        let (excess, slack) =
            (self.bytes.saturating_sub(self.retention.bytes), self.retention.bytes / SLACK_PART);
        (self.oldest.revision < self.compacted || excess > slack)
            && self.may_drop(self.oldest.revision, current)
    }

    /// Whether the oldest event is to go, if it is of this revision.
    pub fn may_drop(&self, revision: u64, current: u64) -> bool {
        (self.events > TAIL_EVENTS || self.bytes > TAIL_BYTES)
            && revision < current
            && (revision < self.compacted || self.bytes > self.retention.bytes)
    }

    /// Whether the keyspace has been compacted at its current revision, and that alone has more than a tail
    /// of history. From version 2 on its events then go too. Otherwise "delete everything and compact" would
    /// leave every value in the deletion's events, until the next write.
    pub fn outweighs_tail(&self, current: u64) -> bool {
        self.compacted == current && self.bytes > TAIL_BYTES
    }

    /// The current revision can always be read, since that takes none of its events.
    pub fn drop_oldest(&mut self, event: Cursor, bytes: u64, current: u64) {
        self.compacted = self.compacted.max(current.min(event.revision + 1));
        self.oldest = Cursor { index: event.index + 1, ..event };
        (self.events, self.bytes) = (self.events - 1, self.bytes - bytes);
    }
}
