//! What clients ask, and what a group orders.

use std::time::Duration;

use bytes::Bytes;
use compact_str::CompactString;
use rota_core::{
    Access, Certificate, ClusterVersion, Digest, Group, GroupId, Need, PublicKey, Refusal, Role,
    Scopes, Signed, Standing, Statement, codec,
};
use rota_hotstuff::Height;
use serde::{Deserialize, Serialize};

/// The size of the largest operation or query.
pub const MAX_OPERATION_BYTES: usize = 3 << 19;
/// The length of the longest name of a service or an item.
pub const MAX_NAME_BYTES: usize = 256;
pub(crate) const MAX_REPLY_BYTES: usize = 6 << 20;
/// The most requests in one bundle, or in one message of reads.
pub(crate) const MAX_REQUESTS: usize = 1024;
/// \[S48\] Set in an operation's `seen` if its client has not heard from the item lately.
pub(crate) const MAY_BE_STALE: u64 = 1 << 63;

/// More signed commands than fit in a block.
pub(crate) const MAX_COMMANDS: usize = 32768;

/// The service that backs items up and restores them. No group knows its items' names, so this one
/// calls any item by its key, in hexadecimal.
pub(crate) const ADMINISTRATION: &str = "rota.admin";

/// An item's key, which decides where on the ring the item lives.
pub fn item_key(service: &str, item: &str) -> Digest {
    let named = (service == ADMINISTRATION).then(|| item.parse().ok()).flatten();
    named.unwrap_or_else(|| Digest::of("rota item", &(service, item)))
}

/// Names an item: one instance of a service, with a state of its own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ItemName {
    pub service: CompactString,
    pub item: CompactString,
}

impl ItemName {
    pub fn new(service: &str, item: &str) -> Self {
        Self { service: service.into(), item: item.into() }
    }

    pub fn key(&self) -> Digest {
        item_key(&self.service, &self.item)
    }
}

/// Tells a request from all others of its client, for at-most-once execution. The session is random, so processes
/// that share a credential need not coordinate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RequestId {
    pub session: [u8; 12],
    pub number: u64,
}

/// One call on one item, as PBFT's request. Its [`Bundle`] is signed for it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub id: RequestId,
    pub name: ItemName,
    pub action: Action,
}

/// What a request asks for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Action {
    /// Asks only for what every reply carries: the item's sequence number.
    Sequence,
    Query(Bytes),
    /// `seen` is a sequence number that the item had before the request was made. From version 2 on its top bit
    /// may be set, to say that the number may be far behind.
    Execute {
        seen: u64,
        #[serde(deserialize_with = "codec::shared")]
        operation: Bytes,
    },
    /// Has the whole group take a checkpoint after this block, and keep it for a backup.
    Snapshot,
    /// The same, for a client that can read the trees of versions up to `readable`, and not only of the first.
    /// It runs only if the group has taken just `taken` such snapshots, and so at most once. Otherwise the
    /// reply is [`Outcome::NotYet`], with the right number for its sequence number.
    SnapshotUpTo {
        readable: ClusterVersion,
        taken: u64,
    },
}

impl Action {
    /// If the action asks for a snapshot, the highest version whose trees its client can read.
    pub(crate) fn snapshot(&self) -> Option<ClusterVersion> {
        match *self {
            Self::Snapshot => Some(ClusterVersion::V1),
            Self::SnapshotUpTo { readable, .. } => Some(readable),
            Self::Sequence | Self::Query(_) | Self::Execute { .. } => None,
        }
    }

    /// The lowest cluster version whose binaries can decode it.
    fn version(&self) -> ClusterVersion {
        match self {
            Self::Sequence | Self::Query(_) | Self::Execute { .. } | Self::Snapshot => {
                ClusterVersion::V1
            }
            Self::SnapshotUpTo { .. } => ClusterVersion::V2,
        }
    }
}

/// Why a call is not even sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidCall {
    #[error(
        "the name of a service, an item or a keyspace must have from 1 to {MAX_NAME_BYTES} bytes"
    )]
    Name,
    #[error(
        "the request is too large: the limit is 1.5 MiB ({MAX_OPERATION_BYTES} bytes) for \
         its keys, its values and a few bytes of framing"
    )]
    TooLarge,
}

pub(crate) fn check(service: &str, item: &str, body: &[u8]) -> Result<(), InvalidCall> {
    if ![service, item].iter().all(|name| (1..=MAX_NAME_BYTES).contains(&name.len())) {
        return Err(InvalidCall::Name);
    }
    (body.len() <= MAX_OPERATION_BYTES).then_some(()).ok_or(InvalidCall::TooLarge)
}

impl Request {
    pub fn key(&self) -> Digest {
        self.name.key()
    }

    fn body(&self) -> &[u8] {
        match &self.action {
            Action::Sequence | Action::Snapshot | Action::SnapshotUpTo { .. } => &[],
            Action::Query(body) | Action::Execute { operation: body, .. } => body,
        }
    }

    /// The role that a client needs to have the request ordered.
    pub(crate) fn role(&self) -> Role {
        match self.action {
            Action::Snapshot | Action::SnapshotUpTo { .. } => Role::Admin,
            _ if self.name.service == ADMINISTRATION => Role::Admin,
            Action::Execute { .. } => Role::Writer,
            Action::Sequence | Action::Query(_) => Role::Reader,
        }
    }

    /// \[S53\] Succeeds if a client with this standing and these scopes may make the request.
    pub(crate) fn permit(
        &self,
        standing: Standing,
        scopes: Option<&Scopes>,
    ) -> Result<(), Refusal> {
        let access = match self.role() {
            // A snapshot shows a whole group, and the administration's service reaches any item.
            Role::Admin => return standing.require(Role::Admin),
            Role::Writer => Access::Write,
            Role::Reader => Access::Read,
        };
        standing.permit(scopes, Need::item(access, &self.name.service, &self.name.item))
    }

    pub(crate) fn refused(&self, reason: Refusal) -> Reply {
        Reply { id: self.id, sequence: 0, stamp: 0, outcome: Outcome::Refused(reason) }
    }

    pub fn is_within_limits(&self) -> bool {
        check(&self.name.service, &self.name.item, self.body()).is_ok()
    }

    /// No less than its encoded size.
    pub fn bytes(&self) -> usize {
        self.name.service.len() + self.name.item.len() + self.body().len() + 64
    }
}

/// One replica's answer to a request. A client waits for a quorum whose stamps and outcomes match.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reply {
    pub id: RequestId,
    /// The item's sequence number at this replica, which need not match.
    pub sequence: u64,
    /// The version of what a query has read. Without it, replicas from before a value and from after it could agree
    /// that the value is absent, and a later read still find it.
    pub stamp: u64,
    pub outcome: Outcome,
}

/// The result of a request, on which replicas must agree.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Done(#[serde(deserialize_with = "codec::shared")] Bytes),
    Rejected(String),
    /// A query waits for its item. An ordered request has not run, and is to be sent again: its block's
    /// budget was spent, or its item was not ready for it.
    NotYet,
    /// The item's memory of calls cannot say whether, or with what reply, the request has run: the request is
    /// older than that memory, its reply was too long to keep, or it names a sequence number still to come.
    Unknown,
    Refused(Refusal),
    /// The item is half restored, and nothing was changed.
    Restoring,
    /// The operation has named a sequence number that is too far behind. It has not run, and never will.
    Stale,
}

impl Outcome {
    /// No less than its encoded size, with the rest of a reply.
    pub fn bytes(&self) -> usize {
        64 + match self {
            Self::Done(reply) => reply.len(),
            Self::Rejected(message) => message.len(),
            _ => 0,
        }
    }
}

/// A group's state after one block. Its members keep it for as long as it is being read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Snapshot {
    pub group: Group,
    /// `None` if there are no items.
    pub root: Option<Digest>,
}

/// One client's requests to one group, under one signature.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Bundle {
    pub group: GroupId,
    pub credential: Certificate,
    /// Makes a repeat differ, so that it is ordered and answered afresh. Its top bit is [`Bundle::TENTATIVE`].
    pub serial: u64,
    #[serde(deserialize_with = "codec::at_most::<MAX_REQUESTS, _, _>")]
    pub requests: Vec<Request>,
}

impl Bundle {
    /// Set in `serial` by a client that takes tentative replies. Release 1's clients count up from 1.
    pub const TENTATIVE: u64 = 1 << 63;

    /// \[S45\] Whether the bundle's client has signed that it compares the blocks that replies come from.
    pub fn asks_for_tentative_replies(&self) -> bool {
        self.serial & Self::TENTATIVE != 0
    }
}

impl Statement for Bundle {
    const PURPOSE: &'static str = "rota bundle";
}

/// At version 1, a replica's statement that a tick has passed on its own clock since each item's showed this time.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ticks {
    pub group: GroupId,
    #[serde(deserialize_with = "codec::at_most::<MAX_REQUESTS, _, _>")]
    pub items: Vec<(Digest, Duration)>,
}

impl Statement for Ticks {
    const PURPOSE: &'static str = "rota ticks";
}

/// A period of an item's clock. A reading counts only in the round that it names. No item has the same round twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Round {
    /// The item's sequence number when the clock was started.
    pub(crate) start: u64,
    pub(crate) number: u64,
}

/// What an item's clock should show, by one replica's timer.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Reading {
    pub item: Digest,
    pub round: Round,
    pub time: Duration,
}

/// One replica's readings of any number of clocks, under one signature.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Readings {
    pub group: GroupId,
    #[serde(deserialize_with = "codec::at_most::<MAX_REQUESTS, _, _>")]
    pub readings: Vec<Reading>,
}

impl Statement for Readings {
    const PURPOSE: &'static str = "rota readings";
}

/// A replica's statement that its group has gone idle, and that a checkpoint after this one would be of use.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Idle {
    pub group: GroupId,
    pub checkpoint: Height,
}

impl Statement for Idle {
    const PURPOSE: &'static str = "rota idle";
}

/// A command for work that no client waits for. A chore needs no signature, since it does nothing unless the state
/// calls for it. Every replica makes the same bytes, so it is ordered once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Chore {
    /// Wakes an item for its next slice. `sequence` is the item's when it asked for that slice.
    Slice { item: Digest, sequence: u64 },
    /// A query waits for an item's clock, which is lagging in this round.
    Rouse { item: Digest, round: Round },
    /// Only makes the log longer, for the reads that wait to learn whether a certified block commits.
    Nothing,
}

/// A block's payload is a list of these, each encoded apart so that its bytes name it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    Bundle(Box<Signed<Bundle>>),
    Ticks(Signed<Ticks>),
    /// The group has ended.
    Seal,
    /// From the next block on, the group executes by the rules of this cluster version.
    Raise(ClusterVersion),
    Readings(Signed<Readings>),
    Chore(Chore),
    Idle(Signed<Idle>),
}

impl Command {
    pub fn id(encoded: &[u8]) -> Digest {
        Digest::of_bytes("rota command", encoded)
    }

    /// The lowest cluster version whose binaries can read it and do what it says.
    pub(crate) fn version(&self) -> ClusterVersion {
        match self {
            Self::Bundle(bundle) => {
                let requests = bundle.body.requests.iter();
                let of_credential = bundle.body.credential.version();
                requests.map(|request| request.action.version()).fold(of_credential, Ord::max)
            }
            Self::Ticks(_) | Self::Seal => ClusterVersion::V1,
            Self::Raise(version) => ClusterVersion::V2.max(*version),
            Self::Readings(_) | Self::Chore(_) | Self::Idle(_) => ClusterVersion::V2,
        }
    }

    /// The client that has signed the command, if it is a bundle.
    pub fn author(&self) -> Option<PublicKey> {
        match self {
            Self::Bundle(bundle) => Some(bundle.signer),
            _ => None,
        }
    }

    /// The command's requests, if it is a bundle.
    pub(crate) fn requests(&self) -> &[Request] {
        match self {
            Self::Bundle(bundle) => &bundle.body.requests,
            _ => &[],
        }
    }

    /// About how much work the command is to execute, in requests. Only its service can `weigh` a request.
    pub(crate) fn weight_by(&self, weigh: impl Fn(&Request) -> usize) -> usize {
        match self {
            Self::Bundle(bundle) => bundle.body.requests.iter().map(weigh).sum::<usize>().max(1),
            Self::Ticks(ticks) => ticks.body.items.len().max(1),
            Self::Readings(signed) => signed.body.readings.len().max(1),
            Self::Chore(Chore::Slice { .. }) => MAX_REQUESTS,
            Self::Seal | Self::Raise(_) | Self::Chore(_) | Self::Idle(_) => 1,
        }
    }

    /// Splits a block's payload into its encoded commands. `None` if the payload is malformed.
    pub fn list(payload: &[u8]) -> Option<Vec<&[u8]>> {
        #[derive(Deserialize)]
        struct List<'a>(
            #[serde(borrow, deserialize_with = "codec::at_most::<MAX_COMMANDS, _, _>")]
            Vec<&'a [u8]>,
        );

        codec::unpack(payload).ok().map(|List(commands)| commands)
    }
}

/// The runs of requests to one item.
pub(crate) fn by_item(requests: &[Request]) -> impl Iterator<Item = &[Request]> {
    requests.chunk_by(|one, next| one.name == next.name)
}

/// Splits `things` into runs of at most `limit` bytes, or of one thing, and of at most `MAX_REQUESTS`.
pub(crate) fn in_batches<T>(
    things: Vec<T>,
    limit: usize,
    size: impl Fn(&T) -> usize,
) -> Vec<Vec<T>> {
    rota_core::in_runs(things, MAX_REQUESTS, limit, size)
}
