//! A keyspace's revision, and which of its history is to go.

use rota_core::ClusterVersion;
use serde::{Deserialize, Serialize};

use crate::protocol::Cursor;
use crate::types::{History, Retention};

/// So much stays behind any compaction, for the watches and the paged reads that are under way.
const TAIL_EVENTS: u64 = 1024;
const TAIL_BYTES: u64 = 8 << 20;
/// History outgrows its retention by this part of it at most.
const SLACK_PART: u64 = 2048;
const MAX_SLACK_REVISIONS: u64 = 32;

/// What a keyspace stores until its retention is set. Release 1 stored its own default, so that stands for "not set".
const UNSET: Retention = Retention::OF_VERSION_1;
/// What version 2 stores for a keyspace that asks for those very limits. One byte more is well within the slack.
const SET_AS_VERSION_1: Retention = Retention { bytes: UNSET.bytes + 1, ..UNSET };

/// A keyspace's counters. `events` and `bytes` measure the history that is kept.
#[derive(Serialize, Deserialize)]
pub(super) struct Meta {
    /// One less than the revision, which starts at 1.
    pub changes: u64,
    /// The oldest revision that may be asked for.
    pub compacted: u64,
    /// No event before this one is left.
    pub oldest: Cursor,
    pub events: u64,
    pub bytes: u64,
    /// As it is stored; [`Meta::limits`] says what holds.
    pub retention: Retention,
}

impl Default for Meta {
    fn default() -> Self {
        let oldest = Cursor::default();
        Self { changes: 0, compacted: 0, oldest, events: 0, bytes: 0, retention: UNSET }
    }
}

impl Meta {
    /// The retention that is in force. \[S31\] At version 1 that is the stored one, as in release 1.
    pub fn limits(&self, version: ClusterVersion) -> Retention {
        match self.retention {
            stored if version == ClusterVersion::V1 => stored,
            UNSET => Retention::default(),
            SET_AS_VERSION_1 => Retention::OF_VERSION_1,
            stored => stored,
        }
    }

    /// The retention that a write trims to. History counts against its writer's quota, so the larger default would
    /// stop a client that only overwrites, and that release 1 never stopped.
    pub fn limits_for_a_writer(&self, version: ClusterVersion, has_quota: bool) -> Retention {
        if has_quota && self.retention == UNSET {
            Retention::OF_VERSION_1
        } else {
            self.limits(version)
        }
    }

    pub fn set_limits(&mut self, limits: Retention, version: ClusterVersion) {
        let looks_unset = limits == UNSET && version > ClusterVersion::V1;
        self.retention = if looks_unset { SET_AS_VERSION_1 } else { limits };
    }

    pub fn history(&self, revision: u64, version: ClusterVersion) -> History {
        let Self { compacted, bytes, .. } = *self;
        History { revision, compacted, bytes, retention: self.limits(version) }
    }

    /// The first revision that has lost none of its events.
    pub fn oldest_whole_revision(&self) -> u64 {
        self.oldest.revision.saturating_add(u64::from(self.oldest.index > 0)).max(1)
    }

    /// Compacts what retention no longer covers. It does so in steps, so that one search finds several events to
    /// drop.
    pub fn compact_to_retention(&mut self, current: u64, limits: Retention) {
        let step = (limits.revisions / SLACK_PART).clamp(1, MAX_SLACK_REVISIONS);
        let oldest = current.saturating_sub(limits.revisions);
        self.compacted = self.compacted.max(oldest - oldest % step);
    }

    pub fn is_worth_trimming(&self, current: u64, limits: Retention) -> bool {
        let (excess, slack) = (self.bytes.saturating_sub(limits.bytes), limits.bytes / SLACK_PART);
        (self.oldest.revision < self.compacted || excess > slack)
            && self.may_drop(self.oldest.revision, current, limits)
    }

    /// Whether the oldest event is to go, if it is of this revision.
    pub fn may_drop(&self, revision: u64, current: u64, limits: Retention) -> bool {
        (self.events > TAIL_EVENTS || self.bytes > TAIL_BYTES)
            && revision < current
            && (revision < self.compacted || self.bytes > limits.bytes)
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
