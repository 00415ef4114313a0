//! What a row holds, and how two copies merge: in each column the last writer wins.
//!
//! A *cell* is one column's value or tombstone, with its stamp. The merge is commutative,
//! associative and idempotent, so replicas converge whatever the order in which writes reach them.

use bytes::Bytes;
use compact_str::CompactString;
use rota_core::{Access, Digest, MAX_TABLE_NAME_BYTES, Need, Stamp, StoreKind, codec};
use serde::{Deserialize, Serialize};

/// The most columns with values that a write may leave in a row.
pub const MAX_COLUMNS: usize = 1024;
/// The most bytes of column names and values that a write may leave in a row.
pub const MAX_ROW_BYTES: usize = 1 << 20;
pub const MAX_ROW_NAME_BYTES: usize = 1024;
pub const MAX_COLUMN_NAME_BYTES: usize = 256;
/// The column whose tombstone deletes all the others, up to its stamp.
pub const WHOLE_ROW: &str = "";

/// The hard limit on a row's cells. Writes that race can each fit [`MAX_COLUMNS`] and merge into
/// more. Past this limit, or the next, a merge drops columns.
pub(super) const MAX_MERGED_CELLS: usize = 4 * MAX_COLUMNS;
pub(super) const MAX_MERGED_BYTES: usize = 4 * MAX_ROW_BYTES;

/// Which limit a row's name or a write exceeds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidRow {
    #[error("a table's name must have from 1 to {MAX_TABLE_NAME_BYTES} bytes")]
    TableName,
    #[error("a row's name must have from 1 to {MAX_ROW_NAME_BYTES} bytes")]
    Name,
    #[error("a column's name must have from 1 to {MAX_COLUMN_NAME_BYTES} bytes")]
    ColumnName,
    #[error("a write must have from 1 to {MAX_COLUMNS} columns")]
    Columns,
    #[error(
        "a row holds at most 1 MiB ({MAX_ROW_BYTES} bytes) of names and values; store \
         more as a blob"
    )]
    Bytes,
}

/// A row's identity: its table, and its name in that table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RowName {
    table: CompactString,
    row: CompactString,
}

impl RowName {
    pub fn new(table: String, row: String) -> Result<Self, InvalidRow> {
        let name = Self { table: table.into(), row: row.into() };
        name.check().map(|()| name)
    }

    pub(super) fn check(&self) -> Result<(), InvalidRow> {
        if !(1..=MAX_TABLE_NAME_BYTES).contains(&self.table.len()) {
            return Err(InvalidRow::TableName);
        }
        (1..=MAX_ROW_NAME_BYTES).contains(&self.row.len()).then_some(()).ok_or(InvalidRow::Name)
    }

    /// Where the row lies on the ring.
    pub fn key(&self) -> Digest {
        Digest::of("rota row", self)
    }

    /// The scope that this access takes, which is to the row's whole table.
    pub fn need(&self, access: Access) -> Need<'_> {
        Need::named(access, StoreKind::Table, &self.table)
    }

    pub fn table(&self) -> &str {
        &self.table
    }
}

/// One write to one column.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cell {
    /// The writer's clock at the write.
    pub stamp: Stamp,
    /// `None` is a tombstone.
    pub value: Option<Bytes>,
}

impl Cell {
    /// The order of a column's cells, in which the highest wins. Equal stamps go to a tombstone,
    /// and then to the higher value. So replicas converge even if a writer equivocates, signing two
    /// values under one stamp.
    pub fn rank(&self) -> impl Ord + '_ {
        (self.stamp, self.value.is_none(), &self.value)
    }

    pub(super) fn bytes(&self, column: &str) -> usize {
        column.len() + self.value.as_ref().map_or(0, Bytes::len)
    }
}

/// A row's cells without their signatures, sorted by column name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Columns(
    #[serde(deserialize_with = "codec::at_most::<MAX_MERGED_CELLS, _, _>")] pub Vec<(String, Cell)>,
);

impl Columns {
    /// The row's version tag, which digest reads and anti-entropy compare.
    pub(crate) fn digest(&self) -> Digest {
        Digest::of("rota columns", self)
    }

    /// The bytes of all names and values.
    pub fn size(&self) -> usize {
        self.0.iter().map(|(column, cell)| cell.bytes(column)).sum()
    }

    /// The columns that have not been deleted, with their values.
    pub fn values(self) -> impl Iterator<Item = (String, Bytes)> {
        self.0.into_iter().filter_map(|(column, cell)| Some((column, cell.value?)))
    }

    /// Takes in the cells of another copy of the row.
    pub fn merge(&mut self, other: Self) {
        self.0.extend(other.0);
        keep_latest(&mut self.0, |(column, cell)| (column, cell));
    }
}

/// Sorts `cells` by column and keeps the highest in each, less those that a tombstone for the whole
/// row deletes. `parts` gives an element's column name and cell.
pub(super) fn keep_latest<T>(cells: &mut Vec<T>, parts: impl Fn(&T) -> (&str, &Cell)) {
    cells.sort_by(|a, b| {
        let ((a, first), (b, second)) = (parts(a), parts(b));
        a.cmp(b).then_with(|| second.rank().cmp(&first.rank()))
    });
    cells.dedup_by(|later, earlier| parts(later).0 == parts(earlier).0);
    // The name of `WHOLE_ROW` is empty, so it sorts first.
    let whole = cells.first().map(&parts).filter(|(column, _)| *column == WHOLE_ROW);
    if let Some(deleted) = whole.map(|(_, cell)| cell.stamp) {
        cells.retain(|each| parts(each).0 == WHOLE_ROW || parts(each).1.stamp > deleted);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn columns(cells: &[(&str, u64, Option<&'static str>)]) -> Columns {
        let cell = |&(column, stamp, value): &(&str, u64, Option<&'static str>)| {
            (column.into(), Cell { stamp: Stamp(stamp), value: value.map(Bytes::from) })
        };
        Columns(cells.iter().map(cell).collect())
    }

    #[test]
    fn copies_merge_alike_in_either_order() {
        for (one, other, merged) in [
            (
                &[("a", 1, Some("x"))][..],
                &[("b", 2, Some("y"))][..],
                &[("a", 1, Some("x")), ("b", 2, Some("y"))][..],
            ),
            (&[("a", 2, Some("x"))], &[("a", 1, Some("y"))], &[("a", 2, Some("x"))]),
            (&[("a", 1, Some("x"))], &[("a", 1, Some("y"))], &[("a", 1, Some("y"))]),
            (&[("a", 1, Some("x"))], &[("a", 1, None)], &[("a", 1, None)]),
            (
                &[("a", 2, Some("x")), ("b", 3, Some("y"))],
                &[(WHOLE_ROW, 2, None)],
                &[(WHOLE_ROW, 2, None), ("b", 3, Some("y"))],
            ),
        ] {
            for (first, second) in [(one, other), (other, one)] {
                let mut row = columns(first);
                row.merge(columns(second));
                assert_eq!(row, columns(merged));
            }
        }
    }
}
