//! The sizes of a state tree's nodes and of the steps between checkpoints.

/// Sizes that decide what a checkpoint's digest is, so all nodes must agree on them. Versions 1 and 2
/// have the same. Others would have to be chosen by the executor's version. The simulator
/// shrinks them, to reach with little data what takes much.
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    pub node_bytes: usize,
    /// A checkpoint follows so many blocks, or so many bytes of them or of their writes.
    pub checkpoint_blocks: usize,
    pub checkpoint_bytes: usize,
    /// Writes to logs go into the tree once they have so many bytes.
    pub logged_bytes: usize,
    /// A checkpoint is written so many keys at a time, between other work.
    pub slice_keys: usize,
    /// How many calls each item remembers, for at-most-once execution.
    pub remembered_calls: u64,
}

impl Geometry {
    pub const STANDARD: Self = Self {
        node_bytes: 4096,
        checkpoint_blocks: 1024,
        checkpoint_bytes: 32 << 20,
        logged_bytes: 4 << 20,
        slice_keys: 512,
        remembered_calls: 1 << 16,
    };
}
