//! A caller's read or write of one row, checked against the limits before anything is sent.

use std::collections::BTreeMap;

use bytes::Bytes;
use rota_core::Stamp;

use super::columns::{
    Cell, Columns, InvalidRow, MAX_COLUMN_NAME_BYTES, MAX_COLUMNS, MAX_ROW_BYTES, RowName,
    WHOLE_ROW,
};

/// A get, a put or a delete of one row.
#[derive(Clone, Debug)]
pub struct Call {
    name: RowName,
    /// The new value of each column, where `None` deletes it. A read has no map at all.
    changes: Option<BTreeMap<String, Option<Bytes>>>,
}

impl Call {
    pub fn get(name: RowName) -> Self {
        Self { name, changes: None }
    }

    /// Writes some of a row's columns, and leaves the others alone. A column without a value is
    /// deleted.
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

    /// Deletes every column that was written up to now, with one tombstone.
    pub fn delete_row(name: RowName) -> Self {
        Self { name, changes: Some([(WHOLE_ROW.into(), None)].into()) }
    }

    pub fn name(&self) -> &RowName {
        &self.name
    }

    pub fn is_write(&self) -> bool {
        self.changes.is_some()
    }

    /// The size of the names and values that the call writes.
    pub fn bytes(&self) -> usize {
        let changes = self.changes.iter().flatten();
        changes.map(|(column, value)| column.len() + value.as_ref().map_or(0, Bytes::len)).sum()
    }

    /// Moves the changes out, to be stamped and signed. Returns `None` for a read.
    pub(crate) fn take_unsigned(&mut self) -> Option<Unsigned> {
        Some(Unsigned { changes: self.changes.take()?, name: self.name.clone() })
    }
}

/// A write that has yet to be stamped and signed.
pub(crate) struct Unsigned {
    name: RowName,
    changes: BTreeMap<String, Option<Bytes>>,
}

impl Unsigned {
    /// Gives every column of the write the same stamp.
    pub fn stamped(self, stamp: Stamp) -> (RowName, Columns) {
        let cells = self.changes.into_iter().map(|(column, value)| (column, Cell { stamp, value }));
        (self.name, Columns(cells.collect()))
    }
}
