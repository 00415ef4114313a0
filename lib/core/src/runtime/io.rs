//! All that a protocol knows of the world: an [`Env`], and an outbox in an [`Io`]. The agent fills
//! them from real clocks, disks and sockets, and the simulator from a seed.

use std::collections::BTreeSet;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use crate::{
    Address, Contact, Disk, Entropy, LinkId, Misbehaviour, Observation, OwnWork, Peer, PublicKey,
    Stamp, Store, Time,
};

/// The limit on observations that the driver has yet to take. Further ones are dropped.
const MAX_OBSERVATIONS: usize = 1 << 16;

/// What a ping carries, and its echo brings back.
pub type Token = [u8; 16];

/// One datagram, outside any connection. Whatever listens at the address sends the token back, so
/// an echo says nothing of who is there.
#[derive(Clone, Debug)]
pub struct Ping {
    pub key: PublicKey,
    pub address: Address,
    pub token: Token,
}

/// A protocol's clocks, disk, randomness and timers.
///
/// A protocol has `handle_*` methods, which take one input, and an `advance` method, which does
/// whatever its state and the time now call for. Its driver calls `advance` after every run of
/// inputs, and again by the time that `advance` asked for through [`Env::is_due`].
///
/// \[S1\] The driver holds each message back until every write made before it is durable. Protocols
/// therefore write, then send, and never wait for the disk themselves. Only a group's leader gets
/// ahead of its disk, with proposals and certificates, which promise nothing.
pub struct Env {
    /// The monotonic clock, which every timeout goes by.
    pub now: Time,
    /// The wall clock. Stamps, the collection of tombstones, schedules and the registers' periods
    /// rest on it.
    pub date: Stamp,
    pub disk: Disk,
    pub entropy: Box<dyn Entropy>,
    /// Whether so much waits to be sent that queued reads should wait too.
    pub is_congested: bool,
    /// Whether only the reserve of the disk is left. The driver sets it.
    pub is_disk_full: bool,
    /// When this node was too busy to follow its peers. The driver notes it.
    pub own_work: OwnWork,
    /// The nodes that have said that they are stopping, and have not been back since. The driver sets it.
    pub departed: BTreeSet<PublicKey>,
    /// The pings for the driver to send. They vouch for nothing, and so wait for no sync.
    pub pings: Vec<Ping>,
    /// The nodes that have been [caught](Env::catch), until the membership service takes them.
    pub caught: BTreeSet<PublicKey>,
    wake: Option<Time>,
    observations: Vec<Observation>,
}

impl Env {
    pub fn new(store: Arc<dyn Store>, entropy: Box<dyn Entropy>, now: Time) -> Self {
        let (disk, pings, observations) = (Disk::new(store), Vec::new(), Vec::new());
        let date = Stamp::default();
        Self {
            now,
            date,
            disk,
            entropy,
            is_congested: false,
            is_disk_full: false,
            own_work: OwnWork::default(),
            departed: BTreeSet::new(),
            pings,
            caught: BTreeSet::new(),
            wake: None,
            observations,
        }
    }

    pub fn observe(&mut self, observation: Observation) {
        if self.observations.len() < MAX_OBSERVATIONS {
            self.observations.push(observation);
        }
    }

    /// \[S68\] Observes a lie that `liar` has told over its own connection, and has this node vouch for
    /// that whenever it has a seat. Use it only for what no honest node sends under any Config, on
    /// any release, whatever clients and other nodes have sent to it.
    pub fn catch(&mut self, lie: Misbehaviour, liar: PublicKey) {
        self.observe(Observation::Misbehaviour(lie, liar));
        self.caught.insert(liar);
    }

    pub fn take_observations(&mut self) -> impl Iterator<Item = Observation> + '_ {
        self.observations.drain(..)
    }

    /// Whether `deadline` has come. If not, `advance` runs again when it does.
    pub fn is_due(&mut self, deadline: Time) -> bool {
        if self.now < deadline {
            self.wake_at(deadline);
        }
        self.now >= deadline
    }

    /// A periodic timer: whether `timer` has run out, in which case it starts again. A timer at
    /// [`Time::ZERO`] fires at once.
    pub fn every(&mut self, period: Duration, timer: &mut Time) -> bool {
        let is_due = self.now >= *timer;
        if is_due {
            *timer = self.now + period;
        }
        self.wake_at(*timer);
        is_due
    }

    /// Asks the driver to call `advance` again by `time`.
    pub fn wake_at(&mut self, time: Time) {
        self.wake = Some(self.wake.map_or(time, |wake| wake.min(time)));
    }

    /// The earliest time asked for since the last call.
    pub fn take_wake(&mut self) -> Option<Time> {
        self.wake.take()
    }
}

/// Skips the `advance` of an idle part of a node. The part runs only after an input, or at the time
/// that it last asked for.
pub struct Alarm(Option<Time>);

impl Default for Alarm {
    fn default() -> Self {
        Self(Some(Time::ZERO))
    }
}

impl Alarm {
    /// Notes that the part has had an input, so that its next `advance` runs.
    pub fn ring(&mut self) {
        *self = Self::default();
    }

    pub fn advance<M>(&mut self, io: &mut Io<M>, advance: impl FnOnce(&mut Io<M>)) {
        if self.0.is_some_and(|time| io.is_due(time)) {
            // The wake-up that others have asked for is put aside, to see what this part asks for
            // by itself.
            let others = io.wake.take();
            advance(io);
            self.0 = io.wake;
            others.inspect(|&time| io.wake_at(time));
        }
    }
}

/// Where a message goes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Recipient {
    /// A listed node, at its address in the current Config.
    Member(PublicKey),
    /// A node at a given address, which the current Config may not list.
    Node(PublicKey, Address),
    /// Whoever answers at this address.
    Seed(Address),
    /// The other end of an open connection, as for a reply.
    Link(LinkId),
}

impl From<PublicKey> for Recipient {
    fn from(key: PublicKey) -> Self {
        Self::Member(key)
    }
}

impl From<&Contact> for Recipient {
    fn from(contact: &Contact) -> Self {
        Self::Node(contact.id.key, contact.address.clone())
    }
}

impl From<&Peer> for Recipient {
    fn from(peer: &Peer) -> Self {
        Self::Link(peer.link)
    }
}

#[derive(Clone, Debug)]
pub struct Outgoing<M> {
    pub to: Vec<Recipient>,
    pub message: M,
}

/// An [`Env`], and the messages sent during one call. Any of them may be lost.
pub struct Io<'a, M> {
    env: &'a mut Env,
    outbox: Vec<Outgoing<M>>,
}

impl<'a, M> Io<'a, M> {
    pub fn new(env: &'a mut Env) -> Self {
        Self { env, outbox: Vec::new() }
    }

    pub fn send(&mut self, to: impl Into<Recipient>, message: M) {
        self.broadcast([to], message);
    }

    pub fn broadcast(&mut self, to: impl IntoIterator<Item: Into<Recipient>>, message: M) {
        let to: Vec<_> = to.into_iter().map(Into::into).collect();
        if !to.is_empty() {
            self.outbox.push(Outgoing { to, message });
        }
    }

    /// Runs an inner protocol, whose messages `wrap` turns into ours.
    pub fn nest<N, T>(&mut self, wrap: impl Fn(N) -> M, run: impl FnOnce(&mut Io<N>) -> T) -> T {
        let mut inner = Io::new(self.env);
        let result = run(&mut inner);
        let wrapped = |Outgoing { to, message }| Outgoing { to, message: wrap(message) };
        self.outbox.extend(inner.outbox.into_iter().map(wrapped));
        result
    }

    pub fn into_outbox(self) -> Vec<Outgoing<M>> {
        self.outbox
    }
}

impl<M> Deref for Io<'_, M> {
    type Target = Env;

    fn deref(&self) -> &Env {
        self.env
    }
}

impl<M> DerefMut for Io<'_, M> {
    fn deref_mut(&mut self) -> &mut Env {
        self.env
    }
}
