//! The failure detector: finds the members that have stopped answering, and those that are back.
//!
//! Each seat probes for itself, and submits a claim that a member is inactive or has reconnected. A
//! claim takes effect once f_ms+1 seats have made it, so faulty seats alone can neither remove an
//! honest member nor keep a dead one. An inactive member loses its places in groups, and after
//! `remove_after`, `epoch_state::plan` evicts it, if enough members remain and its groups have
//! settled. The lengths of silence pass from committee to committee in the Config.
//!
//! - `prober`: rounds of probes (heartbeats), most of them bare datagrams.
//! - `detector`: whom a seat probes, and what it claims.
//! - `helper`: in a large cluster, the members who tell the committee where to look.
//!
//! In the thesis, helper committees decide for their shares. One of a hundred is far likelier to be
//! taken over than the one that holds the key, and could then empty a stretch of the ring of honest
//! members. So here they only name suspects, and every claim rests on a seat's own probes.

mod detector;
mod helper;
mod prober;

pub(crate) use detector::FailureDetector;
pub(crate) use helper::Helper;
pub use prober::Prober;

/// How many members a seat probes at most. Its database has to fit one request.
const MAX_WATCHED: usize = 10_000;
