//! The bundled key-value service. A keyspace is one item, and its model is etcd's: a revision that
//! rises with each change, three counters on each key, transactions, history, and key leases.
//!
//! - `types`: what programs build and get back.
//! - `protocol`: what travels.
//! - `service`: all that the framework sees of it. `fault` is how a call ends early.
//! - `records`, `slot`, `store`, `meta`, `trim`: keys and their history in the item, and how much of that is kept.
//! - `txn`, `series`, `leases`, `terms`, `attachments`, `changes`: the operations.
//! - `writers`, `audit`, `undo`: who has written what, and putting that back.
//! - `past`, `sweeps`, `deletes`: how reads of the past and large deletes stay short.
//! - `backup`: what of all that a backup holds, and how to read one.
//! - `import`: keys and leases from elsewhere, under their own revisions.
//! - [`values`]: where a transaction carries values, for the client that encrypts them.

mod attachments;
mod audit;
mod backup;
mod changes;
mod deletes;
mod fault;
mod import;
mod leases;
mod meta;
mod past;
mod protocol;
mod records;
mod series;
mod service;
mod slot;
mod store;
mod sweeps;
mod terms;
mod trim;
mod txn;
mod types;
mod undo;
pub mod values;
mod writers;

pub use backup::BackupReader;
pub use import::{ImportPart, MAX_IMPORTED_REVISION, MAX_PART_ENTRIES};
pub use protocol::{
    Audit, ChangeKind, Changes, Cursor, Extent, HOLD_NEEDS_ADMIN, MAX_UNDOS, Operation, PlainPut,
    Previous, Query, Reply, Tenure, Trail, TrailEntry, TrailPage, Undo, UndoSource, Verdict,
};
pub use service::{KeyValueService, SERVICE};
pub use types::{
    Compare, Delete, Error, Event, History, KeyValue, Keys, Lease, LeaseId, MAX_KEY_BYTES,
    MAX_TXN_OPS, Op, OpResult, Page, Put, Range, Relation, Retention, Txn, TxnResult,
};

#[cfg(test)]
mod tests;
