//! The client's side. Whoever drives this calls it only while holding a lease.
//!
//! \[S21\] Every result rests on a quorum of matching replies, a write's too: with fewer, a read that
//! is not ordered could miss it. A query is first tried in one round, and ordered if the replies
//! differ. What starts together for one group travels together: operations under one signature, and
//! queries to a bare quorum at first.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rota_core::trie::Gap;
use rota_core::{
    Author, Config, Digest, Entropy, Epoch, Group, GroupId, Latency, Panel, Panels, PublicKey,
    Quorums, Refusal, Time, Verified, codec,
};

use crate::Io;
use crate::message::{GroupMessage, Message};
use crate::request::{
    self, Action, Bundle, Command, InvalidCall, Outcome, Reply, Request, RequestId, in_batches,
    item_key,
};

const BUNDLE_BYTES: usize = 256 << 10;
/// An operation needs a recent sequence number of its item. One older than this is asked for anew.
const SEQUENCE_LIFE: Duration = Duration::from_millis(500);
/// A bundle costs every replica a signature's check. So until something is answered, the next waits
/// for this part of a round, and takes all that has started meanwhile.
const GATHER_PART: u32 = 8;
const MAX_GATHER: Duration = Duration::from_millis(10);
const MAX_SEQUENCES: usize = 4096;
/// A replica keeps a waiting query for longer than this.
const MAX_RESEND: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Execute,
    Query,
    /// Its reply is a [`Snapshot`](crate::backup::Snapshot) of the item's whole group.
    Snapshot,
}

#[derive(Clone, Debug)]
pub struct Call {
    service: String,
    item: String,
    kind: Kind,
    body: Bytes,
}

impl Call {
    /// An admin's call on whatever item has this key.
    pub fn by_key(key: Digest, kind: Kind, body: Bytes) -> Self {
        Self { service: request::ADMINISTRATION.into(), item: key.to_string(), kind, body }
    }

    pub fn bytes(&self) -> usize {
        self.body.len()
    }

    pub fn new(service: &str, item: &str, kind: Kind, body: Bytes) -> Result<Self, InvalidCall> {
        request::check(service, item, &body).map(|()| Self {
            service: service.into(),
            item: item.into(),
            kind,
            body,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Response {
    pub reply: Bytes,
    /// One that the item has reached.
    pub sequence: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    Refused(Refusal),
    /// By the service, which changed nothing.
    Rejected(String),
    OutcomeUnknown,
    /// The item is half restored, and nothing was changed.
    Restoring,
}

#[derive(Clone, Copy, PartialEq)]
enum Step {
    AskingSequence,
    /// Reading from a bare quorum.
    Glancing,
    Reading,
    OrderingRead,
    Snapshotting,
    /// `seen` never changes, or a repeat could run again.
    Executing {
        seen: u64,
    },
}

/// What travels together. Reads and writes go apart, since a bundle is refused as a whole.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Route {
    ToAQuorum,
    ToAll,
    Ordered(Kind),
}

impl Route {
    fn members(self, panel: &Panel) -> &[PublicKey] {
        panel.quorum.as_ref().filter(|_| self == Self::ToAQuorum).unwrap_or(&panel.everyone)
    }
}

struct Operation {
    call: Call,
    key: Digest,
    step: Step,
    /// Replies count within one group.
    panel: Option<Arc<Panel>>,
    /// Each member's latest.
    replies: Vec<(PublicKey, Reply)>,
    sent: Time,
    /// When a glance had enough replies to include an honest one.
    witnessed: Time,
    sends: u32,
    next_send: Time,
    /// How often it has been sent to be executed.
    writes: u32,
}

pub struct Client {
    author: Author,
    session: [u8; 12],
    bundles: u64,
    next_bundle: Time,
    operations: BTreeMap<u64, Box<Operation>>,
    /// Calls that are to be sent at once.
    urgent: Vec<u64>,
    /// No other call is due before this time, or under this epoch.
    quiet: Option<(Time, Epoch)>,
    sequences: BTreeMap<Digest, (u64, Time)>,
    latency: Latency,
    panels: Panels,
}

impl Client {
    pub fn new(author: Author, entropy: &mut dyn Entropy) -> Self {
        let (operations, urgent, sequences, latency, panels) = Default::default();
        Self {
            author,
            session: entropy.array(),
            bundles: 0,
            next_bundle: Time::ZERO,
            operations,
            urgent,
            quiet: None,
            sequences,
            latency,
            panels,
        }
    }

    pub fn start(&mut self, id: u64, call: Call, now: Time) {
        let key = item_key(&call.service, &call.item);
        let step = match (call.kind, self.sequences.get(&key)) {
            (Kind::Query, _) => Step::Glancing,
            (Kind::Snapshot, _) => Step::Snapshotting,
            (Kind::Execute, Some(&(seen, heard))) if now < heard + SEQUENCE_LIFE => {
                Step::Executing { seen }
            }
            (Kind::Execute, _) => Step::AskingSequence,
        };
        let (replies, next_send) = (Vec::new(), Time::ZERO);
        let operation = Operation {
            call,
            key,
            step,
            panel: None,
            replies,
            sent: now,
            witnessed: now,
            sends: 0,
            next_send,
            writes: 0,
        };
        self.operations.insert(id, Box::new(operation));
        self.urgent.push(id);
    }

    /// Whether the call may have changed something.
    pub fn cancel(&mut self, id: u64) -> bool {
        self.operations.remove(&id).is_some_and(|operation| operation.writes > 0)
    }

    /// Returns a part of the Config that a call waits for.
    pub fn advance(&mut self, config: &Config, io: &mut Io) -> Option<Gap> {
        let mut gap = None;
        let mut calls = std::mem::take(&mut self.urgent);
        let is_busy = calls.len() > 1;
        self.panels.begin_turn(io.now);
        let mut quiet = self
            .quiet
            .filter(|&(until, epoch)| io.now < until && epoch == config.epoch())
            .map(|(until, _)| until);
        if quiet.is_none() {
            calls = self.operations.keys().copied().collect();
        }
        let mut due: BTreeMap<(GroupId, Route), (Arc<Panel>, Vec<Request>)> = BTreeMap::new();
        for id in calls {
            let Some(operation) = self.operations.get_mut(&id) else { continue };
            let missing = config.gap_at(operation.key);
            if missing.is_some()
                || matches!(operation.route(), Route::Ordered(_))
                    && operation.panel.is_none()
                    && !io.is_due(self.next_bundle)
            {
                gap = gap.or(missing);
                self.urgent.push(id);
                continue;
            }
            if let Some(panel) = self.panels.of(operation.key, config)
                && operation.take_turn(&panel, is_busy, &mut self.panels, &self.latency, io.now)
            {
                let (_, requests) =
                    due.entry((panel.group.id, operation.route())).or_insert((panel, Vec::new()));
                requests.push(operation.request(self.session, id));
            }
            quiet = Some(quiet.map_or(operation.next_send, |until| until.min(operation.next_send)));
        }
        self.quiet = quiet.inspect(|&until| io.wake_at(until)).map(|until| (until, config.epoch()));
        for ((group, route), (panel, requests)) in due {
            for requests in in_batches(requests, BUNDLE_BYTES, Request::bytes) {
                let body = if let Route::Ordered(_) = route {
                    // A resend does not put off the calls that are gathering.
                    if io.now >= self.next_bundle {
                        self.next_bundle =
                            io.now + MAX_GATHER.min(self.latency.typical() / GATHER_PART);
                    }
                    self.bundle(group, requests)
                } else {
                    GroupMessage::Read(requests)
                };
                io.broadcast(route.members(&panel).iter().copied(), Message { group, body });
            }
        }
        gap
    }

    fn bundle(&mut self, group: GroupId, requests: Vec<Request>) -> GroupMessage {
        self.bundles += 1;
        let Author { cluster, key, credential } = &self.author;
        let bundle =
            Bundle { group, credential: credential.clone(), serial: self.bundles, requests };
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
        let (GroupMessage::Replies(replies), Some(group)) =
            (message.body, config.group(message.group))
        else {
            return Vec::new();
        };
        replies.into_iter().filter_map(|reply| self.take(&group, from, reply, now)).collect()
    }

    fn take(
        &mut self,
        group: &Group,
        from: PublicKey,
        reply: Reply,
        now: Time,
    ) -> Option<(u64, Result<Response, Failure>)> {
        let id = reply.id.number / 2;
        let operation = self.operations.get_mut(&id)?;
        let panel = operation.panel.as_ref()?;
        if reply.id != operation.request_id(self.session, id)
            || panel.group.id != group.id
            || !operation.route().members(panel).contains(&from)
        {
            return None;
        }
        let before = operation.replies.len();
        operation.replies.retain(|(member, _)| *member != from);
        operation.replies.push((from, reply));
        if operation.step == Step::Glancing && operation.replies.len() > before {
            match operation.replies.len() {
                replies if replies == group.quorums().witnesses() => operation.witnessed = now,
                replies if replies == group.quorums().quorum() => {
                    self.panels.note_last(from, operation.sent, operation.witnessed, now)
                }
                _ => {}
            }
        }
        let Some((reply, sequence)) = operation.agreed(group.quorums()) else {
            if operation.step == Step::Reading {
                operation.hurry_ordering(group.quorums(), &self.latency, now);
                self.urgent.push(id);
            } else if operation.step == Step::Glancing
                && operation.replies.len() >= group.quorums().quorum()
            {
                let answers = operation
                    .replies
                    .iter()
                    .map(|(member, reply)| (*member, (reply.stamp, &reply.outcome)));
                self.panels.suspect_dissenters(&answers.collect::<Vec<_>>(), now);
                (operation.step, operation.panel) = (Step::Reading, None);
                self.urgent.push(id);
            }
            return None;
        };
        if !matches!(operation.step, Step::Reading | Step::Glancing) {
            self.latency.observe(now - operation.sent);
            self.next_bundle = Time::ZERO;
        }
        // A snapshot is of a whole group, and bears no item's number.
        if matches!(reply.outcome, Outcome::Done(_) | Outcome::Restoring)
            && operation.step != Step::Snapshotting
        {
            if self.sequences.len() >= MAX_SEQUENCES {
                self.sequences.pop_first();
            }
            self.sequences.insert(operation.key, (sequence, now));
        }
        let next = match (reply.outcome, operation.step) {
            (Outcome::Done(_), Step::AskingSequence) => Ok(Step::Executing { seen: sequence }),
            (Outcome::NotYet, Step::OrderingRead) => Ok(Step::Reading),
            (Outcome::NotYet, step) => Ok(step),
            (Outcome::Done(reply), _) => Err(Ok(Response { reply, sequence })),
            (Outcome::Restoring, _) => Err(Err(Failure::Restoring)),
            (Outcome::Rejected(message), _) => Err(Err(Failure::Rejected(message))),
            // A copy that was sent earlier may have run before the credential lapsed.
            (Outcome::Refused(reason), _)
                if operation.writes <= 1
                    || matches!(reason, Refusal::LacksRole(_) | Refusal::OverQuota) =>
            {
                Err(Err(Failure::Refused(reason)))
            }
            (Outcome::Refused(_) | Outcome::Unknown, _) => Err(Err(Failure::OutcomeUnknown)),
        };
        match next {
            Ok(step) => {
                (operation.step, operation.panel) = (step, None);
                self.urgent.push(id);
                None
            }
            Err(result) => self.operations.remove(&id).map(|_| (id, result)),
        }
    }
}

impl Operation {
    fn route(&self) -> Route {
        match self.step {
            Step::Glancing => Route::ToAQuorum,
            Step::AskingSequence | Step::Reading => Route::ToAll,
            _ => Route::Ordered(self.call.kind),
        }
    }

    /// The question for the sequence number has an id of its own, so its replies count for no other.
    fn request_id(&self, session: [u8; 12], call: u64) -> RequestId {
        RequestId { session, number: 2 * call + u64::from(self.step == Step::AskingSequence) }
    }

    fn request(&self, session: [u8; 12], call: u64) -> Request {
        let Call { service, item, body, .. } = self.call.clone();
        let action = match self.step {
            Step::AskingSequence => Action::Sequence,
            Step::Snapshotting => Action::Snapshot,
            Step::Glancing | Step::Reading | Step::OrderingRead => Action::Query(body),
            Step::Executing { seen } => Action::Execute { seen, operation: body },
        };
        Request { id: self.request_id(session, call), service, item, action }
    }

    /// Whether it is time to send it.
    fn take_turn(
        &mut self,
        panel: &Arc<Panel>,
        is_busy: bool,
        panels: &mut Panels,
        latency: &Latency,
        now: Time,
    ) -> bool {
        let asked = self.panel.as_ref().filter(|asked| asked.group.id == panel.group.id);
        match (asked, self.step) {
            (None, step) => {
                if step == Step::Glancing && !(is_busy && panel.quorum.is_some()) {
                    self.step = Step::Reading;
                }
                (self.replies, self.sent, self.sends) = (Vec::new(), now, 0);
            }
            _ if now < self.next_send => return false,
            (Some(asked), Step::Glancing) => {
                // If none has answered, the query may be waiting for its item.
                let is_silent = |key: &&PublicKey| {
                    !self.replies.is_empty()
                        && self.replies.iter().all(|(member, _)| member != *key)
                };
                panels.suspect(asked.quorum.iter().flatten().filter(is_silent).copied(), now);
                (self.step, self.sends) = (Step::Reading, 0);
            }
            (_, Step::Reading) if !self.replies.is_empty() => {
                (self.step, self.sent, self.sends) = (Step::OrderingRead, now, 0);
            }
            _ => {}
        }
        self.sends += 1;
        let wait =
            if self.step == Step::Glancing { latency.hedge() } else { latency.resend(self.sends) };
        self.next_send = now + wait.min(MAX_RESEND);
        self.writes += u32::from(matches!(self.step, Step::Executing { .. }));
        self.panel = Some(panel.clone());
        true
    }

    /// Some replicas have answered a read. The rest get a moment, or none if they cannot help.
    fn hurry_ordering(&mut self, quorums: Quorums, latency: &Latency, now: Time) {
        let most =
            self.replies.iter().map(|(_, reply)| self.matching(reply).count()).max().unwrap_or(0);
        let deadline = match self.replies.len() {
            replies if most + (quorums.size() - replies) < quorums.quorum() => now,
            replies if replies >= quorums.quorum() => now + latency.typical(),
            _ => now + latency.resend(1),
        };
        self.next_send = self.next_send.min(deadline);
    }

    fn matching<'a>(&'a self, to: &'a Reply) -> impl Iterator<Item = &'a Reply> {
        self.replies
            .iter()
            .map(|(_, reply)| reply)
            .filter(move |reply| reply.stamp == to.stamp && reply.outcome == to.outcome)
    }

    /// The latest reply, if enough match it, and a sequence number that lies between two honest ones.
    fn agreed(&self, quorums: Quorums) -> Option<(Reply, u64)> {
        let (_, reply) = self.replies.last()?;
        let needed = if matches!(reply.outcome, Outcome::Refused(_)) {
            quorums.witnesses()
        } else {
            quorums.quorum()
        };
        if self.replies.len() < needed {
            return None;
        }
        let mut sequences: Vec<_> = self.matching(reply).map(|reply| reply.sequence).collect();
        sequences.sort_unstable();
        (sequences.len() >= needed)
            .then(|| (reply.clone(), sequences[sequences.len() - quorums.witnesses()]))
    }
}
