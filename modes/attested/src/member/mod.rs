//! One node's part in attested storage. This file has its state and its store; `delegate` runs operations
//! for clients, and `signer` serves the other members' operations.

mod delegate;
mod signer;

use std::collections::BTreeMap;
use std::sync::Arc;

use rota_core::{
    Attestors, Caller, Config, Digest, Disk, Env, FairQuota, GroupId, Leased, MemberId, Peer,
    Point, PublicKey, Recipient, Seat, SecretKey, ServiceSignature, Stamp, Standing, Statement,
    Table,
};

use super::Io;
use super::evidence::State;
use super::group::AttestorGroup;
use super::message::{Body, Message, Token};
use super::operation::Operation;
use rota_dbqs::{Record, Replica};
use rota_mode::Job;

const TOKEN: &[u8] = b"token";
const PERIOD: &[u8] = b"period";
const MAX_OPERATION_BYTES: usize = 64 << 20;
/// Each counts for 64 KiB at least.
const MAX_JOB_BYTES: usize = 64 << 20;

/// A job's result.
pub struct Done {
    /// Who has caused it, and what it counts for.
    account: Option<(PublicKey, usize)>,
    outcome: Option<Outcome>,
}

enum Outcome {
    /// The message that brought it has waited.
    Token(Token, Box<(Peer, Standing, Message)>),
    Certified {
        from: PublicKey,
        nonce: Digest,
        record: Record,
        certificate: ServiceSignature,
    },
    Signed {
        to: PublicKey,
        state: State,
        body: Body,
    },
    Combined {
        nonce: Digest,
        subject: Digest,
        result: Result<ServiceSignature, Vec<Seat>>,
    },
}

/// A node's state while attested storage is on, whether or not the node is in the group now.
pub(crate) struct Member {
    me: MemberId,
    key: SecretKey,
    config: Option<Arc<Config>>,
    share: Option<Point>,
    replica: Replica,
    /// The latest that it has seen, of whatever period.
    token: Option<Token>,
    /// The latest period, and the date on which this node learned of it.
    period: Option<(u64, Stamp)>,
    operations: BTreeMap<Digest, Operation>,
    operation_room: FairQuota<PublicKey, MAX_OPERATION_BYTES>,
    jobs: Vec<Job<Done>>,
    job_room: FairQuota<PublicKey, MAX_JOB_BYTES>,
}

impl Member {
    pub fn open(me: MemberId, key: SecretKey, env: &mut Env) -> Self {
        let (config, share, operations, operation_room, jobs, job_room) = Default::default();
        let replica = Replica::following(&AttestorGroup, me, &env.disk);
        let (token, period) = (env.disk.get(Table::Meta, TOKEN), env.disk.get(Table::Meta, PERIOD));
        Self {
            me,
            key,
            config,
            share,
            replica,
            token,
            period,
            operations,
            operation_room,
            jobs,
            job_room,
        }
    }

    pub fn apply(&mut self, config: Option<Arc<Config>>, share: Option<Point>) {
        let birth = |config: &Option<Arc<Config>>| {
            Some(config.as_ref()?.header().attestors.as_ref()?.birth)
        };
        if birth(&self.config) != birth(&config) {
            self.restart_operations();
        }
        self.replica.apply(config.clone());
        (self.config, self.share) = (config, share);
    }

    /// Its store, for what it holds and whether that has settled.
    pub fn replica(&self) -> &Replica {
        &self.replica
    }

    fn attestors(&self) -> Option<&Attestors> {
        self.config.as_ref()?.header().attestors.as_deref()
    }

    /// The group, if this node is in it.
    fn group(&self) -> Option<GroupId> {
        Some(self.attestors()?.group())
            .filter(|group| group.members.contains(&self.me))
            .map(|group| group.id)
    }

    fn is_current(&self, token: &Token) -> bool {
        self.attestors().is_some_and(|attestors| attestors.period == token.switch.period)
    }

    pub fn state(&self) -> State {
        if self.token.is_some_and(|token| self.is_current(&token)) {
            State::Dissemination
        } else {
            State::Masking
        }
    }

    /// Whether the schedule has ended the masking state.
    fn is_overdue(&self, date: Stamp) -> bool {
        // A round that passes a member over begins no period, and makes the others forget its date.
        if self.config.as_ref().is_some_and(|config| config.body().carry_over.refresh.has_skipped) {
            return true;
        }
        let masking = self.config.as_ref().map(|config| config.settings().attested_masking);
        let current = self
            .period
            .filter(|&(period, _)| self.attestors().is_some_and(|it| it.period == period));
        current.zip(masking).is_some_and(|((_, since), masking)| date >= since + masking)
    }

    fn switch(&mut self, token: Token, disk: &mut Disk) {
        if self.state() == State::Masking && self.is_current(&token) {
            tracing::warn!(
                "attested storage is in the dissemination state until the next recovery"
            );
            disk.put(Table::Meta, TOKEN, &token);
            self.token = Some(token);
            self.restart_operations();
        }
    }

    fn wrap(&self) -> impl Fn(Body) -> Message + use<> {
        let birth = self.attestors().map(|attestors| attestors.birth).unwrap_or_default();
        let token = self.token.filter(|token| self.is_current(token));
        move |body| Message { birth, token, body }
    }

    fn send(&self, to: impl Into<Recipient>, body: Body, io: &mut Io) {
        io.send(to, self.wrap()(body));
    }

    /// It is dropped if `cause` has too many under way.
    fn spawn(
        &mut self,
        cause: PublicKey,
        bytes: usize,
        work: impl FnOnce() -> Option<Outcome> + Send + 'static,
    ) {
        let weight = bytes.max(64 << 10);
        if self.job_room.take(cause, weight) {
            self.jobs
                .push(Box::new(move || Done { account: Some((cause, weight)), outcome: work() }));
        }
    }

    pub fn poll_job(&mut self) -> Option<Job<Done>> {
        self.jobs.pop()
    }

    fn with_store(
        &mut self,
        io: &mut Io,
        work: impl FnOnce(&mut Replica, &mut rota_core::Io<rota_dbqs::Message>),
    ) {
        let wrap = self.wrap();
        io.nest(|message| wrap(Body::Storage(Box::new(message))), |io| work(&mut self.replica, io));
    }

    pub fn handle(&mut self, caller: Caller, message: Message, lease: Option<Leased>, io: &mut Io) {
        let Caller { peer, standing } = caller;
        let Some(config) = self.config.clone() else { return };
        let Some(attestors) = config.header().attestors.as_deref() else { return };
        // [S30] Nothing that a switched member says counts before its token has, so a newcomer learns
        // of the switch with its data.
        if let Some(token) =
            message.token.filter(|token| self.is_current(token) && self.state() == State::Masking)
        {
            let (key, subject) = (attestors.key(), token.switch.digest(config.cluster()));
            let (bytes, waiting) =
                (rota_core::codec::size(&message), Box::new((peer.clone(), standing, message)));
            return self.spawn(peer.key, bytes, move || {
                rota_threshold::verify(&key?, subject, &token.signature)
                    .then(|| Outcome::Token(token, waiting))
            });
        }
        let is_of_this_group = message.birth == attestors.birth && self.group().is_some();
        match (message.body, attestors.seat(peer.key)) {
            (Body::Storage(message), _) if !matches!(*message, rota_dbqs::Message::Requests(_)) => {
                self.with_store(io, |replica, io| replica.handle(caller, *message, lease, io));
            }
            _ if !is_of_this_group => {}
            (Body::Order { salt, order }, _) => self.handle_order(caller, salt, order, &config, io),
            (Body::Ask { nonce, key, known }, Some(_)) => {
                self.handle_ask(peer.key, nonce, key, known, io)
            }
            // [S39] Without a lease, the Config may be one from before the writer was revoked. The
            // delegate asks again.
            (Body::Store { .. }, _) if lease.is_none() => {}
            (Body::Store { nonce, record, certificate, is_write_back }, Some(_)) => {
                self.handle_store(peer.key, nonce, (record, certificate), is_write_back, io);
            }
            (Body::Sign { nonce, sign_request }, Some(_)) => {
                self.handle_sign_request(peer.key, nonce, *sign_request, &config, io)
            }
            (body, Some(seat)) => self.handle_reply((peer.key, seat), body, &config, io),
            (_, None) => {}
        }
    }

    pub fn handle_done(
        &mut self,
        Done { account, outcome }: Done,
        lease: Option<Leased>,
        io: &mut Io,
    ) {
        account.inspect(|&(cause, weight)| self.job_room.give_back(cause, weight));
        match outcome {
            Some(Outcome::Token(token, waiting)) => {
                let (peer, standing, message) = *waiting;
                self.switch(token, &mut io.disk);
                self.handle(Caller { peer: &peer, standing }, message, lease, io);
            }
            Some(Outcome::Certified { from, nonce, record, certificate }) => {
                self.store(from, nonce, (record, Some(certificate)), false, io);
            }
            Some(Outcome::Signed { to, state, body }) => {
                self.send(to, if state == self.state() { body } else { Body::Switched }, io);
            }
            Some(Outcome::Combined { nonce, subject, result }) => {
                self.handle_combined(nonce, subject, result, io)
            }
            None => {}
        }
    }

    pub fn advance(&mut self, lease: Option<Leased>, io: &mut Io) {
        self.with_store(io, |replica, io| replica.advance(lease, io));
        let Some(period) = self.attestors().map(|attestors| attestors.period) else { return };
        if self.period.is_none_or(|(known, _)| known != period) {
            let began = self.period.insert((period, io.date));
            io.disk.put(Table::Meta, PERIOD, began);
        }
        self.advance_operations(io);
    }
}
