//! Items as a backup holds them: the service's data and the item's clock, without its memory of calls
//! or its bills.
//!
//! A quorum names a [`Snapshot`] of its group, and a [`Walk`] reads that, with each node checked
//! against its parent, into `pieces`. `download` gets the nodes from the members. A [`Restoration`] makes the calls
//! that put an item back, and [`ImportCalls`] those that fill one with data from elsewhere. [`Provenance`]
//! ranks the copies that were salvaged from different disks.

mod download;
mod import;
mod pieces;
mod provenance;
mod restoration;
mod walk;

pub use download::Downloads;
pub use import::ImportCalls;
pub(crate) use pieces::Sorter;
pub use pieces::{Entries, ItemHead, Piece};
pub use provenance::Provenance;
pub use restoration::Restoration;
pub use walk::Walk;

pub use crate::request::Snapshot;
