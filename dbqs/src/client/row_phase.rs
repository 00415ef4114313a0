//! The phases of a call on a row: the write, the full read, and read repair.
//!
//! | call | first phase | second phase |
//! | --- | --- | --- |
//! | put or delete | stamp and sign each column, and write them | |
//! | get | a digest read, and if the digests differ, a read of whole copies | read repair: write back the columns that some members lack |
//!
//! Each phase needs 2f+1 members for a strong table, and f+1 for an eventual one. A write needs no
//! read first, since columns are ordered by the stamps of their writers' clocks.

use rota_core::{Consistency, Digest, PublicKey, Stamp};

use super::call::Found;
use super::context::Context;
use super::row_read::{Repair, Resolved, RowRead};
use crate::Record;
use crate::message::{Action, Reply};
use crate::table::Row;

/// What a read of a row returns to its caller.
#[derive(Clone, Copy)]
pub(super) enum Returns {
    Columns,
    /// For a backup, which knows only the row's key.
    NameAndColumns,
}

/// A read that returns only once its read repair has been stored, so that no later read of a strong
/// table finds older columns.
pub(super) struct PendingRead {
    found: Found,
    /// A member that had some of the repaired columns. If the repair cannot be stored, the read is
    /// tried again without this member.
    supplier: PublicKey,
}

/// Where a call on a row stands, once its table's policy is known.
pub(super) enum RowPhase {
    Reading {
        read: RowRead,
        returns: Returns,
    },
    /// \[S17\] The columns are signed once, so a write that is redirected keeps its stamp.
    Writing {
        row: Box<Row>,
        /// How many members have acknowledged the write.
        stored: usize,
        /// The read that this write repairs; `None` for the caller's own write.
        repair: Option<PendingRead>,
    },
}

/// What follows from one reply.
pub(super) enum RowStep {
    Wait,
    Next(RowPhase),
    Done(Found),
}

impl RowPhase {
    pub fn reading(returns: Returns) -> Self {
        Self::Reading { read: RowRead::default(), returns }
    }

    pub fn writing(row: Row, repair: Option<PendingRead>) -> Self {
        Self::Writing { row: Box::new(row), stored: 0, repair }
    }

    /// For a read repair: the read to try again if it cannot be stored, and the member to leave out.
    pub fn fallback(&self) -> Option<(Self, PublicKey)> {
        let Self::Writing { repair: Some(read), .. } = self else { return None };
        let returns = match read.found {
            Found::Row(..) => Returns::NameAndColumns,
            _ => Returns::Columns,
        };
        Some((Self::reading(returns), read.supplier))
    }

    /// Forgets the replies so far.
    pub fn restart(&mut self) {
        match self {
            Self::Reading { read, .. } => *read = RowRead::default(),
            Self::Writing { stored, .. } => *stored = 0,
        }
    }

    /// The request that this phase sends to each member.
    pub fn action(&self, key: Digest) -> Action {
        match self {
            Self::Reading { .. } => Action::Read(key),
            Self::Writing { row, repair: None, .. } => Action::Write(Record::Row(row.clone())),
            Self::Writing { row, .. } => Action::Repair(row.clone()),
        }
    }

    /// Counts one member's reply.
    pub fn take(&mut self, from: PublicKey, reply: Reply, context: Context) -> RowStep {
        let (key, quorums) = (context.key, context.group.quorums());
        let needed = match context.consistency {
            Consistency::Strong => quorums.quorum(),
            Consistency::Eventual => quorums.witnesses(),
        };
        match self {
            Self::Writing { stored, repair, .. } => {
                *stored += usize::from(matches!(reply, Reply::Stored));
                if *stored < needed {
                    return RowStep::Wait;
                }
                RowStep::Done(repair.take().map_or(Found::Value(None), |read| read.found))
            }
            Self::Reading { read, returns } => {
                match reply {
                    Reply::Row(row, horizon) => read.add(from, key, Some(row), horizon),
                    Reply::Absent(horizon) => read.add(from, key, None, horizon),
                    // The key is that of a chunk or an object, so no row has it.
                    Reply::Record(_) => read.add(from, key, None, Stamp::default()),
                    _ => return RowStep::Wait,
                }
                let Some(Resolved { row, repair }) = read.resolve(needed, context) else {
                    return RowStep::Wait;
                };
                let found = match (row, returns) {
                    (Some(row), Returns::NameAndColumns) => {
                        Found::Row(row.name().clone(), row.into_columns())
                    }
                    (row, _) => Found::Columns(row.map(Row::into_columns).unwrap_or_default()),
                };
                match repair {
                    Some(Repair { missing, supplier }) => {
                        RowStep::Next(Self::writing(missing, Some(PendingRead { found, supplier })))
                    }
                    None => RowStep::Done(found),
                }
            }
        }
    }
}
