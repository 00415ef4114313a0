//! \[S44\] Runs a block that may never commit, in a way that can be undone.
//!
//! The block writes to the tree in place, under an undo log, so its commit costs nothing more and it runs only once.
//! Until then the executor's height and its schedule of checkpoints stay as they were. Its owner must read none
//! of the block's items, and execute no other block.

use std::collections::BTreeSet;
use std::mem::replace;

use bytes::Bytes;
use rota_core::{Digest, codec};
use rota_hotstuff::Height;

use super::context::ExecContext;
use super::effects::Effects;
use super::machine::Executor;
use crate::request::{Command, by_item};

/// What is known of a block that can be executed tentatively, without executing it.
pub(crate) struct Footprint {
    /// The items that its requests name. It changes no other.
    pub items: BTreeSet<Digest>,
    /// Whether all of its bundles ask for tentative replies, so that none waits for the commit.
    pub is_all_tentative: bool,
}

impl Footprint {
    /// `None` unless some bundle asks for tentative replies, and the block has nothing but plain calls. A seal, a
    /// raise, a snapshot, a chore or a clock's reading acts on more than the tree, and waits for its commit.
    pub fn of(payload: &Bytes) -> Option<Self> {
        let (mut items, mut asking) = (BTreeSet::new(), 0);
        let commands = Command::list(payload)?;
        for command in &commands {
            let Ok(Command::Bundle(bundle)) = codec::sharing(payload, || codec::unpack(command))
            else {
                return None;
            };
            let requests = &bundle.body.requests;
            if requests.iter().any(|request| request.action.snapshot().is_some()) {
                return None;
            }
            items.extend(by_item(requests).map(|run| run[0].key()));
            asking += usize::from(bundle.body.asks_for_tentative_replies());
        }
        (asking > 0).then_some(Self { items, is_all_tentative: asking == commands.len() })
    }
}

/// All that a block with a [`Footprint`] changes outside the tree and the executor's caches.
pub(crate) struct Progress {
    height: Height,
    block: Digest,
    payload_bytes: usize,
    cost: usize,
}

impl Executor {
    /// Runs the next block, which must have a [`Footprint`]. Either [`Executor::confirm`] or
    /// [`Executor::roll_back`] has to follow.
    pub fn execute_tentatively(
        &mut self,
        block: Digest,
        payload: &Bytes,
        context: ExecContext,
    ) -> (Effects, Progress) {
        let (payload_bytes, cost) = (self.schedule.payload_bytes, self.schedule.cost);
        let committed = Progress { height: self.height, block: self.block, payload_bytes, cost };
        self.tree.set_savepoint();
        let effects = self.execute(block, payload, context);
        (effects, self.swap_progress(committed))
    }

    /// Keeps the tentative block, which has committed.
    pub fn confirm(&mut self, progress: Progress) {
        self.tree.release_savepoint();
        self.swap_progress(progress);
    }

    /// Undoes the tentative block, whose rival has committed.
    pub fn roll_back(&mut self) {
        self.tree.roll_back();
        self.totals = None;
        self.last_read.take();
    }

    fn swap_progress(&mut self, other: Progress) -> Progress {
        Progress {
            height: replace(&mut self.height, other.height),
            block: replace(&mut self.block, other.block),
            payload_bytes: replace(&mut self.schedule.payload_bytes, other.payload_bytes),
            cost: replace(&mut self.schedule.cost, other.cost),
        }
    }
}
