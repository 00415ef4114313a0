//! One client: a subscriber to the membership service, and the calls that it has under way.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rota_core::files::ProfileFile;
use rota_core::{
    Author, Certificate, Config, Digest, Entropy, Env, Io, MemberId, MemoryStore, Outgoing, Peer,
    PublicKey, Refusal, Time,
};
use rota_dbft::GroupMessage;
use rota_dbft::backup::{Downloads, Snapshot};
use rota_ms::{Done, Job, Question, Questions, Subscriber};

use crate::roll_call::RollCall;
use crate::{Envelope, Message, Transmit};

/// A call that takes longer may be waiting for a group that no longer exists.
const STALLED: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub enum Call {
    Dbqs(rota_dbqs::Call),
    Dbft(rota_dbft::Call),
    Submit(Box<Certificate>),
    Status,
    RollCall,
    /// Some of a snapshot's nodes, for a [`Walk`](rota_dbft::backup::Walk).
    Download(Snapshot, Vec<Digest>),
}

#[derive(Clone, Debug)]
pub enum Answer {
    /// What a read found. A write finds nothing.
    Value(Option<Bytes>),
    /// What only a backup or a restore finds.
    Found(rota_dbqs::Found),
    Response(rota_dbft::Response),
    Nodes(Vec<Bytes>),
    /// The latest Config that anyone showed, which no lease need vouch for.
    RollCall {
        config: Arc<Config>,
        silent: BTreeSet<PublicKey>,
    },
    /// A Config that was the latest during the call, and whether its successor will differ.
    Status {
        config: Arc<Config>,
        has_changes: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// `had_lease` tells a cluster that could not be reached from a group that did not answer.
    TimedOut { may_have_happened: bool, had_lease: bool },
    /// The client's own credential.
    Refused(Refusal),
    /// The certificate that it submitted.
    BadCertificate(Refusal),
    /// This writer of the object has signed the highest version that the epoch allows.
    Frozen(PublicKey),
    /// By a service, which changed nothing.
    Rejected(String),
    /// The operation may have run, but its item no longer remembers.
    OutcomeUnknown,
    /// The item is half restored, and nothing was changed.
    Restoring,
}

pub struct Client {
    env: Env,
    subscriber: Subscriber,
    questions: Questions,
    dbqs: rota_dbqs::Client,
    dbft: rota_dbft::Client,
    downloads: Downloads,
    roll_calls: BTreeMap<u64, RollCall>,
    next_call: u64,
    /// When each began, and its deadline.
    calls: BTreeMap<u64, (Time, Time)>,
    next_search: Time,
    deadlines: BTreeSet<(Time, u64)>,
    transmits: VecDeque<Transmit>,
    results: VecDeque<(u64, Result<Answer, Failure>)>,
}

impl Client {
    pub fn new(profile: ProfileFile, mut entropy: Box<dyn Entropy>, now: Time) -> Self {
        let ProfileFile { secret_key: key, cluster, credential } = profile;
        let (me, author) = (key.public(), Author { cluster: cluster.id, key, credential });
        Self {
            dbft: rota_dbft::Client::new(author.clone(), &mut *entropy),
            // A client stores nothing.
            env: Env::new(Arc::new(MemoryStore::default()), entropy, now),
            subscriber: Subscriber::new(cluster.id, me, Some(cluster.service_key), cluster.seeds),
            questions: Questions::default(),
            dbqs: rota_dbqs::Client::new(author),
            downloads: Downloads::default(),
            roll_calls: BTreeMap::new(),
            next_call: 0,
            calls: BTreeMap::new(),
            next_search: Time::ZERO,
            deadlines: BTreeSet::new(),
            transmits: VecDeque::new(),
            results: VecDeque::new(),
        }
    }

    /// Returns the id under which [`Client::poll_result`] gives the result.
    pub fn start(&mut self, call: Call, deadline: Time, now: Time) -> u64 {
        self.next_call += 1;
        let id = self.next_call;
        if matches!(call, Call::Status | Call::RollCall) {
            self.subscriber.want_all();
        }
        match call {
            Call::Dbqs(call) => self.dbqs.start(id, call),
            Call::Dbft(call) => self.dbft.start(id, call, now),
            Call::Submit(certificate) => self.questions.ask(id, Question::Submit(certificate)),
            Call::Status => self.questions.ask(id, Question::HasChanges),
            Call::RollCall => drop(self.roll_calls.insert(id, RollCall::default())),
            Call::Download(snapshot, nodes) => self.downloads.start(id, snapshot, nodes),
        }
        self.calls.insert(id, (now, deadline));
        self.deadlines.insert((deadline, id));
        id
    }

    pub fn handle_frame(&mut self, peer: &Peer, frame: &[u8], now: Time) {
        self.env.now = now;
        let Ok(Envelope { epoch, message }) = Envelope::decode(frame) else { return };
        // [S16] A reply counts only if it is taken under a lease.
        let leased = self.subscriber.leased(now).cloned();
        match (message, leased) {
            (Message::Ms(rota_ms::Message::Alive(incarnation)), _) => self
                .roll_calls
                .values_mut()
                .for_each(|call| call.hear(MemberId { key: peer.key, incarnation })),
            (
                Message::Dbft(rota_dbft::Message {
                    body: GroupMessage::Nodes { id, nodes }, ..
                }),
                _,
            ) => {
                if let Some(nodes) = self.downloads.handle(peer.key, id, nodes, now) {
                    self.finish(id, Ok(Answer::Nodes(nodes)));
                }
            }
            (Message::Ms(message), leased) => {
                if let Some(config) = leased {
                    self.take_answer(config, peer, &message);
                }
                self.run_ms(|subscriber, _, io| subscriber.handle(peer, message, io));
            }
            (Message::Dbqs(message), Some(config)) => {
                for (id, outcome) in self.dbqs.handle(&config, peer.key, message, now) {
                    self.finish(id, outcome.map(Answer::from).map_err(Failure::from));
                }
            }
            (Message::Dbft(message), Some(config)) => {
                for (id, outcome) in self.dbft.handle(&config, peer.key, message, now) {
                    self.finish(id, outcome.map(Answer::Response).map_err(Failure::from));
                }
            }
            (Message::Dbqs(_) | Message::Dbft(_), None)
            | (Message::Mark(_) | Message::Fence(_), _) => {}
        }
        self.run_ms(|subscriber, _, io| subscriber.notice(peer, epoch, false, io));
    }

    fn take_answer(&mut self, config: Arc<Config>, peer: &Peer, message: &rota_ms::Message) {
        let Some((id, answer)) = self.questions.handle(&config, peer.key, message) else { return };
        let result = match answer {
            rota_ms::Answer::Accepted => Ok(Answer::Value(None)),
            rota_ms::Answer::HasChanges(has_changes) => Ok(Answer::Status { config, has_changes }),
            rota_ms::Answer::Refused(reason @ Refusal::LacksRole(_)) => {
                Err(Failure::Refused(reason))
            }
            rota_ms::Answer::Refused(reason) => Err(Failure::BadCertificate(reason)),
        };
        self.finish(id, result);
    }

    pub fn handle_done(&mut self, done: Done) {
        self.subscriber.handle_done(done);
    }

    /// Returns when to call it next, unless an input comes first.
    pub fn advance(&mut self, now: Time) -> Option<Time> {
        self.env.now = now;
        self.run_ms(|subscriber, _, io| subscriber.advance(io));
        let leased = self.subscriber.leased(now).cloned();
        if let Some(config) = &leased {
            self.run_ms(|_, questions, io| questions.advance(config, io));
            let mut io = Io::new(&mut self.env);
            let gaps = [
                io.nest(Message::Dbqs, |io| self.dbqs.advance(config, io)),
                io.nest(Message::Dbft, |io| self.dbft.advance(config, io)),
            ];
            io.nest(Message::Dbft, |io| self.downloads.advance(io));
            let sent = io.into_outbox();
            self.transmit(sent, |message| message);
            if let Some(gap) = gaps.into_iter().flatten().next() {
                self.run_ms(|subscriber, _, io| subscriber.want(gap, io));
            }
        }
        self.advance_roll_calls();
        if let Some(&(began, _)) = self.calls.values().next()
            && self.env.is_due(began + STALLED)
            && self.env.every(3 * STALLED, &mut self.next_search)
        {
            self.run_ms(|subscriber, _, io| subscriber.search(io));
        }
        let refusal = self.subscriber.refusal(now);
        while let Some(&(deadline, id)) = self.deadlines.first()
            && (refusal.is_some() || self.env.is_due(deadline))
        {
            let may_have_happened =
                self.dbqs.cancel(id) | self.dbft.cancel(id) | self.questions.cancel(id);
            let timed_out = Failure::TimedOut { may_have_happened, had_lease: leased.is_some() };
            let refused = refusal.filter(|_| !may_have_happened).map(Failure::Refused);
            self.finish(id, Err(refused.unwrap_or(timed_out)));
        }
        self.env.take_wake()
    }

    fn advance_roll_calls(&mut self) {
        let Some(config) = self.subscriber.config().filter(|c| c.is_whole()).cloned() else {
            return;
        };
        let mut io = Io::new(&mut self.env);
        let advance =
            |(&id, call): (&u64, &mut RollCall)| Some((id, call.advance(&config, &mut io)?));
        let over: Vec<_> = self.roll_calls.iter_mut().filter_map(advance).collect();
        let sent = io.into_outbox();
        self.transmit(sent, Message::Ms);
        for (id, silent) in over {
            self.finish(id, Ok(Answer::RollCall { config: config.clone(), silent }));
        }
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.transmits.pop_front()
    }

    pub fn poll_job(&mut self) -> Option<Job> {
        self.subscriber.poll_job()
    }

    pub fn poll_result(&mut self) -> Option<(u64, Result<Answer, Failure>)> {
        self.results.pop_front()
    }

    fn finish(&mut self, id: u64, result: Result<Answer, Failure>) {
        self.downloads.cancel(id);
        self.roll_calls.remove(&id);
        if let Some((_, deadline)) = self.calls.remove(&id) {
            self.deadlines.remove(&(deadline, id));
            self.results.push_back((id, result));
        }
    }

    fn run_ms(
        &mut self,
        step: impl FnOnce(&mut Subscriber, &mut Questions, &mut Io<rota_ms::Message>),
    ) {
        let mut io = Io::new(&mut self.env);
        step(&mut self.subscriber, &mut self.questions, &mut io);
        let sent = io.into_outbox();
        self.transmit(sent, Message::Ms);
    }

    fn transmit<M>(&mut self, sent: Vec<Outgoing<M>>, wrap: fn(M) -> Message) {
        let config = self.subscriber.config().map(Arc::as_ref);
        for Outgoing { to, message } in sent {
            let envelope = Envelope { epoch: self.subscriber.epoch(), message: wrap(message) };
            self.transmits.push_back(Transmit::new(to, &envelope, config));
        }
    }
}

impl From<rota_dbqs::Found> for Answer {
    fn from(found: rota_dbqs::Found) -> Self {
        match found {
            rota_dbqs::Found::Value(value) => Self::Value(value),
            found => Self::Found(found),
        }
    }
}

impl From<rota_dbqs::Failure> for Failure {
    fn from(failure: rota_dbqs::Failure) -> Self {
        match failure {
            rota_dbqs::Failure::Refused(reason) => Self::Refused(reason),
            rota_dbqs::Failure::Frozen(writer) => Self::Frozen(writer),
        }
    }
}

impl From<rota_dbft::Failure> for Failure {
    fn from(failure: rota_dbft::Failure) -> Self {
        match failure {
            rota_dbft::Failure::Refused(reason) => Self::Refused(reason),
            rota_dbft::Failure::Rejected(message) => Self::Rejected(message),
            rota_dbft::Failure::OutcomeUnknown => Self::OutcomeUnknown,
            rota_dbft::Failure::Restoring => Self::Restoring,
        }
    }
}
