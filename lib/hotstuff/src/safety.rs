//! \[S9\] The safety rules: all that agreement rests on.
//!
//! - **Proposal rule** ([`is_well_placed`]). Block n of a view extends the QC of block n-1. Block 0
//!   carries the TC of the view before, and extends a QC at least as high as any that the TC
//!   reports.
//! - **Voting rule** ([`SafetyState::vote`]). A replica votes only for such a block, at most once
//!   for each position, in rising order, and never in a view that it has timed out of.
//! - **Timeout rule** ([`SafetyState::time_out`]). A timeout reports the replica's highest QC.
//! - **Commit rule** ([`commits_parent`]). A QC on (v, n+1) commits the block at (v, n).
//!
//! There is no separate locked QC. The highest QC serves as the lock, which the TC enforces.
//!
//! # Why they suffice
//!
//! Equivocation: a leader may propose two blocks for one position, but any two quorums share an
//! honest member, which votes once. So at most one block is certified at each position. Nobody
//! needs to detect the equivocation; if it splits the votes, the view times out.
//!
//! View change: let a QC on (v, n+1) commit block B at (v, n). A quorum voted at (v, n+1), and each
//! honest voter made B's QC durable first. Any TC for v or later includes one of those voters,
//! which timed out after it voted and so reports a position of at least (v, n). The next view's
//! block 0 extends a QC at least that high, which by induction descends from B.

use rota_core::Digest;
use serde::{Deserialize, Serialize};

use crate::types::{Block, Position, Qc, View};

/// The proposal rule: whether a block's position follows from the certificates that it carries. The
/// caller verifies their signatures.
pub(crate) fn is_well_placed(block: &Block) -> bool {
    let (position, parent) = (block.position, block.justify.position);
    match &block.entry {
        // Block n extends the QC of (view, n-1).
        None if position.n > 0 => position == parent.next() && position.view >= View::FIRST,
        // The first view has no view before it, so its block 0 extends the root without a TC.
        None => position.view == View::FIRST && parent == Position::default(),
        // Block 0 carries the previous view's timeout certificate, and extends a QC at least as
        // high as any reported in it.
        Some(entry) => {
            position == Position { view: entry.view.next(), n: 0 }
                && parent >= entry.highest_report()
                && parent.view < position.view
        }
    }
}

/// The two-chain commit rule: a QC on (view, n+1) commits (view, n) and its ancestors.
///
/// A QC on block 0 commits nothing. That block's parent is of an earlier view, and a rival of the
/// parent may have been certified in between, which a later leader could still extend.
pub(crate) fn commits_parent(certified: &Block) -> bool {
    certified.position.n > 0
}

/// What a replica must remember across a crash, or it could vote twice for one position or hide a
/// QC from a view change. It is durable before any vote or timeout that rests on it leaves.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SafetyState {
    /// The position and the hash of the last block voted for. The hash lets a replica repeat a
    /// vote.
    last_vote: Option<(Position, Digest)>,
    /// The highest view that this replica has timed out of.
    timed_out: View,
    /// The highest QC seen: HotStuff's `highQC`.
    high: Qc,
}

impl SafetyState {
    pub fn new(root: Qc) -> Self {
        Self { last_vote: None, timed_out: View::default(), high: root }
    }

    pub fn high(&self) -> &Qc {
        &self.high
    }

    pub fn last_vote(&self) -> Option<(Position, Digest)> {
        self.last_vote
    }

    pub fn timed_out(&self) -> View {
        self.timed_out
    }

    /// Keeps a verified `qc` if it is the highest so far, and returns whether it was.
    pub fn observe(&mut self, qc: &Qc) -> bool {
        let is_higher = qc.position > self.high.position;
        if is_higher {
            self.high = qc.clone();
        }
        is_higher
    }

    /// The voting rule. Returns whether this replica may vote for `block`, and if so records the
    /// vote together with the QC that the block extends. The caller persists both before the vote
    /// leaves.
    pub fn vote(&mut self, block: &Block, hash: Digest) -> bool {
        let is_rising = self.last_vote.is_none_or(|(last, _)| block.position > last);
        let may_vote = is_rising && block.position.view > self.timed_out && is_well_placed(block);
        if may_vote {
            self.observe(&block.justify);
            self.last_vote = Some((block.position, hash));
        }
        may_vote
    }

    /// The timeout rule: ends voting in `view` and all before it, and returns the QC that the
    /// timeout must report. A vote after the timeout could help to commit a block that the TC does
    /// not show.
    pub fn time_out(&mut self, view: View) -> &Qc {
        self.timed_out = self.timed_out.max(view);
        &self.high
    }
}

#[cfg(test)]
mod tests;
