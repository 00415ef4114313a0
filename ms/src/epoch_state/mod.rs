//! Reconfiguration: the deterministic state machine that a committee replicates for one epoch. It
//! starts from the epoch's Config, and ends with the next.
//!
//! ```text
//! Open ──stop──▶ Surveying ──probe databases──▶ Tossing ──coin──▶ Dealing ──logs──▶ Concluded
//!                                                  ▲─────── redraw ──┘
//! ```
//!
//! It takes the probe databases, and later the logs, of 2·f_ms+1 seats.
//!
//! 1. **Open.** Joins, certificates and reports are taken into `accepted`. Each is an `operation`;
//!    an `admin_request` is one kind.
//! 2. **Surveying.** The medians of a quorum's probe databases become the failure detector's state
//!    for the next epoch.
//! 3. **Tossing.** The seats witness the common coin. `plan` then fixes the next membership, with
//!    `placement`, `refresh`, `attestors`, `committee_size` and `handover_limit`, and `draw` elects
//!    the next committee from it.
//! 4. **Dealing.** The first quorum of valid dealers' logs defines the new shares, which completes
//!    the next Config. If the drawn committee does not answer, a redraw opens another *attempt*.
//!
//! A member that is caught lying is suspended: on evidence or witnesses while the epoch is open, or
//! for one of the `seat_offences` after that. `proof` is what is kept of it, and `suspension` what follows.
//!
//! The genesis starts at `Dealing`, with the founders dealing to themselves.

mod accepted;
mod admin_request;
mod attestors;
mod committee_size;
mod draw;
mod handover_limit;
mod operation;
mod placement;
mod plan;
mod proof;
mod refresh;
mod seat_offences;
mod suspension;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

pub use accepted::Accepted;
use accepted::Activity;
pub use admin_request::{AdminRequest, Order};
pub use attestors::{ATTESTORS_ATTEMPT, dealer_seat, resharing};
pub use operation::{Claim, Operation, Request, Stage, Step, Toss};
use plan::{NextCommittee, Plan};
pub use proof::{MAX_PROOF_BYTES, Proof};
use rota_core::{Config, Epoch, Header, Offence, PublicKey, Seat, ServiceSignature, Signed};
use rota_threshold::{DealerLog, PublicPolynomial, Resharing, ValidLog};

/// The attempt in which the committee reshares to itself. That bounds the redraws that an adversary
/// can force in search of a committee that it likes.
pub const LAST_ATTEMPT: u8 = 3;
const LAST_STEP: Stage = Stage::Attempt(LAST_ATTEMPT, Step::Dealing);

/// How long each silent member has been silent.
type ProbeDatabase = BTreeMap<PublicKey, Duration>;

/// A [`Stage`], with the data that is gathered during it.
enum Phase {
    Open,
    Surveying { databases: BTreeMap<Seat, ProbeDatabase> },
    Tossing { attempt: u8 },
    Dealing(Box<Dealing>),
    Concluded(Arc<Config>),
}

/// One attempt to reshare the service key to the next committee.
pub struct Dealing {
    pub resharing: Resharing,
    pub plan: Plan,
    /// The coin as its witnesses gave it; `None` at the genesis. The epoch state does no pairings,
    /// so each seat verifies the coin before it deals.
    pub coin: Option<ServiceSignature>,
    /// The seats whose log has been executed, valid or not. Each gets one try.
    dealers: BTreeSet<Seat>,
    logs: Vec<ValidLog>,
}

/// Whether executing an operation would change anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    Never,
    Now,
    /// Perhaps, at a stage that this replica has not reached.
    Later,
}

/// The replicated state. It reads nothing but the Config and the ordered requests, so all seats
/// conclude the same next Config.
pub struct EpochState {
    config: Arc<Config>,
    accepted: Accepted,
    /// The seats that have made each claim.
    witnesses: BTreeMap<Claim, BTreeSet<Seat>>,
    phase: Phase,
    /// The dealers whose logs were invalid, until the seat drains them into its metrics.
    pub bad_dealers: Vec<PublicKey>,
    /// Each seat's first claim of what this attempt's coin is.
    coin_claims: BTreeMap<PublicKey, Signed<Request>>,
}

impl EpochState {
    pub fn new(config: Arc<Config>) -> Self {
        let accepted = Accepted::new(config.clone());
        let (witnesses, bad_dealers, coin_claims) = Default::default();
        let mut epoch_state =
            Self { config, accepted, witnesses, phase: Phase::Open, bad_dealers, coin_claims };
        if epoch_state.config.epoch() == Epoch::GENESIS {
            epoch_state.start_dealing(0, None);
        }
        epoch_state
    }

    pub fn config(&self) -> &Arc<Config> {
        &self.config
    }

    pub fn accepted(&self) -> &Accepted {
        &self.accepted
    }

    pub fn stage(&self) -> Stage {
        match &self.phase {
            Phase::Open => Stage::Open,
            Phase::Surveying { .. } => Stage::Surveying,
            Phase::Tossing { attempt } => Stage::Attempt(*attempt, Step::Tossing),
            Phase::Dealing(dealing) => Stage::Attempt(dealing.resharing.attempt, Step::Dealing),
            Phase::Concluded(_) => Stage::Concluded,
        }
    }

    pub fn dealing(&self) -> Option<&Dealing> {
        match &self.phase {
            Phase::Dealing(dealing) => Some(dealing),
            _ => None,
        }
    }

    pub fn next_config(&self) -> Option<&Arc<Config>> {
        match &self.phase {
            Phase::Concluded(next) => Some(next),
            _ => None,
        }
    }

    /// Whether the next Config would differ in more than its committee.
    pub fn has_changes(&self) -> bool {
        // Turning domains on lists every group, which is too much work to do after each block.
        self.accepted.extensions.has_domains() != self.config.header().has_domains()
            || Plan::new(&self.config, &self.accepted, NextCommittee::Drawn)
                .differs_from(&self.config)
    }

    /// Whether `operation` would change anything if it were executed now. The mempool, the vote on
    /// a block and execution all go by this. Only seats may be ahead of the stage, since only they
    /// have anything to say after the stop.
    pub fn use_of(&self, signer: PublicKey, operation: &Operation) -> Use {
        let seat = self.config.header().seat(signer);
        match operation.stage().cmp(&self.stage()) {
            std::cmp::Ordering::Greater if seat.is_some() && operation.stage() <= LAST_STEP => {
                Use::Later
            }
            std::cmp::Ordering::Equal if self.is_news(signer, seat, operation) => Use::Now,
            _ => Use::Never,
        }
    }

    /// Whether an operation of the current stage is allowed to `signer`, and has not had its effect
    /// yet.
    fn is_news(&self, signer: PublicKey, seat: Option<Seat>, operation: &Operation) -> bool {
        match (operation, &self.phase, seat) {
            (Operation::Witness(claim), _, Some(seat)) => {
                let has_witnessed = self.witnesses.get(claim).is_some_and(|by| by.contains(&seat));
                !has_witnessed && self.is_possible(*claim)
            }
            (Operation::Silence(_), Phase::Surveying { databases }, Some(seat)) => {
                !databases.contains_key(&seat)
            }
            (Operation::Log { .. }, Phase::Dealing(dealing), Some(seat)) => {
                !dealing.dealers.contains(&seat)
            }
            _ => self.accepted.is_news(signer, operation),
        }
    }

    fn is_possible(&self, claim: Claim) -> bool {
        match claim {
            Claim::Inactive(key) => self.accepted.may_become(key, Activity::Inactive),
            Claim::Reconnect(key) => self.accepted.may_become(key, Activity::Active),
            Claim::Redraw { attempt } => {
                attempt < LAST_ATTEMPT && self.config.epoch() != Epoch::GENESIS
            }
            Claim::RefreshDue(due) => due > self.accepted.carry_over.refresh.due,
            Claim::Lied(key) => self.accepted.may_suspend(key, self.config.epoch()),
            Claim::Stop | Claim::Coin { .. } => true,
        }
    }

    /// Executes an ordered operation, and returns whether it changed anything.
    pub fn execute(&mut self, signer: PublicKey, operation: Operation) -> bool {
        if self.use_of(signer, &operation) != Use::Now {
            return false;
        }
        let stage = self.stage();
        match (operation, self.config.header().seat(signer)) {
            (Operation::Witness(claim), Some(seat)) => self.witness(seat, claim),
            (Operation::Silence(database), Some(seat)) => self.survey(seat, database),
            (Operation::Log { log, .. }, Some(seat)) => self.take_log(seat, &log),
            (operation, _) => self.accepted.execute(signer, operation),
        }
        assert!(self.stage() >= stage, "an epoch never goes back to an earlier stage");
        true
    }

    /// Counts a seat's claim. The claim takes effect at f_ms+1 seats, of which one is honest.
    fn witness(&mut self, seat: Seat, claim: Claim) {
        let witnesses = self.witnesses.entry(claim).or_default();
        witnesses.insert(seat);
        if witnesses.len() < self.config.header().quorums().witnesses() {
            return;
        }
        match claim {
            Claim::Inactive(key) => self.accepted.set_activity(key, Activity::Inactive),
            Claim::Reconnect(key) => self.accepted.set_activity(key, Activity::Active),
            Claim::RefreshDue(due) => self.accepted.follow_schedule(due),
            Claim::Lied(key) => self.accepted.suspend(key, Offence::WitnessedLies, None),
            Claim::Stop => self.phase = Phase::Surveying { databases: BTreeMap::new() },
            Claim::Coin { attempt, coin } => self.start_dealing(attempt, Some(coin)),
            Claim::Redraw { attempt } => {
                tracing::warn!(attempt, "the drawn committee does not answer; drawing another");
                self.phase = Phase::Tossing { attempt: attempt + 1 };
            }
        }
    }

    /// Takes a seat's probe database. A quorum of them ends the survey.
    fn survey(&mut self, seat: Seat, database: ProbeDatabase) {
        let Phase::Surveying { databases } = &mut self.phase else { return };
        databases.insert(seat, database);
        if databases.len() >= self.config.header().quorums().quorum() {
            self.accepted.carry_over.silence = medians(&self.config, databases);
            self.phase = Phase::Tossing { attempt: 0 };
        }
    }

    /// Fixes the next membership and the receivers of the key. With no coin, or in the last
    /// attempt, those are the sitting committee.
    fn start_dealing(&mut self, attempt: u8, coin: Option<ServiceSignature>) {
        let header = self.config.header();
        let drawing = coin.filter(|_| attempt < LAST_ATTEMPT);
        let committee = drawing.map_or(NextCommittee::Sitting, |_| NextCommittee::Drawn);
        let plan = Plan::new(&self.config, &self.accepted, committee);
        let receivers = match drawing {
            Some(coin) => draw::committee(&self.config, &plan, coin),
            None => draw::sitting(&self.config, &plan, coin),
        };
        let resharing = Resharing {
            cluster: header.cluster,
            epoch: header.epoch,
            attempt,
            old: header.service_key().and(PublicPolynomial::parse(&header.sharing.public)),
            receivers,
        };
        let (dealers, logs) = Default::default();
        self.phase = Phase::Dealing(Box::new(Dealing { resharing, plan, coin, dealers, logs }));
    }

    /// Checks a dealer's log. The first quorum of valid logs defines the new shares, and so
    /// concludes the epoch.
    fn take_log(&mut self, dealer: Seat, log: &DealerLog) {
        let Phase::Dealing(dealing) = &mut self.phase else { return };
        dealing.dealers.insert(dealer);
        match dealing.resharing.check(dealer, log) {
            Ok(log) => dealing.logs.push(log),
            Err(fault) => {
                tracing::warn!(dealer, "ignoring a dealer's log: {fault}");
                self.bad_dealers.extend(self.config.header().committee_keys().nth(dealer.into()));
            }
        }
        if dealing.logs.len() >= self.config.header().quorums().quorum() {
            let Dealing { resharing, plan, coin, logs, .. } = &**dealing;
            let mut header = Header {
                committee: resharing.receivers.clone(),
                sharing: resharing.conclude(logs),
                coin: *coin,
                ..plan.header(self.config.header())
            };
            suspension::record(self.accepted.suspensions(), &plan.body, &mut header.extensions);
            let body = plan.body_with_leavers(&self.config, &header);
            self.phase = Phase::Concluded(Arc::new(Config::assemble(header, body)));
        }
    }
}

/// Each member's median silence. At most f of a quorum's 2f+1 values are lies, so the median lies
/// between two honest ones. A member that a database leaves out counts as answering.
fn medians(config: &Config, databases: &BTreeMap<Seat, ProbeDatabase>) -> ProbeDatabase {
    let median = |key: PublicKey| {
        let silence = |database: &ProbeDatabase| database.get(&key).copied().unwrap_or_default();
        let mut values: Vec<_> = databases.values().map(silence).collect();
        values.sort();
        (key, values[values.len() / 2])
    };
    let named: BTreeSet<_> = databases.values().flat_map(BTreeMap::keys).copied().collect();
    let members = named.into_iter().filter(|&key| config.member(key).is_some()).map(median);
    members.filter(|(_, silence)| !silence.is_zero()).collect()
}

#[cfg(test)]
mod tests;
