//! Runs a group's committed blocks against its state.
//!
//! \[S20\] All that it reads is the block and the state: never the Config, and never a clock. What a
//! request is allowed was checked by those who voted for it.
//!
//! - `machine`, `context`: what an executor keeps, and what it borrows.
//! - `blocks`, `reads`: running a block, and answering a query.
//! - `meta`: what the framework keeps about an item.
//! - `guard`: one call of a service, whatever that does.
//! - `change`: keeping what such a call has done.
//! - `tentative`: running a block that may have to be undone.
//! - `calls`, `stale`: at most once, also for a client that has been quiet.
//! - `bills`, `budget`: how much a client may store, and how much of a block it gets.
//! - `clock`: items' witnessed time. `ticks` is that of version 1.
//! - `chores`: long work, in slices.
//! - `effects`: what a block leaves to do.
//! - `schedule`, `checkpoints`: when checkpoints are taken, and how they are written.
//! - `snapshot`, `restore`: a backup's request for a checkpoint, and putting an item back from a backup.

mod bills;
mod blocks;
mod budget;
mod calls;
mod change;
mod checkpoints;
mod chores;
mod clock;
mod context;
mod effects;
mod guard;
mod machine;
mod meta;
mod reads;
mod restore;
mod schedule;
mod snapshot;
mod stale;
mod tentative;
mod ticks;

pub(crate) use self::clock::Clock;
pub(crate) use self::context::{CheckpointContext, ExecContext};
pub(crate) use self::effects::Effects;
pub(crate) use self::machine::Executor;
pub(crate) use self::meta::Meta;
pub(crate) use self::reads::{Answer, Cost};
pub(crate) use self::restore::{MAX_ENTRIES, NO_STEP, RestoreStep};
pub(crate) use self::tentative::{Footprint, Progress};

#[cfg(test)]
mod clock_tests;
#[cfg(test)]
mod hook_tests;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod version_tests;
