//! The steps of a client's calls on rows.
//!
//! | call | first | then |
//! | --- | --- | --- |
//! | put or delete | stamp and sign each column, and write them | |
//! | get | one member's columns and the others' digests | if they differ, everyone's copy, and write back what some lack |
//!
//! Each step needs 2f+1 members for a strong table, and f+1 for an eventual one.

use std::collections::BTreeMap;

use bytes::Bytes;
use rota_core::{Consistency, Digest, PublicKey, Stamp};

use super::reading::{Reading, Resolved};
use super::{
    Cell, Columns, InvalidRow, MAX_COLUMN_NAME_BYTES, MAX_COLUMNS, MAX_ROW_BYTES, Row, RowName,
    WHOLE_ROW,
};
use crate::client::{self, Context, Step};
use crate::message::{Action, Reply};
use crate::{Found, Record};

#[derive(Clone, Debug)]
pub struct Call {
    name: RowName,
    /// `None` reads.
    changes: Option<BTreeMap<String, Option<Bytes>>>,
}

impl Call {
    pub fn get(name: RowName) -> Self {
        Self { name, changes: None }
    }

    /// A column without a value is deleted.
    pub fn put(
        name: RowName,
        changes: BTreeMap<String, Option<Bytes>>,
    ) -> Result<Self, InvalidRow> {
        if !(1..=MAX_COLUMNS).contains(&changes.len()) {
            return Err(InvalidRow::Columns);
        }
        if !changes.keys().all(|column| (1..=MAX_COLUMN_NAME_BYTES).contains(&column.len())) {
            return Err(InvalidRow::ColumnName);
        }
        let call = Self { name, changes: Some(changes) };
        (call.bytes() <= MAX_ROW_BYTES).then_some(call).ok_or(InvalidRow::Bytes)
    }

    pub fn delete_row(name: RowName) -> Self {
        Self { name, changes: Some([(WHOLE_ROW.into(), None)].into()) }
    }

    pub fn name(&self) -> &RowName {
        &self.name
    }

    pub fn is_write(&self) -> bool {
        self.changes.is_some()
    }

    pub fn bytes(&self) -> usize {
        let changes = self.changes.iter().flatten();
        changes.map(|(column, value)| column.len() + value.as_ref().map_or(0, Bytes::len)).sum()
    }

    /// `None` for a read.
    pub(crate) fn take_unsigned(&mut self) -> Option<Unsigned> {
        Some(Unsigned { changes: self.changes.take()?, name: self.name.clone() })
    }
}

pub(crate) struct Unsigned {
    name: RowName,
    changes: BTreeMap<String, Option<Bytes>>,
}

impl Unsigned {
    pub fn stamped(self, stamp: Stamp) -> (RowName, Columns) {
        let cells = self.changes.into_iter().map(|(column, value)| (column, Cell { stamp, value }));
        (self.name, Columns(cells.collect()))
    }
}

pub(crate) enum Phase {
    Reading {
        reading: Reading,
        /// A backup knows only the key.
        wants_name: bool,
    },
    /// \[S17\] The columns are signed once, so a write that is redirected keeps its stamp.
    Writing {
        row: Box<Row>,
        stored: usize,
        /// What the read that this repairs has found, and a member that had some of it.
        repair: Option<(Found, PublicKey)>,
    },
}

impl Phase {
    pub fn reading(wants_name: bool) -> Self {
        Self::Reading { reading: Reading::default(), wants_name }
    }

    pub fn writing(row: Row, repair: Option<(Found, PublicKey)>) -> Self {
        Self::Writing { row: Box::new(row), stored: 0, repair }
    }

    pub fn retreat(&self) -> Option<(Self, PublicKey)> {
        let Self::Writing { repair: Some((found, supplier)), .. } = self else { return None };
        Some((Self::reading(matches!(found, Found::Row(..))), *supplier))
    }

    pub fn restart(&mut self) {
        match self {
            Self::Reading { reading, .. } => *reading = Reading::default(),
            Self::Writing { stored, .. } => *stored = 0,
        }
    }

    pub fn action(&self, key: Digest) -> Action {
        match self {
            Self::Reading { .. } => Action::Read(key),
            Self::Writing { row, repair: None, .. } => Action::Write(Record::Row(row.clone())),
            Self::Writing { row, .. } => Action::Repair(row.clone()),
        }
    }

    pub fn take(&mut self, from: PublicKey, reply: Reply, context: Context) -> Step {
        let (key, quorums) = (context.key, context.group.quorums());
        let needed = match context.consistency {
            Consistency::Strong => quorums.quorum(),
            Consistency::Eventual => quorums.witnesses(),
        };
        match self {
            Self::Writing { stored, repair, .. } => {
                *stored += usize::from(matches!(reply, Reply::Stored));
                let done =
                    || Step::Done(Ok(repair.take().map_or(Found::Value(None), |(found, _)| found)));
                (*stored >= needed).then(done).unwrap_or(Step::Wait)
            }
            Self::Reading { reading, wants_name } => {
                match reply {
                    Reply::Row(row, horizon) => reading.add(from, key, Some(row), horizon),
                    Reply::Absent(horizon) => reading.add(from, key, None, horizon),
                    // The key is another kind of record's.
                    Reply::Record(_) => reading.add(from, key, None, Stamp::default()),
                    _ => return Step::Wait,
                }
                let resolved = reading.resolve(needed, context);
                let Some(Resolved { row, repair }) = resolved else { return Step::Wait };
                let found = match row {
                    Some(row) if *wants_name => Found::Row(row.name().clone(), row.into_columns()),
                    row => Found::Columns(row.map(Row::into_columns).unwrap_or_default()),
                };
                match repair {
                    Some((news, supplier)) => Step::Next(client::Phase::Table(Self::writing(
                        news,
                        Some((found, supplier)),
                    ))),
                    None => Step::Done(Ok(found)),
                }
            }
        }
    }
}
