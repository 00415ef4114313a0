//! Weighted fair queueing of the frames that have arrived. Each party gets an equal part of the
//! receiver's attention, and a member eight parts, however much another has sent.
//!
//! A party is charged for its frames, for the replies to them and for the time that they take to
//! handle, so a flood of cheap requests with expensive answers delays only its sender.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use rota_core::{FairQueue, Peer};
use tokio::sync::{Notify, OwnedSemaphorePermit};

use crate::accounts::Party;
use crate::lanes::Lanes;
use crate::lock;

/// Handling that takes less than this is not charged for.
const NOTABLE_TIME: Duration = Duration::from_micros(20);
/// The exchange rate of handling time in the fair queue.
const BYTES_PER_MICROSECOND: usize = 100;

/// A received frame, with its authenticated sender.
pub struct Frame {
    pub peer: Arc<Peer>,
    pub bytes: Bytes,
    pub(crate) party: Party,
    /// The frame's memory in its sender's quota. The peer can send more once the frame is dropped.
    pub(crate) _room: OwnedSemaphorePermit,
}

/// The receiving end of a [`Network`](crate::Network): one queue for each lane.
pub type Inbox = Lanes<Receiver>;

/// One lane's fair queue, which all connections push into.
pub(crate) struct Queue {
    /// `None` once nobody listens.
    frames: Mutex<Option<FairQueue<Party, Frame>>>,
    has_frames: Notify,
}

impl Queue {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { frames: Mutex::new(Some(FairQueue::default())), has_frames: Notify::new() })
    }

    /// Queues a frame. The receiver is woken when the returned value is dropped.
    pub fn push(&self, frame: Frame) -> WakeOnDrop<'_> {
        if let Some(frames) = &mut *lock(&self.frames) {
            frames.push(frame.party, frame.party.cost(frame.bytes.len()), frame);
        }
        WakeOnDrop(self)
    }

    fn is_empty(&self) -> bool {
        lock(&self.frames).as_ref().is_none_or(FairQueue::is_empty)
    }

    /// Charges `party` for `bytes` that it did not send, such as those of a reply: a small request
    /// can have a large one.
    pub fn charge(&self, party: Party, bytes: usize) {
        if let Some(frames) = &mut *lock(&self.frames) {
            frames.charge(party, party.cost(bytes));
        }
    }
}

/// Wakes the receiver when dropped, unless the queue is empty by then. Putting the wake-up off lets
/// frames that arrive together share one.
pub(crate) struct WakeOnDrop<'a>(&'a Queue);

impl Drop for WakeOnDrop<'_> {
    fn drop(&mut self) {
        if !self.0.is_empty() {
            self.0.has_frames.notify_one();
        }
    }
}

/// Takes frames from one lane, in fair order.
pub struct Receiver(pub(crate) Arc<Queue>);

impl Receiver {
    pub fn try_recv(&self) -> Option<Frame> {
        lock(&self.0.frames).as_mut()?.pop()
    }

    /// Charges the frame's sender for the time that it `took` to handle.
    pub fn charge(&self, frame: &Frame, took: Duration) {
        if took >= NOTABLE_TIME {
            self.0.charge(frame.party, took.as_micros() as usize * BYTES_PER_MICROSECOND);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Waits until there is a frame.
    pub async fn ready(&self) {
        tokio::task::coop::consume_budget().await;
        while self.is_empty() {
            self.0.has_frames.notified().await;
        }
    }

    pub async fn recv(&self) -> Frame {
        loop {
            self.ready().await;
            if let Some(frame) = self.try_recv() {
                return frame;
            }
        }
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        *lock(&self.0.frames) = None;
    }
}
