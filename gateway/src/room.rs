//! The memory of the calls under way, from a request's first byte to its response's last.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::body::{Body, Bytes};
use http_body_util::BodyExt;

/// What a call costs besides its messages.
pub const CALL_BYTES: usize = 16 << 10;

/// A memory budget that calls share. When it is used up, new calls are refused.
pub struct Room {
    limit: usize,
    taken: AtomicUsize,
}

/// The part of a `Room` that one call has taken, which is given back when the claim is dropped.
pub struct Claim {
    room: Arc<Room>,
    bytes: AtomicUsize,
}

impl Room {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, taken: AtomicUsize::new(0) })
    }

    pub fn taken(&self) -> usize {
        self.taken.load(Ordering::Relaxed)
    }

    /// Admits a call; `None` if the budget is used up.
    pub fn enter(self: &Arc<Self>) -> Option<Arc<Claim>> {
        let claim = Claim { room: self.clone(), bytes: AtomicUsize::new(0) };
        claim.grow(CALL_BYTES).then(|| Arc::new(claim))
    }
}

impl Claim {
    /// Adds to the claim, and says whether the budget still holds. The bytes are counted even if it
    /// does not, since a write that has happened has to be answered.
    pub fn grow(&self, bytes: usize) -> bool {
        self.bytes.fetch_add(bytes, Ordering::Relaxed);
        self.room.taken.fetch_add(bytes, Ordering::Relaxed) + bytes <= self.room.limit
    }

    /// Adds a body's bytes to the claim as they pass. The claim lasts as long as the body or any of
    /// its bytes, since the server goes on holding those for a peer that does not read.
    pub fn meter(self: Arc<Self>, body: Body) -> Body {
        Body::new(body.map_frame(move |frame| {
            frame.map_data(|data| {
                self.grow(data.len());
                Bytes::from_owner(Claimed { data, _claim: self.clone() })
            })
        }))
    }
}

struct Claimed {
    data: Bytes,
    _claim: Arc<Claim>,
}

impl AsRef<[u8]> for Claimed {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.room.taken.fetch_sub(*self.bytes.get_mut(), Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_response_that_is_not_taken_keeps_new_calls_out() {
        let room = Room::new(4 * CALL_BYTES);
        let mut response = room.enter().unwrap().meter(vec![0; 3 * CALL_BYTES].into());
        assert!(room.enter().is_some());
        let frame = response.frame().now_or_never().unwrap();
        drop(response);
        assert!(room.enter().is_none());
        drop(frame);
        assert_eq!(std::iter::from_fn(|| room.enter()).take(9).collect::<Vec<_>>().len(), 4);
    }
}
