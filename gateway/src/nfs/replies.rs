//! The duplicate request cache. A client that has waited long, or has lost its connection, sends
//! its call again, and gets the first one's reply.
//!
//! A client reconnects from the port that it had. A call from another port is another client's, whatever its xid.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use rota_client::Bytes;
use rota_core::Digest;
use tokio::sync::OnceCell;

const MOST: usize = 16_384;
/// How long a reply is kept, which is longer than an operation can wait for a quorum.
const OLDEST: Duration = Duration::from_mins(70);

/// The caller's address, and a hash of the call's xid, procedure, user and arguments.
type Key = (SocketAddr, Digest);

#[derive(Default)]
pub struct Replies(Mutex<Latest>);

#[derive(Default)]
struct Latest {
    replies: HashMap<Key, Arc<OnceCell<Bytes>>>,
    order: VecDeque<(Instant, Key)>,
}

impl Replies {
    /// The cell for a call's reply, which its retransmissions share even while the first is
    /// running.
    pub fn slot(&self, key: Key, now: Instant) -> Arc<OnceCell<Bytes>> {
        let Latest { replies, order } = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        while let Some((_, old)) =
            order.pop_front_if(|(since, _)| replies.len() > MOST || now - *since > OLDEST)
        {
            replies.remove(&old);
        }
        let new = || {
            order.push_back((now, key));
            Arc::default()
        };
        replies.entry(key).or_insert_with(new).clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latest_are_kept_until_they_are_old() {
        let (replies, now) = (Replies::default(), Instant::now());
        let is_new = |call: usize, now| {
            replies
                .slot((([127, 0, 0, 1], 700).into(), Digest::of("test", &call)), now)
                .set(Bytes::new())
                .is_ok()
        };
        assert!((0..2 * MOST).all(|call| is_new(call, now)));
        assert!(!(MOST..2 * MOST).any(|call| is_new(call, now)));
        assert!(is_new(0, now) && is_new(0, now + 2 * OLDEST));
    }
}
