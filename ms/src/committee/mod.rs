//! One seat on one epoch's committee: a replica of the `epoch_state`, and the duties that go with
//! it.
//!
//! The seats run one HotStuff instance for each epoch, so consensus itself never reconfigures. A
//! view change replaces a leader that leaves a request waiting, and the `machine` says which
//! requests wait. Whatever is not deterministic, such as a clock, a probe or a secret, stays out
//! here and enters the log as a signed request.
//!
//! | stage | the seat's duty |
//! | --- | --- |
//! | open | run the failure detector, submit admins' requests (`callers`), claim that it is time to stop |
//! | surveying | submit its probe database, and release its share of the common coin (`coins`) |
//! | tossing | combine the coin, and witness it |
//! | dealing | reshare its share to the drawn committee, or claim a redraw after a timeout |
//! | concluded | sign the next Config (`conclusion`) |
//!
//! Until it has concluded, a seat also signs leases (`lease_signer`). The duties follow from the
//! stage alone, so a restart needs no plan of its own: the seat replays the log and carries on.

mod callers;
mod coins;
mod conclusion;
mod lease_signer;
mod machine;
mod support;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use rota_core::{
    Caller, ClusterVersion, Config, Digest, Env, Epoch, InstanceName, Layer, Observation, Peer,
    Point, PublicKey, Role, Seat, SecretKey, ServiceSignature, Standing, Time, Verified,
};
use rota_hotstuff::{Instance, Replica, View};

use self::callers::Callers;
use self::coins::Coins;
use self::conclusion::Conclusion;
pub(crate) use self::conclusion::SignedConfig;
use self::lease_signer::LeaseSigner;
use self::machine::Machine;
use self::support::SupportPoll;
use crate::RESEND;
use crate::dealer::Dealer;
use crate::epoch_state::{Claim, LAST_ATTEMPT, Operation, Request, Stage, Step};
use crate::evidence::Evidence;
use crate::job::{Job, Subject};
use crate::message::{EpochMessage, Message, Question};
use crate::probes::{FailureDetector, Prober};

type Io<'a> = rota_core::Io<'a, EpochMessage>;

/// How long the first attempt at resharing gets, for each seat of the drawn committee. Each redraw
/// doubles the time.
const TIMEOUT_PER_SEAT: Duration = Duration::from_millis(500);

/// The seat's identity in this epoch, which all of its duties need.
struct Context {
    config: Arc<Config>,
    key: SecretKey,
    seat: Seat,
    /// The seat's share of the service key; `None` at the genesis, or if the secrets have been
    /// lost.
    share: Option<Point>,
}

impl Context {
    fn tell_all(&self, message: EpochMessage, io: &mut Io) {
        io.broadcast(self.config.header().committee_keys(), message);
    }

    /// Forwards a request to other seats. A raise of the version is not forwarded, since a seat may
    /// run a binary that cannot decode it.
    fn pass_on(
        &self,
        request: &Verified<Request>,
        to: impl IntoIterator<Item = PublicKey>,
        io: &mut Io,
    ) {
        if request.body.operation.version() <= self.config.version() {
            io.broadcast(to, EpochMessage::Submit(Box::new((**request).clone())));
        }
    }
}

/// This node's seat on the current committee. It lives for one epoch.
pub(crate) struct Committee {
    context: Context,
    replica: Replica,
    machine: Machine,
    detector: FailureDetector,
    callers: Callers,
    support: SupportPoll,
    lease_signer: LeaseSigner,
    coins: Coins,
    dealer: Option<Dealer>,
    conclusion: Conclusion,
    /// The members that have lied to this node, which the seat vouches for.
    liars: BTreeSet<PublicKey>,
    /// The epoch state's stage, as of the last [`Committee::advance`].
    stage: Stage,
    /// When this process saw that stage begin. The stage's timeouts run from then.
    stage_began: Time,
    /// How old the epoch was when this process took the seat.
    age_at_start: Duration,
    /// The consensus view as last observed, to count view changes.
    view: View,
}

/// The id of the consensus instance that `config`'s committee runs. It covers the epoch, so no vote
/// counts in another.
pub fn instance_id(config: &Config) -> Digest {
    InstanceName::Committee(config.epoch()).id(config.cluster())
}

impl Committee {
    /// Takes the seat, and replays the blocks that have committed. `None` if `key` has no seat.
    pub fn open(
        config: Arc<Config>,
        key: SecretKey,
        share: Option<Point>,
        env: &mut Env,
    ) -> Option<Self> {
        let members = config.header().committee_keys().collect();
        let instance =
            Instance::new(config.cluster(), instance_id(&config), members, config.version());
        let replica = Replica::open(instance, key.clone(), env)?;
        let mut machine = Machine::new(config.clone());
        replica.replay(&mut machine, env);
        Some(Self {
            stage: machine.epoch_state().stage(),
            stage_began: env.now,
            detector: FailureDetector::new(&config),
            view: replica.view(),
            context: Context { seat: config.header().seat(key.public())?, config, key, share },
            replica,
            machine,
            callers: Callers::default(),
            support: SupportPoll::default(),
            lease_signer: LeaseSigner::default(),
            coins: Coins::default(),
            dealer: None,
            conclusion: Conclusion::default(),
            liars: BTreeSet::new(),
            age_at_start: Duration::ZERO,
        })
    }

    pub fn lacks_share(&self) -> bool {
        self.context.share.is_none()
    }

    pub fn stage(&self) -> Stage {
        self.stage
    }

    pub fn silence(&self) -> &BTreeMap<PublicKey, Duration> {
        self.detector.silence()
    }

    /// The version of the next Config, as far as this seat has executed.
    pub fn accepted_version(&self) -> ClusterVersion {
        self.machine.epoch_state().accepted().version()
    }

    /// As [`Committee::accepted_version`], with any raise that this seat may have voted for.
    pub fn backed_version(&self) -> ClusterVersion {
        self.machine.backed()
    }

    /// Notes which versions the binary of `node` supports. The node is listed or joining.
    pub fn hear_support(&mut self, node: &Peer, now: Time) {
        self.support.hear(node, now);
    }

    /// Says for how long the node had known the epoch when this process took the seat.
    pub fn set_age(&mut self, age: Duration) {
        self.age_at_start = age;
    }

    /// Has this seat claim that each of `liars` has lied to it.
    pub fn witness_lies(&mut self, liars: impl Iterator<Item = PublicKey>) {
        self.liars.extend(liars);
    }

    /// The evidence against other seats that consensus has come upon since the last call.
    pub fn take_evidence(&mut self) -> impl Iterator<Item = Evidence> + '_ {
        let instance = InstanceName::Committee(self.context.config.epoch());
        self.replica
            .take_contradictions()
            .map(move |contradiction| Evidence { instance, contradiction })
    }

    pub fn coins(&mut self) -> &mut Coins {
        &mut self.coins
    }

    pub fn prober(&mut self) -> &mut Prober {
        &mut self.detector.prober
    }

    /// Takes a message from anyone who may talk to the committee. Each kind is dropped unless its
    /// sender has the standing for it.
    pub fn handle(&mut self, caller: Caller, message: EpochMessage, io: &mut Io) {
        let Caller { peer, standing } = caller;
        let is_node = matches!(standing, Standing::Listed | Standing::Joiner);
        match (message, self.context.config.header().seat(peer.key)) {
            (EpochMessage::Ask { id, question }, _) => {
                let is_raise = matches!(&question, Question::Submit(it) if it.version() > self.accepted_version());
                if is_raise
                    && standing.require(Role::Admin).is_ok()
                    && !self.callers.has_refused((peer.link, id))
                {
                    self.support.want(io.now);
                }
                self.callers.handle_ask(caller, id, question, &mut self.machine, io);
            }
            (EpochMessage::Submit(request), _) if is_node => self.machine.offer(*request, io.now),
            (EpochMessage::SignLease { root }, _) if standing == Standing::Listed => {
                self.lease_signer.handle_root(peer, root);
            }
            (EpochMessage::Dealt { attempt, receiver, signature }, _) if is_node => {
                if let (Some(dealer), Some(dealing)) =
                    (&mut self.dealer, self.machine.epoch_state().dealing())
                {
                    dealer.handle_acknowledgement(&dealing.resharing, attempt, receiver, signature);
                }
            }
            (EpochMessage::Suspects { share, members }, _) => {
                self.detector.handle_suspects(&self.context.config, peer.key, share, members);
            }
            (message, Some(seat)) => self.handle_colleague(peer, seat, message, io),
            (_, None) => {}
        }
    }

    /// Takes a message from another seat, or from this one.
    fn handle_colleague(&mut self, peer: &Peer, seat: Seat, message: EpochMessage, io: &mut Io) {
        match message {
            EpochMessage::Consensus(message) => io.nest(consensus, |io| {
                self.machine.set_supported(self.support.supported(&self.context.config, io.now));
                // The message may be a proposal of a raise, which is judged by the poll as it
                // stands now.
                self.replica.handle(peer.key, *message, &mut self.machine, io);
            }),
            EpochMessage::CoinShare { attempt, partial } if attempt <= LAST_ATTEMPT => {
                self.coins.handle_share(attempt, seat, partial);
            }
            EpochMessage::Concluded(concluded) => self.conclusion.handle(seat, *concluded),
            // [S15] A seat that has executed the last log stays silent, since the next Config may
            // exist by now.
            EpochMessage::IsOpen { round }
                if self.machine.epoch_state().stage() < Stage::Concluded =>
            {
                io.send(peer, EpochMessage::Open { round });
            }
            EpochMessage::Open { round } => {
                self.lease_signer.handle_open(&self.context, seat, round, io);
            }
            _ => {}
        }
    }

    pub fn advance(&mut self, io: &mut crate::Io) {
        let epoch = self.context.config.epoch();
        let stage = self.machine.epoch_state().stage();
        if stage != self.stage {
            tracing::debug!(%epoch, ?stage, "the epoch moves on");
            (self.stage, self.stage_began, self.dealer) = (stage, io.now, None);
            self.coins.hurry();
        }
        if std::mem::replace(&mut self.view, self.replica.view()) < self.view {
            io.observe(Observation::ViewChange(Layer::Ms));
        }
        if stage == Stage::Open {
            self.detector.advance(&self.context.config, io);
        }
        self.support.advance(&self.context.config, io);
        self.machine.set_supported(self.support.supported(&self.context.config, io.now));
        io.nest(
            |message| Message::InEpoch(epoch, message),
            |io| {
                for operation in self.duties(io) {
                    self.submit(operation, io);
                }
                let timeout = support::report_life(&self.context.config);
                if self.callers.advance(&self.machine, timeout, io) {
                    self.support.end();
                }
                self.lease_signer.advance(&self.context, io);
                self.machine.resend(&self.context, self.replica.leader(), io);
                let may_lag = self.may_lag(io);
                io.nest(consensus, |io| {
                    self.replica.advance(&mut self.machine, io);
                    if may_lag {
                        self.replica.ask_around(io);
                    }
                });
            },
        );
    }

    /// Whether to ask the other seats for blocks. An idle instance is silent, so a seat with
    /// nothing of its own to order would not notice that it has missed some.
    fn may_lag(&self, io: &mut Io) -> bool {
        match self.stage {
            Stage::Open => self.conclusion.has_begun(),
            Stage::Concluded => false,
            _ => io.is_due(self.stage_began + RESEND),
        }
    }

    /// Does what the stage calls for, and returns the operations that this seat wants ordered. It
    /// returns them on every call, and [`Committee::submit`] drops the repeats.
    fn duties(&mut self, io: &mut Io) -> Vec<Operation> {
        let since = self.stage_began;
        match self.stage {
            Stage::Open => {
                let stop = self.is_time_to_stop(since, io).then_some(Claim::Stop);
                let claims = self.detector.claims().chain(stop).chain(self.refresh_due(io));
                let claims = claims.chain(self.liars.iter().copied().map(Claim::Lied));
                self.callers.submissions().chain(claims.map(Operation::Witness)).collect()
            }
            Stage::Surveying => {
                self.coins.release_share(0, &self.context, io);
                vec![Operation::Silence(self.detector.database(&self.context.config, io.now))]
            }
            Stage::Attempt(attempt, Step::Tossing) => {
                self.coins.release_share(attempt, &self.context, io);
                let coin = self.coins.tossed(attempt);
                coin.map(|coin| Operation::Witness(Claim::Coin { attempt, coin }))
                    .into_iter()
                    .collect()
            }
            Stage::Attempt(attempt, Step::Dealing) => self.deal(attempt, since, io),
            Stage::Concluded => {
                if let Some(next) = self.machine.epoch_state().next_config() {
                    self.conclusion.advance(&self.context, next, io);
                }
                Vec::new()
            }
        }
    }

    /// The claim that the schedule of proactive recovery has come to a date; `None` if there is no
    /// schedule. The date is rounded down to a whole period, so that seats whose clocks differ make
    /// the same claim.
    fn refresh_due(&self, env: &mut Env) -> Option<Claim> {
        let every = self.context.config.settings().recover_every;
        let past = Duration::from_micros(env.date.0.checked_rem(every.as_micros() as u64)?);
        env.wake_at(env.now + (every - past));
        Some(Claim::RefreshDue(env.date - past))
    }

    /// Whether this seat wants the epoch to end: its time is up, or `min_epoch` has passed and the
    /// next Config would differ.
    fn is_time_to_stop(&mut self, since: Time, io: &mut Io) -> bool {
        let settings = self.context.config.settings();
        let [latest, earliest] = [settings.epoch, settings.min_epoch]
            .map(|length| since + length.saturating_sub(self.age_at_start));
        // With domains a plan reads the whole ring, so none is made before it can matter.
        if self.context.config.header().has_domains() && !io.is_due(earliest.min(latest)) {
            return false;
        }
        io.is_due(latest) || self.machine.has_changes() && io.is_due(earliest)
    }

    /// Reshares this seat's share to the drawn committee. Returns its log once that is written, and
    /// the claim for a redraw once the attempt has timed out.
    fn deal(&mut self, attempt: u8, since: Time, io: &mut Io) -> Vec<Operation> {
        let Some(dealing) = self.machine.epoch_state().dealing() else { return Vec::new() };
        if self.dealer.is_none() && self.coins.is_verified(dealing) {
            self.dealer = Dealer::open(
                self.context.seat,
                self.context.share.as_ref(),
                &dealing.resharing,
                io,
            );
        }
        let log = self
            .dealer
            .as_mut()
            .and_then(|dealer| dealer.advance(&dealing.resharing, &dealing.plan.body.ring, io));
        // The timeout runs even if this seat does not deal, so a forged coin leads to a redraw.
        let timeout = TIMEOUT_PER_SEAT * ((dealing.resharing.receivers.len() as u32) << attempt);
        let redraw = io.is_due(since + timeout).then_some(Claim::Redraw { attempt });
        let log = log.map(|log| Operation::Log { attempt, log });
        log.into_iter().chain(redraw.map(Operation::Witness)).collect()
    }

    /// Signs `operation` and sends it to every seat, unless it is waiting already or would change
    /// nothing.
    fn submit(&mut self, operation: Operation, io: &mut Io) {
        let Context { config, key, .. } = &self.context;
        if self.machine.wants(key.public(), &operation) {
            let request = Request::sign(operation, key, config);
            self.context.pass_on(&request, config.header().committee_keys(), io);
            self.machine.insert(request, io.now);
        }
    }

    pub fn poll_job(&mut self) -> Option<Job> {
        let config = &self.context.config;
        if let Some(next) = self.machine.epoch_state().next_config() {
            return self.conclusion.poll_job(config, next);
        }
        self.coins.poll_job(config, self.machine.epoch_state().dealing())
    }

    pub fn handle_combined(
        &mut self,
        epoch: Epoch,
        subject: Subject,
        result: Result<ServiceSignature, Vec<Seat>>,
    ) {
        match subject {
            _ if epoch != self.context.config.epoch() => {}
            Subject::Coin { attempt } => self.coins.handle_combined(attempt, result),
            Subject::NextConfig => self.conclusion.handle_combined(result),
            Subject::Lease { .. } => {}
        }
    }

    /// The next Config, once a quorum's partial signatures on it have been combined.
    pub fn signed_config(&self) -> Option<SignedConfig> {
        self.conclusion.signed_config(self.machine.epoch_state().next_config()?)
    }
}

fn consensus(message: rota_hotstuff::Message) -> EpochMessage {
    EpochMessage::Consensus(Box::new(message))
}
