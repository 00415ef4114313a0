//! One client: a subscriber to the membership service, and the calls that it has under way.

mod consulting;
mod inquiries;
mod membership;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rota_core::files::ProfileFile;
use rota_core::{
    Address, Author, ClusterVersion, Config, Entropy, Env, Io, MemoryStore, Outgoing, Peer,
    Refusal, Stamp, Time,
};
use rota_dbft::GroupMessage;
use rota_dbft::backup::Downloads;
use rota_ms::{AdminRequest, ConfigMessage, Inquiry, Question, Questions, Subscriber};

use self::membership::MembershipCalls;
pub use self::membership::key_of_name;
use crate::job::{Done, Job, Outcome};
use crate::relay::{RelayMessage, Route};
use crate::roll_call::RollCall;
use crate::{Answer, Call, Envelope, Failure, Message, Transmit, modes, wire};

/// A call that takes longer may be waiting for a group that no longer exists.
const STALLED: Duration = Duration::from_secs(1);

pub struct Client {
    env: Env,
    author: Author,
    route: Option<Route>,
    subscriber: Subscriber,
    questions: Questions,
    membership: MembershipCalls,
    dbqs: rota_dbqs::Client,
    dbft: rota_dbft::Client,
    modes: modes::Clients,
    downloads: Downloads,
    roll_calls: BTreeMap<u64, RollCall>,
    inquiries: BTreeMap<u64, Inquiry>,
    /// The tables whose policies calls wait for.
    policies: BTreeMap<u64, String>,
    next_call: u64,
    /// When each began, and its deadline.
    calls: BTreeMap<u64, (Time, Time)>,
    next_search: Time,
    /// Whether any input but a state machine's reply has come since the last [`Client::advance`].
    has_news: bool,
    deadlines: BTreeSet<(Time, u64)>,
    transmits: VecDeque<Transmit>,
    results: VecDeque<(u64, Result<Answer, Failure>)>,
}

impl Client {
    /// With `proxies`, it connects to one node at a time.
    pub fn new(
        profile: ProfileFile,
        proxies: Vec<Address>,
        entropy: Box<dyn Entropy>,
        now: Time,
    ) -> Self {
        let ProfileFile { secret_key: key, cluster, credential } = profile;
        let (me, author) = (key.public(), Author { cluster: cluster.id, key, credential });
        // A client stores nothing.
        let mut env = Env::new(Arc::new(MemoryStore::default()), entropy, now);
        Self {
            dbft: rota_dbft::Client::new(author.clone(), &mut *env.entropy),
            route: Route::new(author.clone(), proxies, cluster.seeds.clone(), &mut env),
            env,
            subscriber: Subscriber::new(cluster.id, me, Some(cluster.service_key), cluster.seeds),
            questions: Questions::default(),
            membership: MembershipCalls::new(me),
            dbqs: rota_dbqs::Client::new(author.clone()),
            modes: modes::Clients::new(&author),
            author,
            policies: BTreeMap::new(),
            downloads: Downloads::default(),
            roll_calls: BTreeMap::new(),
            inquiries: BTreeMap::new(),
            next_call: 0,
            calls: BTreeMap::new(),
            next_search: Time::ZERO,
            has_news: true,
            deadlines: BTreeSet::new(),
            transmits: VecDeque::new(),
            results: VecDeque::new(),
        }
    }

    /// Has calls on items use nothing of a later cluster version, as an older release's do. It is for the simulator.
    pub fn keep_to(&mut self, version: ClusterVersion) {
        self.dbft.keep_to(version);
    }

    /// Its driver calls this before each run of inputs.
    pub fn set_date(&mut self, date: Stamp) {
        self.env.date = date;
    }

    /// Returns the id under which [`Client::poll_result`] gives the result.
    pub fn start(&mut self, call: Call, deadline: Time, now: Time) -> u64 {
        (self.next_call, self.has_news) = (self.next_call + 1, true);
        let id = self.next_call;
        if matches!(call, Call::Status | Call::RollCall) {
            self.subscriber.want_all();
        }
        match call {
            Call::Dbqs(call) => self.dbqs.start(id, call, now),
            Call::Dbft(call) => self.dbft.start(id, call, now),
            Call::Submit(certificate) => self.questions.ask(id, Question::Submit(certificate)),
            Call::Order(order) => self
                .questions
                .ask(id, Question::AdminRequest(Box::new(AdminRequest::new(&self.author, order)))),
            Call::TablePolicy(table) => drop(self.policies.insert(id, table)),
            Call::Status => self.questions.ask(id, Question::HasChanges),
            Call::RollCall => drop(self.roll_calls.insert(id, RollCall::default())),
            Call::Membership(call) => {
                self.membership.start(id, call, deadline, &mut self.subscriber, now);
                return id;
            }
            Call::Download(snapshot, nodes) => self.downloads.start(id, snapshot, nodes),
            Call::Evidence(member) => drop(self.inquiries.insert(id, Inquiry::new(member))),
            call => self.modes.start(id, call),
        }
        self.calls.insert(id, (now, deadline));
        self.deadlines.insert((deadline, id));
        id
    }

    pub fn handle_frame(&mut self, peer: &Peer, frame: &Bytes, now: Time) {
        self.env.now = now;
        let Ok(Envelope { epoch, message }) = Envelope::decode(frame) else { return };
        let is_reply = matches!(&message, Message::Dbft(it) if it.body.replies().is_some());
        self.has_news |= !is_reply || epoch != self.subscriber.epoch();
        // [S16] A reply counts only if it is taken under a lease.
        let leased = self.subscriber.leased(now).cloned();
        let config = self.subscriber.config();
        let is_outdated =
            config.is_some_and(|config| peer.is_outdated_node(config.version(), config));
        match (message, leased) {
            (Message::Ms(rota_ms::Message::Alive(incarnation)), _) => {
                self.roll_calls.values_mut().for_each(|call| call.hear(peer, incarnation))
            }
            // [S33] An outdated node gets no Config from here, and its replies do not count.
            _ if is_outdated => return,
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
            (Message::Ms(mut message), leased) => {
                // Release 1 is not shown a scoped credential, and so takes its holder for a stranger.
                if let rota_ms::Message::Config(ConfigMessage::Refused { reason, .. }) =
                    &mut message
                    && *reason == Refusal::Unknown
                    && peer.is_of_release_1()
                    && self.author.credential.body.scopes().is_some()
                {
                    *reason = Refusal::NeedsRaise;
                }
                if let Some(config) = leased {
                    self.inquiries.values_mut().for_each(|it| it.handle(&message, &config));
                    self.take_answer(config, peer, &message);
                }
                self.run_ms(|subscriber, _, io| subscriber.handle(peer, message, io));
            }
            (Message::Dbqs(message), Some(config)) => {
                for (id, outcome) in self.dbqs.handle(&config, peer.key, message, &self.env) {
                    self.finish(id, outcome.map(Answer::from).map_err(Failure::from));
                }
            }
            (Message::Dbft(message), Some(config)) => {
                for (id, outcome) in self.dbft.handle(&config, peer.key, message, now) {
                    self.finish(id, outcome.map(Answer::Response).map_err(Failure::from));
                }
            }
            (Message::Relay(RelayMessage::Back { member, tag, frame }), _)
                if !Route::is_far(peer) =>
            {
                if let Some(member) =
                    self.route.as_ref().and_then(|route| route.admit(member, tag, &frame))
                {
                    self.handle_frame(&member, &frame, now);
                }
            }
            (message, Some(_)) if wire::modes::handling(&message).is_some() => {
                if let Some(header) = self.subscriber.signed_header()
                    && let Some((id, result)) = self.modes.handle(&header, peer.key, message)
                {
                    self.finish(id, result);
                }
            }
            _ => {}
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
        self.has_news = true;
        match done.0 {
            Outcome::Ms(done) => self.subscriber.handle_done(done),
            Outcome::Mode(done) => {
                if let Some((id, result)) = self.modes.handle_done(done, &self.env) {
                    self.finish(id, result);
                }
            }
            Outcome::Verdicts(_) | Outcome::Fetched(_) => unreachable!("only a node has such jobs"),
        }
    }

    /// Whether the inputs since the last [`Client::advance`] call for another. Most replies do not: they are only
    /// counted, or they end their calls.
    pub fn needs_advance(&self) -> bool {
        self.has_news || self.dbft.has_urgent_calls()
    }

    /// Returns when to call it next, unless an input comes first.
    pub fn advance(&mut self, now: Time) -> Option<Time> {
        (self.env.now, self.has_news) = (now, false);
        if let Some(route) = &mut self.route {
            let oldest = self.calls.values().next().map(|&(began, _)| began);
            let oldest = oldest.into_iter().chain(self.membership.stalled_from()).min();
            route.advance(oldest, self.subscriber.config().map(Arc::as_ref), &mut self.env);
        }
        self.run_ms(|subscriber, _, io| subscriber.advance(io));
        let leased = self.subscriber.leased(now).cloned();
        if let Some(config) = &leased {
            self.consult(config);
            self.advance_modes(config);
            self.advance_inquiries(config);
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
        self.advance_membership();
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
            let may_have_happened = self.dbqs.cancel(id)
                | self.dbft.cancel(id)
                | self.questions.cancel(id)
                | self.modes.cancel(id);
            let timed_out = Failure::TimedOut { may_have_happened, had_lease: leased.is_some() };
            let refused = refusal.filter(|_| !may_have_happened).map(Failure::Refused);
            self.finish(id, Err(refused.unwrap_or(timed_out)));
            // The other puts of its series may have to start again.
            self.env.wake_at(now);
        }
        self.env.take_wake()
    }

    fn advance_membership(&mut self) {
        let mut io = Io::new(&mut self.env);
        self.results.extend(self.membership.advance(&mut self.subscriber, &mut io));
        let sent = io.into_outbox();
        self.transmit(sent, Message::Ms);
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
        for (id, roll) in over {
            self.finish(id, Ok(Answer::Roll(roll)));
        }
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.transmits.pop_front()
    }

    pub fn poll_job(&mut self) -> Option<Job> {
        let of_a_mode = self.modes.poll_job().map(Job::of_a_mode);
        of_a_mode.or_else(|| self.subscriber.poll_job().map(Job::of_ms))
    }

    pub fn poll_result(&mut self) -> Option<(u64, Result<Answer, Failure>)> {
        self.results.pop_front()
    }

    fn finish(&mut self, id: u64, result: Result<Answer, Failure>) {
        self.downloads.cancel(id);
        self.roll_calls.remove(&id);
        self.inquiries.remove(&id);
        self.policies.remove(&id);
        self.modes.cancel(id);
        if let Some(route) = self.route.as_mut().filter(|_| result.is_ok()) {
            route.note_success();
        }
        // A node that cannot tell a client's release, behind a proxy or a delegate, calls a full disk a quota.
        let has_quota = self.author.credential.body.limits().quota_bytes.is_some();
        let result = result.map_err(|failure| match failure {
            Failure::Refused(Refusal::OverQuota) if !has_quota => {
                Failure::Refused(Refusal::DiskFull)
            }
            failure => failure,
        });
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
        // A client may be older than its cluster, and knows of no later protocol than its own.
        let in_force = config.map(Config::version).unwrap_or_default().min(ClusterVersion::NEWEST);
        for Outgoing { to, message } in sent {
            let envelope = Envelope { epoch: self.subscriber.epoch(), message: wrap(message) };
            match &mut self.route {
                Some(route) => self.transmits.extend(route.carry(to, &envelope)),
                None => self.transmits.push_back(
                    Transmit::new(to, &envelope, config)
                        .keep_from_outdated(&envelope.message, in_force),
                ),
            }
        }
    }
}
