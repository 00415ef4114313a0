//! Tables of wide rows, after Friedman and Licher's *Hardening Cassandra Against Byzantine
//! Failures*.
//!
//! A row is a map of last-writer-wins columns, each stamped and signed by its writer. It is a
//! record like any other, so the ring, state transfer, anti-entropy and quotas serve it as they do
//! an object. Who may write a table is in its [`TablePolicy`](rota_core::TablePolicy), in the
//! Config.
//!
//! - `columns`: what a row holds, and how two copies merge.
//! - `row`: the same with signatures, of which `signed_cell` is one column.
//! - `admission`: which writes a replica takes.
//! - `call`: what a caller asks for. The client's `row_phase` carries it out, with read repair.
//!
//! # Departures from the paper
//!
//! The client resolves and repairs, as in the paper's §5.3.5, so a proxy only carries frames.
//!
//! \[S26\] A replica checks every column's signature before it stores it. On the paper's fast path
//! it checks only a MAC. A writer with good MACs and a bad signature could then have its value
//! stored in place of a good one, and returned by a quorum that agrees. The next repair or handover
//! would reject it, and the column would go back in time, or vanish. Nor can f+1 holders vouch for
//! it in place of the signature: the writer may have given only one honest replica a good MAC. So
//! the cost is spread instead, with one signature over up to 32 columns.

mod admission;
mod call;
mod columns;
mod row;
mod signed_cell;

pub(crate) use admission::admit;
pub use call::Call;
pub(crate) use call::Unsigned;
pub(crate) use columns::WHOLE_ROW;
pub use columns::{Cell, Columns, InvalidRow, MAX_COLUMNS, MAX_ROW_BYTES, RowName};
pub use row::{MAX_AHEAD, Row};
