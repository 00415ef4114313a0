//! Authenticated point-to-point channels: frames between keys, over QUIC.
//!
//! Both ends prove an Ed25519 key, and then say in a [`rota_core::Hello`] which cluster they belong
//! to and what certificate they hold. What that allows them is for the protocols to decide.
//!
//! The channels are fair-loss, not reliable. Sending never waits: a frame that cannot be delivered
//! or queued is lost, and protocols retransmit. So a slow or Byzantine peer cannot block a sender.
//! On the receiving side there is back-pressure: a connection is not read while its peer has no
//! room left, and QUIC's flow control then stops that peer alone.
//!
//! | module | job |
//! | --- | --- |
//! | `network`, `routes`, `port` | dialling, accepting and routing, and the UDP sockets |
//! | `records` | what members say of their own addresses, for when DNS is stale |
//! | `link`, `greeting` | one connection, and its negotiation of the protocol version |
//! | `lanes` | the two priorities of traffic |
//! | `accounts`, `allowance` | memory quotas for each peer and each connection |
//! | `inbox`, `rate_limit` | fair queueing of received frames, and rate limiting |
//! | `pings` | bare datagrams beside the connections, for failure detection |
//! | `settings`, `tls` | QUIC's settings, and authentication by raw public keys |
//! | `host` | the clock and the randomness that drivers give to protocols |

mod accounts;
mod allowance;
mod greeting;
mod host;
mod inbox;
mod lanes;
mod link;
mod network;
mod pings;
mod port;
mod rate_limit;
mod records;
mod routes;
mod settings;
mod tls;

pub use host::{OsEntropy, date, now, sleep_until};
pub use inbox::{Frame, Inbox, Receiver};
pub use network::{Network, Spread};
pub use records::{AddressRecord, Location};

/// Locks `mutex` even if it is poisoned. No critical section here leaves its data half changed.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
