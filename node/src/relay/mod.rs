//! The relay: carries a client's frames to members that it cannot reach, through a proxy node that
//! it does not trust.
//!
//! ```text
//! client ──Out──▶ proxy ──Forward──▶ member        client ◀──Back── proxy ◀──Return── member
//! ```
//!
//! \[S27\] Each frame has a MAC, its *tag*, under a key that only the client and that member have.
//! The tag covers the direction and a nonce of the client's process. So a proxy can read, lose,
//! delay and repeat frames, and cannot forge or change one. The protocols run unchanged, and the
//! client still counts a quorum of distinct members itself.
//!
//! - `route`: the client's end, with failover from a proxy that stalls.
//! - `proxy`: the middle, with hinted handoff for members that are down.
//! - `visitors`: the member's end.

mod proxy;
mod route;
mod visitors;

pub(crate) use proxy::{Outbound, Proxy};
pub(crate) use route::Route;
pub(crate) use visitors::Visitors;

pub(crate) use crate::relay_message::RelayMessage;

/// The first id for the virtual links that stand for the far end of a relay. Real connections have
/// lower ids.
const FIRST_LINK: u64 = 1 << 62;
