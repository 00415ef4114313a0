//! Frames between keys, over QUIC.
//!
//! Both ends prove an Ed25519 key, and then say in a [`rota_core::Hello`] which cluster they belong
//! to and what certificate they hold. What that allows them is for the protocols to decide. Sending
//! never waits: a frame that cannot be delivered or queued is lost, and protocols repeat themselves.
//!
//! - `network`: which connection leads where. A `port` is one of its sockets.
//! - `link`: one connection, with its two lanes. `greeting` is how it begins.
//! - `accounts`, `allowance`: how much memory each peer, and each connection, may take.
//! - `inbox`, `pace`: whose frame is handled next, and how soon.
//! - `pings`: bare datagrams beside the connections.
//! - `settings`, `tls`: QUIC's settings, and authentication by raw public keys.
//! - `host`: the clock and the randomness that drivers give to protocols.

mod accounts;
mod allowance;
mod greeting;
mod host;
mod inbox;
mod link;
mod network;
mod pace;
mod pings;
mod port;
mod settings;
mod tls;

pub use host::{OsEntropy, date, now, sleep_until};
pub use inbox::{Frame, Inbox, Receiver};
pub use network::Network;

/// No critical section here leaves its data half changed.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
