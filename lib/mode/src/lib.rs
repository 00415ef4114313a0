//! A *mode* is an optional way of storing, with a protocol of its own, on a group that the Config names.
//! It is off until the authority turns it on. This crate has the [`Mode`] trait, which is all that a node
//! and a client know of one.
//!
//! A mode does no I/O, like every protocol here. Its host gives it messages, the current Config and the time,
//! holds what it sends until its writes are durable, and runs its [`Job`]s on other threads.

use std::fmt::Debug;
use std::sync::Arc;

use rota_core::{
    Author, Caller, Config, DiskScope, Env, Epoch, GroupId, Io, Leased, MemberId, Point, PublicKey,
    SecretKey, Settings, SignedHeader,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// A way of storing: its messages, its calls, and the two state machines that exchange them.
pub trait Mode: Sized + 'static {
    type Message: Clone + Debug + Serialize + DeserializeOwned;
    /// What a program asks of the mode's client.
    type Call;
    type Answer;
    type Failure;
    type Replica: Replica<Self>;
    type Client: Client<Self>;

    /// The part of a node's disk that the replica may use. It can reach no other.
    const DISK: DiskScope;
    /// Whether its messages take the lane that never waits behind data. That is for a protocol that rests on
    /// bounded delays, and whose messages are small.
    const IS_URGENT: bool;
    /// Whether a replica's messages are true only if its disk has lost nothing. A node that has restarted
    /// holds such messages back until its peers have shown that its disk was not rolled back.
    const RESTS_ON_THE_DISK: bool;

    fn is_on(settings: &Settings) -> bool;

    /// The epoch that a receiver must have reached to make sense of `message`. A node keeps a message that
    /// comes earlier until that Config has arrived.
    fn epoch_needed(_message: &Self::Message) -> Epoch {
        Epoch::GENESIS
    }
}

/// \[S1\] A pure computation, such as a pairing, that is too slow for the protocols' thread. The driver
/// runs it elsewhere, and the result goes back to whoever handed it out.
pub type Job<T> = Box<dyn FnOnce() -> T + Send>;

/// A node's part in a mode. Every node has one, which stays idle while the Config gives the node no part.
pub trait Replica<M: Mode>: Send {
    /// What its jobs return.
    type Done: Send + 'static;

    fn new(me: MemberId, key: SecretKey) -> Self;

    /// The node has a new Config. `None` is one of which it is only known that it does not list the node.
    /// `share` is the node's share of the threshold key that the committee keeps for a mode's group, if any.
    fn apply(&mut self, config: Option<&Arc<Config>>, share: Option<&Point>, env: &mut Env);

    /// Handles a message. `caller` is no stranger, but the replica must still check its role.
    fn handle(
        &mut self,
        caller: Caller,
        message: M::Message,
        lease: Option<Leased>,
        io: &mut Io<M::Message>,
    );

    /// Does what is due. The node calls this after each run of inputs, and at any time asked for through `io`.
    fn advance(&mut self, lease: Option<Leased>, io: &mut Io<M::Message>);

    fn poll_job(&mut self) -> Option<Job<Self::Done>> {
        None
    }

    fn handle_done(&mut self, _done: Self::Done, _lease: Option<Leased>, _io: &mut Io<M::Message>) {
    }

    /// The new groups whose data this node has fetched in full. The node reports them to the committee,
    /// which lets a group's predecessor go once enough members hold its data.
    fn held(&self) -> Vec<GroupId>;

    fn progress(&self) -> Progress;
}

/// How far a replica has come in following the Config. The node's health is the worst of its parts'.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// No group of this node's still waits for its handover to end.
    pub has_settled: bool,
    /// The replica has fetched whatever it missed while it was down, or before it joined.
    pub has_caught_up: bool,
    /// The replica has deleted all that it is no longer responsible for.
    pub is_swept: bool,
}

impl Progress {
    /// Of a replica that has nothing left to do.
    pub const DONE: Self = Self { has_settled: true, has_caught_up: true, is_swept: true };

    /// The progress of two parts together.
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        Self {
            has_settled: self.has_settled && other.has_settled,
            has_caught_up: self.has_caught_up && other.has_caught_up,
            is_swept: self.is_swept && other.is_swept,
        }
    }
}

/// A call that has ended, under the id that it was started with.
pub type Ended<M> = (u64, Result<<M as Mode>::Answer, <M as Mode>::Failure>);

/// A client's part in a mode.
///
/// \[S16\] The host calls `handle` and `advance` only under a lease, with the leased Config. It also keeps
/// the calls' deadlines, and fails them if the mode is off.
pub trait Client<M: Mode>: Send {
    /// What its jobs return.
    type Done: Send + 'static;

    fn new(author: Author) -> Self;

    fn start(&mut self, id: u64, call: M::Call);

    /// The ids of the calls under way.
    fn calls(&self) -> impl Iterator<Item = u64>;

    /// Forgets a call, and returns whether it may have changed something.
    fn cancel(&mut self, id: u64) -> bool;

    /// Handles a message from any node. `header` is the leased Config's, with the committee's signature.
    fn handle(
        &mut self,
        header: SignedHeader,
        from: PublicKey,
        message: M::Message,
    ) -> Option<Ended<M>>;

    /// Sends what is due, and returns the calls that time has ended.
    fn advance(&mut self, config: &Config, io: &mut Io<M::Message>) -> Vec<Ended<M>>;

    fn poll_job(&mut self) -> Option<Job<Self::Done>> {
        None
    }

    fn handle_done(&mut self, _done: Self::Done, _env: &Env) -> Option<Ended<M>> {
        None
    }
}
