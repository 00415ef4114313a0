//! What a replica asks of a writer's own write. A repair brings what was written before, perhaps by
//! a writer that has since been removed.

use rota_core::{Config, PublicKey, Refusal, Stamp};

use super::{MAX_COLUMNS, MAX_ROW_BYTES, Row};

pub(crate) fn admit(
    write: &Row,
    sender: PublicKey,
    config: &Config,
    date: Stamp,
) -> Result<(), Refusal> {
    let policy = config.policy(write.name().table()).ok().flatten();
    if !policy.is_some_and(|policy| policy.has_writer(sender))
        || write.writers().any(|writer| writer != sender)
    {
        return Err(Refusal::NotAWriter);
    }
    // A stamp from the future would hold off every other writer until then.
    if write.is_after(date) {
        return Err(Refusal::Clock);
    }
    Ok(())
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Bulk {
    pub(super) values: usize,
    /// Of those, with their names.
    pub(super) bytes: usize,
    /// Tombstones too.
    pub(super) cells: usize,
}

impl Bulk {
    /// A row that racing writes have taken past a limit can still shrink.
    pub fn has_outgrown(self, before: Self) -> bool {
        self.values > MAX_COLUMNS.max(before.values)
            || self.bytes > MAX_ROW_BYTES.max(before.bytes)
            || self.cells > (2 * MAX_COLUMNS).max(before.cells)
    }
}
