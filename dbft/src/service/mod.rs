//! What a service's author sees. The framework knows no service by name: all that it needs to know of one, it
//! asks through [`Service`].
//!
//! - `contract`: the trait.
//! - `handle`, `slice`, `rejection`: what a call is given, and how it fails.
//! - `interest`: what a waiting query waits for.
//! - `registry`: a program's services by name.

#![warn(missing_docs)]

mod contract;
mod handle;
mod interest;
mod registry;
mod rejection;
mod slice;

pub use contract::{BackupFilter, MAX_SERIES_LENGTH, Service};
pub use handle::State;
pub(crate) use handle::{BYTES_PER_COST, CallContext, Results};
pub use interest::Interest;
pub(crate) use interest::Written;
pub use registry::Services;
pub(crate) use registry::unless_it_panics;
pub use rejection::Rejection;
pub use slice::Slice;
