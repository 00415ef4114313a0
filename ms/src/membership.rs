//! The membership service on one node: routes messages to the roles that the current Config gives
//! it.
//!
//! Every node follows the Config, holds a lease, aggregates others' leases and answers probes. A
//! Config may also make it a seat of the committee, a helper of the failure detector, or an
//! attestor. Those three roles last one epoch: each new Config is stored first, and the roles are
//! then built afresh from it and the disk, just as after a restart.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rota_core::{
    Caller, ClusterVersion, Config, Env, Epoch, GroupId, Leased, MemberId, Misbehaviour, Origin,
    Peer, Point, PublicKey, Refusal, Seat, SignedHeader, Stamp, Standing, Table, Time, Token,
};
use rota_hotstuff::Replica;

use crate::accuser::Accuser;
use crate::applicant::{self, Applicant};
use crate::archive::{self, Known};
use crate::attestor::Attestor;
use crate::committee::{self, Committee};
use crate::epoch_clock::EpochClock;
use crate::epoch_state::{self, ATTESTORS_ATTEMPT};
use crate::evidence::Evidence;
use crate::identity::Identity;
use crate::job::{Done, Job, Outcome, Subject};
use crate::lease::Aggregator;
use crate::message::{EpochMessage, Message};
use crate::multicast::{self, Multicast};
use crate::probes::{Helper, Prober};
use crate::proofs::{self, MissingProofs};
use crate::{Io, Stage, Subscriber, vault};

/// The record with the proof of the service key.
const ORIGIN: &[u8] = b"origin";
/// The record that tells a node that was removed from one that has yet to join.
const HAS_BEEN_LISTED: &[u8] = b"listed";

/// One node's part in the membership service. The node calls a `handle*` method for each input,
/// then [`Membership::advance`], and then runs the jobs from [`Membership::poll_job`].
pub struct Membership {
    me: Identity,
    subscriber: Subscriber,
    /// The Config that this node has written to disk and acts on.
    applied: Option<Arc<Config>>,
    /// The epoch of `applied`, or of the Config that is known not to list this node.
    applied_epoch: Epoch,
    epoch_clock: EpochClock,
    has_stored_origin: bool,
    has_been_listed: bool,
    committee: Option<Committee>,
    helper: Option<Helper>,
    aggregator: Aggregator,
    multicast: Multicast,
    applicant: Applicant,
    attestor: Attestor,
    /// Submits the attestor's log, beside whatever `applicant` is repeating.
    log_applicant: Applicant,
    accuser: Accuser,
    missing_proofs: MissingProofs,
}

impl Membership {
    /// Carries on from the stored Config, or else from the genesis. A joiner has neither, and asks
    /// its seeds.
    pub fn open(me: Identity, env: &mut Env) -> Self {
        let mut subscriber = Subscriber::new(me.cluster, me.key.public(), None, me.seeds.clone());
        subscriber.want_all();
        let follower = &mut subscriber.follower;
        follower.max_version = Some(me.support.max_version);
        let origin = env.disk.get(Table::Meta, ORIGIN);
        let has_stored_origin = origin.is_some_and(|origin| follower.believe(origin));
        match (archive::load(&env.disk), &me.genesis) {
            (Some(Known::Config(config, signature)), _) => {
                follower.adopt(config.into(), Some(signature))
            }
            (Some(Known::Absent(epoch)), _) => follower.depart(epoch),
            (None, Some(genesis)) => follower.adopt(Arc::new(genesis.config()), None),
            (None, None) => {}
        }
        let mut membership = Self {
            applied: follower.config().cloned(),
            applied_epoch: follower.epoch(),
            epoch_clock: EpochClock::default(),
            has_stored_origin,
            has_been_listed: env.disk.get::<()>(Table::Meta, HAS_BEEN_LISTED).is_some(),
            me,
            subscriber,
            committee: None,
            helper: None,
            aggregator: Aggregator::default(),
            multicast: Multicast::default(),
            applicant: Applicant::default(),
            attestor: Attestor::default(),
            log_applicant: Applicant::default(),
            accuser: Accuser::default(),
            missing_proofs: MissingProofs::default(),
        };
        membership.take_roles(env);
        membership
    }

    pub fn epoch(&self) -> Epoch {
        self.applied_epoch
    }

    /// When this node first saw its Config's epoch, in this process or in an earlier one.
    pub fn epoch_began(&self) -> Option<Stamp> {
        self.epoch_clock.began(self.applied_epoch)
    }

    pub fn config(&self) -> Option<&Arc<Config>> {
        self.applied.as_ref()
    }

    /// The version that another node has to support for this one to work with it. A seat that has executed a
    /// raise is an epoch ahead, since a binary that skipped the raise would conclude another Config.
    pub fn version_in_force(&self) -> ClusterVersion {
        self.version_with(Committee::accepted_version)
    }

    /// The version that a binary has to support to carry on from this node's store.
    pub fn version_stored(&self) -> ClusterVersion {
        let founded = self.subscriber.follower.origin().map(|origin| origin.genesis.version);
        self.version_with(Committee::backed_version).max(founded.unwrap_or_default())
    }

    fn version_with(&self, of_seat: fn(&Committee) -> ClusterVersion) -> ClusterVersion {
        let version = self.committee.as_ref().map(of_seat);
        let version = version.or_else(|| self.config().map(|config| config.version()));
        version.unwrap_or_default().min(self.me.support.max_version)
    }

    pub fn is_leased(&self, now: Time) -> bool {
        self.subscriber.leased(now).is_some()
    }

    /// The token that storage needs for whatever rests on a recent Config.
    pub fn lease(&self, now: Time) -> Option<Leased> {
        self.is_leased(now).then(Leased::vouched_by_membership)
    }

    /// Whether this node has a seat but no share of the service key, and so can vote but not sign.
    pub fn lacks_share(&self) -> bool {
        self.committee.as_ref().is_some_and(Committee::lacks_share)
    }

    pub fn attested_share(&self) -> Option<&Point> {
        self.attestor.share.as_ref()
    }

    /// How far the epoch has come; `None` unless this node sits on the committee.
    pub fn stage(&self) -> Option<Stage> {
        self.committee.as_ref().map(Committee::stage)
    }

    /// How long each silent member has been silent: by this node's own probes if it has a seat, or
    /// else as the Config records.
    pub fn silence(&self) -> Option<&BTreeMap<PublicKey, Duration>> {
        let own = self.committee.as_ref().map(Committee::silence);
        own.or_else(|| Some(&self.config()?.body().carry_over.silence))
    }

    /// Whether this node was part of the cluster, and nothing names it any more.
    pub fn has_left(&self) -> bool {
        self.has_been_listed && !self.config().is_some_and(|c| c.lists(self.me.key.public()))
    }

    /// Why a node that has never been listed is not going to be.
    pub fn refusal(&self, now: Time) -> Option<Refusal> {
        let reason = match (self.config(), &self.me.admission) {
            _ if self.has_been_listed => None,
            (Some(config), Some(admission)) => {
                config.standing_of(self.me.key.public(), admission).err()
            }
            _ => self.subscriber.refusal(now),
        };
        reason.filter(|&reason| reason != Refusal::NotYetValid)
    }

    /// Reacts to the `epoch` that a frame from `peer` bore. See [`Subscriber::notice`].
    pub fn notice(&mut self, peer: &Peer, epoch: Epoch, may_hint: bool, io: &mut Io) {
        self.subscriber.notice(peer, epoch, may_hint, io);
    }

    /// Tells a stranger where it stands.
    pub fn refuse(&self, peer: &Peer, reason: Refusal, io: &mut Io) {
        self.subscriber.follower.refuse(peer, reason, io);
    }

    /// Takes a message that is open to anyone, strangers included: one about Configs, which prove
    /// themselves.
    pub fn handle_open(&mut self, peer: &Peer, message: Message, io: &mut Io) {
        if let Message::Announce { tree, update } = message {
            self.multicast.handle_announce(update.signed.header.epoch, tree, self.epoch());
            self.subscriber.follower.handle_update(peer, *update);
        } else {
            self.subscriber.handle(peer, message, io);
        }
        self.apply(io);
    }

    /// Takes any other message, from a peer that is no stranger.
    pub fn handle(&mut self, caller: Caller, message: Message, io: &mut Io) {
        let Caller { peer, standing } = caller;
        if let (Some(committee), Standing::Listed | Standing::Joiner) =
            (&mut self.committee, standing)
        {
            committee.hear_support(peer, io.now);
        }
        match message {
            Message::Probe => io.send(peer, Message::Alive(self.me.incarnation)),
            Message::Alive(incarnation) => {
                let member = MemberId { key: peer.key, incarnation };
                self.tell_probers(|prober, config| prober.handle_alive(config, member));
            }
            Message::AskLease(nonce) => self.aggregator.handle_nonce(peer.link, nonce, io.now),
            Message::InEpoch(epoch, message) if epoch == self.epoch() => io.nest(
                |message| Message::InEpoch(epoch, message),
                |io| self.handle_in_epoch(caller, message, io),
            ),
            Message::FetchProof(digest) => proofs::serve(digest, peer, io),
            Message::Proof(proof) => self.missing_proofs.handle(&proof, &mut io.disk),
            other => self.subscriber.handle(peer, other, io),
        }
    }

    /// Notes a frame from a node whose binary is too old for the cluster. The failure detector
    /// counts it as silent, but does not evict it.
    pub fn handle_outdated(&mut self, key: PublicKey) {
        self.tell_probers(|prober, config| prober.handle_outdated(config, key));
    }

    /// Takes evidence that one of this node's groups has come upon, to bring it before the committee.
    pub fn accuse(&mut self, evidence: Evidence, env: &mut Env) {
        self.accuser.add(evidence, env);
    }

    /// Takes the echo of a ping.
    pub fn handle_echo(&mut self, token: Token) {
        self.tell_probers(|prober, _| prober.handle_echo(token));
    }

    fn tell_probers(&mut self, tell: impl Fn(&mut Prober, &Config)) {
        let Some(config) = &self.applied else { return };
        let own = self.committee.iter_mut().map(Committee::prober);
        own.chain(self.helper.iter_mut().map(Helper::prober))
            .for_each(|prober| tell(prober, config));
    }

    /// Routes a message of the current epoch. Deals and partial signatures of leases come to nodes
    /// without a seat too; the rest is the committee's.
    fn handle_in_epoch(
        &mut self,
        caller: Caller,
        message: EpochMessage,
        io: &mut rota_core::Io<EpochMessage>,
    ) {
        let Caller { peer, .. } = caller;
        let Some(config) = &self.applied else { return };
        // A dealer of the attestors' key is numbered among the attestors, and not in the committee.
        let seat = match &message {
            EpochMessage::Deal(deal) if deal.attempt == ATTESTORS_ATTEMPT => {
                epoch_state::dealer_seat(config, peer.key)
            }
            _ => config.header().seat(peer.key),
        };
        match (message, seat, &mut self.committee) {
            (EpochMessage::Dealt { attempt: ATTESTORS_ATTEMPT, receiver, signature }, ..) => {
                self.attestor.handle_acknowledgement(receiver, signature);
            }
            (EpochMessage::Deal(deal), Some(dealer), _) => {
                let Identity { key, incarnation, .. } = &self.me;
                let (attempt, receiver) = (deal.attempt, deal.receiver);
                let receipt =
                    vault::receive(config, dealer, &deal, key, *incarnation, &mut io.disk);
                if let Some(signature) = receipt {
                    io.send(peer, EpochMessage::Dealt { attempt, receiver, signature });
                }
            }
            (EpochMessage::LeaseShare { root, partial }, Some(seat), _) => {
                self.aggregator.handle_share(config.epoch(), root, seat, partial);
            }
            (message, _, Some(committee)) => committee.handle(caller, message, io),
            (_, _, None) => {}
        }
    }

    /// Does what the state and the time call for. `held` are the unsettled groups whose arcs this
    /// node holds in full, which it reports to the committee.
    pub fn advance(&mut self, held: &[GroupId], io: &mut Io) {
        for evidence in self.committee.iter_mut().flat_map(Committee::take_evidence) {
            self.accuser.add(evidence, io);
        }
        self.adopt_next_config(io);
        match self.applied.as_ref().filter(|config| config.lists(self.me.key.public())) {
            Some(config) => {
                self.accuser.advance(&self.me, config, io);
                self.missing_proofs.advance(config, io);
            }
            None => io.caught.clear(),
        }
        // A removed node stops looking for the cluster, unless it has an admission that may still
        // bring it back.
        let may_return = self.me.admission.as_ref().is_some_and(|admission| {
            let key = self.me.key.public();
            self.config().is_none_or(|config| config.standing_of(key, admission).is_ok())
        });
        if !self.has_left() || may_return {
            self.subscriber.advance(io);
        }
        self.multicast.advance(&self.subscriber.follower, io);
        let age = self.applied.as_ref().and_then(|it| self.epoch_clock.follow(it.epoch(), io));
        if let Some(committee) = &mut self.committee {
            age.inspect(|&age| committee.set_age(age));
            committee.witness_lies(self.accuser.liars(io));
            committee.advance(io);
        }
        if let Some(config) = self.applied.as_ref().filter(|c| c.epoch() > Epoch::GENESIS) {
            self.aggregator.advance(config, io);
            self.helper.iter_mut().for_each(|helper| helper.advance(config, io));
            self.applicant.advance(
                &self.me,
                config,
                applicant::due_operation(&self.me, config, held),
                io,
            );
            let log = io.nest(
                |message| Message::InEpoch(config.epoch(), message),
                |io| self.attestor.advance(config, io),
            );
            self.log_applicant.advance(&self.me, config, log, io);
        }
    }

    pub fn poll_job(&mut self) -> Option<Job> {
        (self.subscriber.poll_job())
            .or_else(|| self.committee.as_mut()?.poll_job())
            .or_else(|| self.aggregator.poll_job(self.applied.as_ref()?))
    }

    /// Takes a job's outcome. A job may outlast its epoch, and a coin or a combined signature is
    /// then dropped.
    pub fn handle_done(&mut self, done: Done, io: &mut Io) {
        if let Done(Outcome::Combined { epoch, result: Err(liars), .. }) = &done
            && let Some(config) = self.applied.as_ref().filter(|c| c.epoch() == *epoch)
        {
            let key_of = |&seat: &Seat| config.header().committee_keys().nth(seat.into());
            for liar in liars.iter().filter_map(key_of) {
                io.catch(Misbehaviour::WrongSignatureShare, liar);
            }
        }
        match done {
            Done(Outcome::Combined { epoch, subject: Subject::Lease { root }, result }) => {
                if let Some(config) = self.applied.as_ref().filter(|c| c.epoch() == epoch) {
                    self.aggregator.handle_combined(config, root, result, io);
                }
            }
            Done(Outcome::Combined { epoch, subject, result }) => {
                if let Some(committee) = &mut self.committee {
                    committee.handle_combined(epoch, subject, result);
                }
            }
            Done(Outcome::Coin { epoch, attempt, is_genuine }) => {
                if let Some(committee) =
                    self.committee.as_mut().filter(|_| epoch == self.applied_epoch)
                {
                    committee.coins().handle_checked(attempt, is_genuine);
                }
            }
            other => self.subscriber.handle_done(other),
        }
        self.apply(io);
    }

    /// Takes the Config that this node's own committee has signed. At the genesis it waits until
    /// the endorsements make a quorum, and so prove the service key.
    fn adopt_next_config(&mut self, io: &mut Io) {
        let Some(next) = self.committee.as_ref().and_then(Committee::signed_config) else { return };
        let follower = &mut self.subscriber.follower;
        if let Some(genesis) = self.me.genesis.as_ref().filter(|_| follower.origin().is_none()) {
            let first =
                SignedHeader { header: next.config.header().clone(), signature: next.signature };
            follower.believe(Origin {
                genesis: genesis.clone(),
                first,
                endorsements: next.endorsements,
            });
        }
        if follower.origin().is_some() {
            follower.adopt(next.config, Some(next.signature));
            self.apply(io);
        }
    }

    /// \[S7\] Stores whatever the follower has learned, before anything acts on it, and then moves
    /// to the new epoch's roles.
    fn apply(&mut self, io: &mut Io) {
        let follower = &self.subscriber.follower;
        // [S3] The follower takes no Config before it has the origin.
        if let Some(origin) = follower.origin().filter(|_| !self.has_stored_origin) {
            io.disk.put(Table::Meta, ORIGIN, origin);
            self.has_stored_origin = true;
        }
        let config = follower.config().cloned();
        if (follower.epoch(), config.is_some()) == (self.applied_epoch, self.applied.is_some()) {
            return;
        }
        // The genesis is not stored.
        let old = self.applied.as_ref().filter(|old| old.epoch() > Epoch::GENESIS);
        let new = follower.signed_header().zip(config.as_ref().map(|config| config.body()));
        archive::store(old.map(|old| old.body()), follower.epoch(), new, &mut io.disk);
        assert!(
            follower.epoch() >= self.applied_epoch,
            "a node never goes back to an earlier epoch"
        );
        self.applied_epoch = follower.epoch();
        if config.as_ref().map(|new| new.version()) != self.config().map(|old| old.version()) {
            // [S33] A nonce may be an outdated node's. Every other holder sends its own again.
            self.aggregator = Aggregator::default();
        }
        if let Some(old) = std::mem::replace(&mut self.applied, config)
            && let Some(seat) = old.header().seat(self.me.key.public())
        {
            // The old epoch's consensus has served its purpose. A seat that lags fetches the
            // Config, and needs no log.
            Replica::erase(committee::instance_id(&old), &mut io.disk);
            if follower.epoch() == old.epoch().next() {
                multicast::originate(seat, &old, follower, io);
            }
        }
        self.take_roles(io);
    }

    /// Drops the roles of the old epoch, and takes up those that the applied Config gives this
    /// node. \[S14\] This is also where old secrets are erased.
    fn take_roles(&mut self, env: &mut Env) {
        (self.committee, self.helper, self.attestor) = Default::default();
        self.missing_proofs = MissingProofs::open(self.applied.as_deref(), &mut env.disk);
        let Some(config) = &self.applied else {
            vault::erase_attested(None, &mut env.disk);
            return vault::erase_before(self.applied_epoch, &mut env.disk);
        };
        let me = self.me.member();
        if !self.has_been_listed && config.lists(me.key) {
            env.disk.put(Table::Meta, HAS_BEEN_LISTED, &());
            self.has_been_listed = true;
        }
        self.attestor = Attestor::open(config, me, env);
        let share = vault::rotate(config, me, &mut env.disk);
        // [S8] A seat belongs to the incarnation that the Config names.
        let is_seated = config.header().committee.iter().any(|member| member.id == me);
        if is_seated {
            self.committee = Committee::open(config.clone(), self.me.key.clone(), share, env);
        }
        self.helper = Helper::new(config, me);
        if let Some(suspension) = config.header().suspensions().get(me.key) {
            tracing::error!("this node is suspended: it {}", suspension.offence);
        }
        let (members, handovers) = (config.size(), config.body().handovers.len());
        tracing::info!(members, handovers, committee = is_seated, "epoch {}", config.epoch());
    }
}
