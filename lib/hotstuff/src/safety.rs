//! \[S9\] Every rule that agreement rests on.
//!
//! Why they suffice: let a QC on (v, n+1) commit block B at (v, n). A quorum voted at (v, n+1), and
//! each voter made B's QC durable first. A vote ends with a timeout, so any timeout certificate for
//! v or later includes one of those voters, and reports a position of at least (v, n). The next
//! view's block 0 extends a QC at least that high, which by induction descends from B.

use rota_core::Digest;
use serde::{Deserialize, Serialize};

use crate::types::{Block, Position, Qc, View};

/// Whether a block, whose certificates are valid, stands where they allow.
pub(crate) fn is_well_placed(block: &Block) -> bool {
    let (position, parent) = (block.position, block.justify.position);
    match &block.entry {
        // Block n extends the QC of (view, n-1).
        None if position.n > 0 => position == parent.next() && position.view >= View::FIRST,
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

/// A QC on (view, n+1) commits (view, n) and its ancestors.
pub(crate) fn commits_parent(certified: &Block) -> bool {
    certified.position.n > 0
}

/// What a replica has promised. It is durable before any message that rests on it leaves.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Promises {
    last_vote: Option<(Position, Digest)>,
    timed_out: View,
    high: Qc,
}

impl Promises {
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

    /// Whether `qc` is the highest so far.
    pub fn observe(&mut self, qc: &Qc) -> bool {
        let is_higher = qc.position > self.high.position;
        if is_higher {
            self.high = qc.clone();
        }
        is_higher
    }

    /// A replica votes at most once per position, in rising order, and not in a view that it has
    /// timed out of. The QC that it votes on top of becomes durable with the vote.
    pub fn vote(&mut self, block: &Block, hash: Digest) -> bool {
        let is_rising = self.last_vote.is_none_or(|(last, _)| block.position > last);
        let may_vote = is_rising && block.position.view > self.timed_out && is_well_placed(block);
        if may_vote {
            self.observe(&block.justify);
            self.last_vote = Some((block.position, hash));
        }
        may_vote
    }

    /// Ends voting in `view` and all before it. Returns the QC that the timeout must report.
    pub fn time_out(&mut self, view: View) -> &Qc {
        self.timed_out = self.timed_out.max(view);
        &self.high
    }
}

#[cfg(test)]
mod tests;
