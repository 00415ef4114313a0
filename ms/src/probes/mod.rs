//! Who is silent.
//!
//! - `prober`: rounds of probes, most of them bare datagrams.
//! - `watch`: whom a seat of the committee probes, and what it concludes.
//! - `helper`: in a large cluster, those who tell the committee where to look.
//!
//! In the thesis, helper committees decide for their shares. One of a hundred is far likelier to be
//! taken over than the one that holds the key, and could then empty a stretch of the ring of honest
//! members. So here they only name suspects, and every claim rests on a seat's own probes.

mod helper;
mod prober;
mod watch;

pub(crate) use helper::Helper;
pub use prober::Prober;
pub(crate) use watch::Watch;

/// How many members a seat probes at most. Its database has to fit one request.
const MAX_WATCHED: usize = 10_000;
