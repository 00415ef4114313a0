//! Frames that have arrived. Each party gets an equal part of the receiver's attention, and a member
//! eight parts, however much another has sent.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use rota_core::{FairQueue, Peer};
use tokio::sync::{Notify, OwnedSemaphorePermit};

use crate::accounts::Party;
use crate::lock;

const NOTABLE_TIME: Duration = Duration::from_micros(20);
const BYTES_PER_MICROSECOND: usize = 100;

pub struct Frame {
    pub peer: Arc<Peer>,
    pub bytes: Bytes,
    pub(crate) party: Party,
    /// The peer can send more once the frame is dropped.
    pub(crate) _room: OwnedSemaphorePermit,
}

/// A pair of things, one for each lane.
pub struct Lanes<T> {
    pub urgent: T,
    pub bulk: T,
}

impl<T> Lanes<T> {
    pub(crate) fn each(mut make: impl FnMut() -> T) -> Self {
        Self { urgent: make(), bulk: make() }
    }

    pub(crate) fn get(&self, is_urgent: bool) -> &T {
        if is_urgent { &self.urgent } else { &self.bulk }
    }
}

pub type Inbox = Lanes<Receiver>;

pub(crate) struct Queue {
    /// `None` once nobody listens.
    frames: Mutex<Option<FairQueue<Party, Frame>>>,
    has_frames: Notify,
}

impl Queue {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { frames: Mutex::new(Some(FairQueue::default())), has_frames: Notify::new() })
    }

    pub fn push(&self, frame: Frame) -> Bell<'_> {
        if let Some(frames) = &mut *lock(&self.frames) {
            frames.push(frame.party, frame.party.cost(frame.bytes.len()), frame);
        }
        Bell(self)
    }

    fn is_empty(&self) -> bool {
        lock(&self.frames).as_ref().is_none_or(FairQueue::is_empty)
    }

    /// A reply counts against its receiver, since a small request can have a large one.
    pub fn charge(&self, party: Party, bytes: usize) {
        if let Some(frames) = &mut *lock(&self.frames) {
            frames.charge(party, party.cost(bytes));
        }
    }
}

/// Wakes the receiver when it is dropped, unless that has taken all the frames by then.
pub(crate) struct Bell<'a>(&'a Queue);

impl Drop for Bell<'_> {
    fn drop(&mut self) {
        if !self.0.is_empty() {
            self.0.has_frames.notify_one();
        }
    }
}

pub struct Receiver(pub(crate) Arc<Queue>);

impl Receiver {
    pub fn try_recv(&self) -> Option<Frame> {
        lock(&self.0.frames).as_mut()?.pop()
    }

    /// A frame that took long to handle counts against its sender.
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
