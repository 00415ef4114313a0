//! The client's side. Whoever drives this calls it only while holding a lease.
//!
//! \[S21\] Every result rests on a quorum of matching replies, a write's too: with fewer, a read that
//! is not ordered could miss it. Only a refusal, which changes nothing, is believed from f+1. A query is first tried in one round, and ordered if the replies
//! differ. What starts together for one group travels together: operations under one signature, and
//! queries to a bare quorum at first. Operations that their service can join also run together, as one `series`.

mod call;
mod digests;
mod operation;
mod sequences;
mod series;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rota_core::trie::Gap;
use rota_core::{
    Author, ClusterVersion, Config, Entropy, Epoch, Group, GroupId, Latency, PublicKey, ReadQuorum,
    ReadQuorums, Refusal, Time, Verified, codec,
};

use self::call::BUNDLE_BYTES;
pub use self::call::{Call, Failure, Kind, Response};
use self::operation::{Heard, Operation, Route, Step};
use self::sequences::Sequences;
use self::series::Joiner;
use crate::Io;
use crate::message::{GroupMessage, Message};
use crate::request::{Bundle, Command, Outcome, Request, RequestId, in_batches};

/// A bundle costs a signature, its check, and packets. So until something is answered, the next waits
/// for this part of a round, and takes all that has started meanwhile.
const GATHER_PART: u32 = 8;
const MAX_GATHER: Duration = Duration::from_millis(10);
/// Large operations wait here while so many bytes of them are under way. More would only queue at the replicas,
/// ahead of other clients' calls.
const WINDOW_BYTES: usize = 6 << 20;
const MIN_LARGE_BYTES: usize = 32 << 10;

/// What travels in one message: the group, the route, and whether tentative replies are asked for.
type Parcel = (GroupId, Route, bool);

/// The client's state machine for all its calls on items: it batches, retransmits, and matches replies.
pub struct Client {
    author: Author,
    /// The highest cluster version whose messages it sends.
    max_version: ClusterVersion,
    session: [u8; 12],
    bundles: u64,
    next_bundle: Time,
    operations: BTreeMap<u64, Box<Operation>>,
    /// Calls that are to be sent at once.
    urgent: Vec<u64>,
    joiner: Joiner,
    /// No other call is due before this time, or under this epoch.
    quiet: Option<(Time, Epoch)>,
    /// `quiet` when the latest wake-up was asked for. A reply may have brought it forward since.
    quiet_as_asked: Option<(Time, Epoch)>,
    sequences: Sequences,
    latency: Latency,
    read_quorums: ReadQuorums,
}

fn is_large(operation: &Operation) -> bool {
    matches!(operation.step, Step::Executing { .. }) && operation.call.bytes() >= MIN_LARGE_BYTES
}

/// The operation whose current request this is, if that was sent to `member` of `group`.
fn asked<'a>(
    operations: &'a mut BTreeMap<u64, Box<Operation>>,
    session: [u8; 12],
    (group, member): (&Group, PublicKey),
    request: RequestId,
) -> Option<&'a mut Operation> {
    let id = request.number / 2;
    let operation = operations.get_mut(&id)?;
    let read_quorum = operation.read_quorum.as_ref()?;
    let is_asked = request == operation.request_id(session, id)
        && read_quorum.group.id == group.id
        && operation.route().members(read_quorum).contains(&member);
    is_asked.then_some(operation)
}

impl Client {
    pub fn new(author: Author, entropy: &mut dyn Entropy) -> Self {
        let (operations, urgent, sequences, latency, read_quorums) = Default::default();
        Self {
            author,
            max_version: ClusterVersion::NEWEST,
            session: entropy.array(),
            bundles: 0,
            next_bundle: Time::ZERO,
            operations,
            urgent,
            joiner: Joiner::default(),
            quiet: None,
            quiet_as_asked: None,
            sequences,
            latency,
            read_quorums,
        }
    }

    /// Has it send nothing of a later cluster version, as the client of an older release does.
    pub fn keep_to(&mut self, version: ClusterVersion) {
        self.max_version = version;
    }

    /// Takes a call under an id that the caller chooses. [`Client::advance`] sends it.
    pub fn start(&mut self, id: u64, call: Call, now: Time) {
        if call.kind == Kind::Query {
            self.read_quorums.note_read(now);
        }
        // A quota might refuse a series, and not each of its operations.
        if call.is_joinable() && self.author.credential.body.limits().quota_bytes.is_none() {
            self.joiner.add(id, call);
        } else {
            self.begin(id, call, now);
        }
    }

    fn begin(&mut self, id: u64, call: Call, now: Time) {
        let step = match call.kind {
            Kind::Query => Step::ReadingQuorum,
            Kind::Snapshot(_) => Step::Snapshotting { taken: 0 },
            Kind::Execute => {
                let seen = self.sequences.seen(call.key, now);
                seen.map_or(Step::AskingSequence, |seen| Step::Executing { seen })
            }
        };
        self.operations.insert(id, Box::new(Operation::new(call, step, now)));
        self.urgent.push(id);
    }

    /// Whether [`Client::advance`] may have anything to do before the time that it has asked for.
    pub fn has_urgent_calls(&self) -> bool {
        !self.urgent.is_empty() || self.joiner.is_waiting() || self.quiet != self.quiet_as_asked
    }

    /// Gives a call up. Returns whether it may have changed something.
    pub fn cancel(&mut self, id: u64) -> bool {
        let (id, is_wanted) = self.joiner.cancel(id).unwrap_or((id, false));
        let may_have_run = self.operations.get(&id).is_some_and(|operation| operation.writes > 0);
        // A series that has not been sent must not be, with an operation whose caller hears that it has not run.
        if !is_wanted || !may_have_run {
            self.operations.remove(&id);
            self.joiner.dissolve(id);
        }
        may_have_run
    }

    /// Sends what is due. Returns a part of the Config that a call waits for.
    pub fn advance(&mut self, config: &Config, io: &mut Io) -> Option<Gap> {
        let version = config.version().min(self.max_version);
        if self.joiner.is_waiting() && io.is_due(self.next_bundle) {
            for (id, call) in self.joiner.join(version) {
                self.begin(id, call, io.now);
            }
        }
        let mut gap = None;
        let mut calls = std::mem::take(&mut self.urgent);
        let is_busy = calls.len() > 1 || self.read_quorums.is_streaming();
        self.read_quorums.begin_turn(io.now);
        let mut quiet = self
            .quiet
            .filter(|&(until, epoch)| io.now < until && epoch == config.epoch())
            .map(|(until, _)| until);
        if quiet.is_none() {
            calls = self.operations.keys().copied().collect();
        }
        let mut due: BTreeMap<Parcel, (Arc<ReadQuorum>, Vec<Request>)> = BTreeMap::new();
        let mut under_way = None;
        for id in calls {
            if self.operations.get(&id).is_some_and(|operation| is_large(operation)) {
                under_way.get_or_insert_with(|| self.large_bytes_under_way());
            }
            let Some(operation) = self.operations.get_mut(&id) else { continue };
            let mut window = under_way.as_mut().filter(|_| is_large(operation));
            let missing = config.gap_at(operation.call.key);
            if missing.is_some()
                || matches!(operation.route(), Route::Ordered(_))
                    && operation.read_quorum.is_none()
                    && !io.is_due(self.next_bundle.max(operation.paused_until))
                || operation.writes == 0 && window.as_deref().is_some_and(|&it| it >= WINDOW_BYTES)
            {
                gap = gap.or(missing);
                self.urgent.push(id);
                continue;
            }
            if let Some(read_quorum) = self.read_quorums.of(operation.call.key, config)
                && operation.take_turn(
                    &read_quorum,
                    is_busy,
                    &mut self.read_quorums,
                    &self.latency,
                    io.now,
                )
            {
                let is_tentative =
                    version > ClusterVersion::V1 && operation.takes_tentative_replies();
                let (read_quorum, requests) = due
                    .entry((read_quorum.group.id, operation.route(), is_tentative))
                    .or_insert((read_quorum, Vec::new()));
                operation.digests.sender = operation.route().sender(read_quorum, version);
                requests.push(operation.request(self.session, id));
                if let Some(bytes) = window.take() {
                    *bytes += if operation.writes == 1 { operation.call.bytes() } else { 0 };
                    operation.allow_for(*bytes);
                }
            }
            quiet = Some(quiet.map_or(operation.next_send, |until| until.min(operation.next_send)));
        }
        self.quiet = quiet.inspect(|&until| io.wake_at(until)).map(|until| (until, config.epoch()));
        self.quiet_as_asked = self.quiet;
        for ((group, route, is_tentative), (read_quorum, requests)) in due {
            for requests in in_batches(requests, BUNDLE_BYTES, Request::bytes) {
                if let Some(sender) = route.sender(&read_quorum, version) {
                    let others = route.members(&read_quorum).iter().filter(|&&it| it != sender);
                    io.send(sender, Message { group, body: GroupMessage::Read(requests.clone()) });
                    let body = GroupMessage::DigestRead(requests);
                    io.broadcast(others.copied(), Message { group, body });
                    continue;
                }
                let body = if let Route::Ordered(_) = route {
                    // A resend does not put off the calls that are gathering.
                    if io.now >= self.next_bundle {
                        self.next_bundle =
                            io.now + MAX_GATHER.min(self.latency.typical() / GATHER_PART);
                    }
                    self.bundle(group, requests, is_tentative)
                } else {
                    GroupMessage::Read(requests)
                };
                io.broadcast(route.members(&read_quorum).iter().copied(), Message { group, body });
            }
        }
        gap
    }

    fn large_bytes_under_way(&self) -> usize {
        let sent = self.operations.values().filter(|it| is_large(it) && it.writes > 0);
        sent.map(|operation| operation.call.bytes()).sum()
    }

    fn bundle(
        &mut self,
        group: GroupId,
        requests: Vec<Request>,
        is_tentative: bool,
    ) -> GroupMessage {
        self.bundles += 1;
        let serial = self.bundles | if is_tentative { Bundle::TENTATIVE } else { 0 };
        let Author { cluster, key, credential } = &self.author;
        let bundle = Bundle { group, credential: credential.clone(), serial, requests };
        GroupMessage::Order(codec::pack(&Command::Bundle(Box::new(
            Verified::sign(key, *cluster, bundle).into_signed(),
        ))))
    }

    /// Returns the calls that `message` completes.
    pub fn handle(
        &mut self,
        config: &Config,
        from: PublicKey,
        message: Message,
        now: Time,
    ) -> Vec<(u64, Result<Response, Failure>)> {
        // [S16] The lease vouches for no group that its Config has ended.
        let Some(group) = config.group(message.group) else { return Vec::new() };
        let (block, replies) = match message.body {
            GroupMessage::Replies(replies) => (None, replies),
            GroupMessage::BlockReplies { block, replies } => (Some(block), replies),
            GroupMessage::Working(requests) => {
                for request in requests {
                    if let Some(operation) =
                        asked(&mut self.operations, self.session, (&group, from), request)
                    {
                        operation.hear_working(from, group.quorums(), now);
                    }
                }
                return Vec::new();
            }
            GroupMessage::Digests(digests) => {
                let mut results = Vec::new();
                for digest in digests {
                    let asked =
                        asked(&mut self.operations, self.session, (&group, from), digest.id);
                    if let Some(operation) = asked.filter(|it| it.digests.sender.is_some()) {
                        operation.digests.hear(from, digest, group.quorums(), now);
                        self.expand_digests(&group, from, digest.id, now, &mut results);
                    }
                }
                return results;
            }
            _ => return Vec::new(),
        };
        let mut results = Vec::new();
        for reply in replies {
            let request = reply.id;
            if let Some((id, result)) = self.take(&group, Heard { from, block, reply }, now) {
                self.joiner.share(id, result, &mut results);
            } else {
                self.expand_digests(&group, from, request, now, &mut results);
            }
        }
        results
    }

    /// Follows a reply or a digest from a member: counts the digests of `request` whose bytes are now here.
    fn expand_digests(
        &mut self,
        group: &Group,
        from: PublicKey,
        request: RequestId,
        now: Time,
        results: &mut Vec<(u64, Result<Response, Failure>)>,
    ) {
        let operation = asked(&mut self.operations, self.session, (group, from), request);
        let Some(operation) = operation.filter(|it| it.digests.are_waiting()) else { return };
        let due = operation.next_send;
        let replies =
            operation.expand_digests(group.quorums(), &mut self.read_quorums, &self.latency, now);
        if operation.next_send < due {
            self.quiet = self.quiet.map(|(until, epoch)| (until.min(operation.next_send), epoch));
        }
        for heard in replies {
            results.extend(self.take(group, heard, now));
        }
    }

    /// Counts one member's reply. Returns the call's result if a quorum now agrees on a final one.
    fn take(
        &mut self,
        group: &Group,
        heard: Heard,
        now: Time,
    ) -> Option<(u64, Result<Response, Failure>)> {
        let (request, names_block) = (heard.reply.id, heard.block.is_some());
        let id = request.number / 2;
        let operation = asked(&mut self.operations, self.session, (group, heard.from), request)?;
        operation.hear(heard, group.quorums(), &mut self.read_quorums, now);
        let Some((reply, sequence)) = operation.agreed(group.quorums()) else {
            if operation.handle_discord(group.quorums(), &mut self.read_quorums, &self.latency, now)
            {
                self.urgent.push(id);
            }
            return None;
        };
        if !matches!(operation.step, Step::Reading | Step::ReadingQuorum) {
            self.latency.observe(now - operation.sent);
            self.next_bundle = Time::ZERO;
        }
        // A snapshot is of a whole group, and bears no item's number.
        if matches!(reply.outcome, Outcome::Done(_) | Outcome::Restoring | Outcome::Stale)
            && !matches!(operation.step, Step::Snapshotting { .. })
        {
            self.sequences.note(operation.call.key, sequence, names_block, now);
        }
        let next = match (reply.outcome, operation.step) {
            (Outcome::Done(_), Step::AskingSequence) => Ok(Step::Executing { seen: sequence }),
            // [S48] The attempt has not run and never will, so the operation is as good as new.
            (Outcome::Stale, step) if step.may_be_stale() => {
                operation.writes = 0;
                Ok(Step::Executing { seen: sequence })
            }
            (Outcome::NotYet, Step::OrderingRead) => Ok(Step::Reading),
            (Outcome::NotYet, Step::Snapshotting { .. }) => {
                Ok(Step::Snapshotting { taken: sequence })
            }
            (Outcome::NotYet, step) => {
                operation.defer(now);
                Ok(step)
            }
            (Outcome::Done(reply), _) => Err(Ok(Response { reply, sequence })),
            (Outcome::Restoring, _) => Err(Err(Failure::Restoring)),
            (Outcome::Rejected(message), _) => Err(Err(Failure::Rejected(message))),
            // A copy that was sent earlier may have run before the credential lapsed.
            (Outcome::Refused(reason), _)
                if operation.writes <= 1
                    || matches!(
                        reason,
                        Refusal::LacksRole(_)
                            | Refusal::OutOfScope
                            | Refusal::OverQuota
                            | Refusal::DiskFull
                    ) =>
            {
                Err(Err(Failure::Refused(reason)))
            }
            (Outcome::Refused(_) | Outcome::Unknown | Outcome::Stale, _) => {
                Err(Err(Failure::OutcomeUnknown))
            }
        };
        match next {
            Ok(step) => {
                (operation.step, operation.read_quorum) = (step, None);
                self.urgent.push(id);
                None
            }
            Err(result) => self.operations.remove(&id).map(|_| (id, result)),
        }
    }
}
