//! What an executor keeps between blocks. The other modules here each add their part of its methods.

use std::cell::RefCell;
use std::collections::BTreeSet;

use rota_core::{ClusterVersion, Digest, Group};
use rota_hotstuff::Height;

use super::context::ExecContext;
use super::meta::{Bills, Meta};
use super::schedule::Schedule;
use crate::checkpoint::Checkpoint;
use crate::request::ItemName;
use crate::service::{CallContext, State};
use crate::state::{Tree, View, layout};

/// An item that a run of requests goes to.
pub(super) struct Opened {
    pub(super) name: ItemName,
    pub(super) key: Digest,
    pub(super) meta: Meta,
}

impl Opened {
    pub fn new(name: &ItemName, view: View) -> Self {
        let key = name.key();
        Self { name: name.clone(), key, meta: Meta::read(key, view) }
    }
}

/// One group's replicated state machine, as of the last block that it has executed.
pub(crate) struct Executor {
    pub(super) group: Group,
    /// The state of all the group's items.
    pub(super) tree: Tree,
    /// The height of the last block executed. `block` is its digest.
    pub(super) height: Height,
    pub(super) block: Digest,
    pub(super) is_sealed: bool,
    /// The version whose rules decide every digest and reply. It follows from the log alone, never from the Config,
    /// which replicas learn at different blocks.
    pub(super) version: ClusterVersion,
    /// Each client's bills over all items; `None` until they are first needed.
    pub(super) totals: Option<Bills>,
    pub(super) schedule: Schedule,
    /// The item that was read last, since the last block. Most reads in a row are of one item.
    pub(super) last_read: RefCell<Option<Opened>>,
    /// The items with a query that waits for their lagging clocks.
    pub(super) awaited_clocks: RefCell<BTreeSet<Digest>>,
}

impl Executor {
    /// Resumes execution after `checkpoint`, whose tree is on the disk.
    pub fn at(checkpoint: Checkpoint, group: Group) -> Self {
        let Checkpoint { height, block, root, is_sealed, version, .. } = checkpoint;
        Self {
            group,
            tree: Tree::at(root),
            height,
            block,
            is_sealed,
            version,
            totals: None,
            schedule: Schedule::after(height),
            last_read: RefCell::default(),
            awaited_clocks: RefCell::default(),
        }
    }

    pub fn group(&self) -> &Group {
        &self.group
    }

    pub fn height(&self) -> Height {
        self.height
    }

    /// The hash of the block at [`Executor::height`].
    pub fn block(&self) -> Digest {
        self.block
    }

    pub fn version(&self) -> ClusterVersion {
        self.version
    }

    /// \[S23\] Whether the group has executed its seal. From then on it executes and reads nothing.
    pub fn is_sealed(&self) -> bool {
        self.is_sealed
    }

    pub fn view<'a>(&'a self, context: ExecContext<'a>) -> View<'a> {
        self.tree.view(context.forest, context.disk)
    }

    /// How many entries and deletions its scans have come to.
    #[cfg(any(test, feature = "workbench"))]
    pub fn walked(&self) -> usize {
        self.tree.walked.get()
    }

    /// Writes to the tree outside any block.
    #[cfg(any(test, feature = "workbench"))]
    pub fn overwrite(&mut self, key: crate::state::Key, value: bytes::Bytes) {
        self.tree.write(key, Some(value));
    }

    /// The handle that a service gets on the item with this key, for one call.
    pub(super) fn open_state<'a>(
        &'a self,
        key: Digest,
        call: CallContext,
        context: ExecContext<'a>,
    ) -> State<'a> {
        State::new(
            self.view(context),
            layout::data_prefix(key),
            call,
            (self.version, context.geometry),
        )
    }
}
