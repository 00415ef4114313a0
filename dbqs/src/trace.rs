//! The view of a write that the garbage collection of tombstones needs, the same for objects and rows.

use rota_core::Stamp;

/// The stamp of one value or tombstone in a record: the unit that is judged live or dead. A row has
/// one for each column, an object has one, and a chunk has none.
#[derive(Clone, Copy)]
pub(crate) struct Trace<'a> {
    /// The column's name; empty for an object.
    pub place: &'a str,
    pub stamp: Stamp,
    pub is_tombstone: bool,
}
