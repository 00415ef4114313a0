//! The state machine that a committee replicates for one epoch.
//!
//! ```text
//! Open ──STOP──▶ Surveying ──2f+1 probe databases──▶ Tossing ──coin──▶ Dealing ──2f+1 logs──▶ Concluded
//!                                                       ▲─────── redraw ──┘
//! ```
//!
//! The genesis starts at `Dealing`. `accepted` holds what the open epoch took in, each an
//! `operation` such as a `admin_request`; `plan` turns that into the next membership, with `refresh` and
//! `attestors`; and `draw` picks the next committee from it.

mod accepted;
mod admin_request;
mod attestors;
mod draw;
mod operation;
mod plan;
mod refresh;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

pub use accepted::Accepted;
pub use admin_request::{AdminRequest, Order};
pub use attestors::{ATTESTORS_ATTEMPT, dealer_seat, resharing};
pub use operation::{Claim, Operation, Request, Stage, Step, Toss};
use plan::Plan;
use rota_core::{Config, Epoch, Header, PublicKey, Seat, ServiceSignature};
use rota_threshold::{DealerLog, PublicPolynomial, Resharing, ValidLog};

/// In this attempt the committee reshares to itself, which bounds the redraws that an adversary can
/// force.
pub const LAST_ATTEMPT: u8 = 3;
const LAST_STEP: Stage = Stage::Attempt(LAST_ATTEMPT, Step::Dealing);

type ProbeDatabase = BTreeMap<PublicKey, Duration>;

enum Phase {
    Open,
    Surveying { databases: BTreeMap<Seat, ProbeDatabase> },
    Tossing { attempt: u8 },
    Dealing(Box<Dealing>),
    Concluded(Arc<Config>),
}

pub struct Dealing {
    pub resharing: Resharing,
    pub plan: Plan,
    /// As its witnesses have given it. The epoch state does no pairings, so each seat checks it before it deals.
    pub coin: Option<ServiceSignature>,
    /// Those whose log has been executed, valid or not.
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

pub struct EpochState {
    config: Arc<Config>,
    accepted: Accepted,
    witnesses: BTreeMap<Claim, BTreeSet<Seat>>,
    phase: Phase,
    /// Whose logs were invalid, until someone takes note.
    pub bad_dealers: Vec<PublicKey>,
}

impl EpochState {
    pub fn new(config: Arc<Config>) -> Self {
        let accepted = Accepted::new(config.clone());
        let (witnesses, bad_dealers) = Default::default();
        let mut epoch_state = Self { config, accepted, witnesses, phase: Phase::Open, bad_dealers };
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
        Plan::new(&self.config, &self.accepted, false).differs_from(&self.config)
    }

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
            Claim::Inactive(key) => self.accepted.may_turn(key, false),
            Claim::Reconnect(key) => self.accepted.may_turn(key, true),
            Claim::Redraw { attempt } => {
                attempt < LAST_ATTEMPT && self.config.epoch() != Epoch::GENESIS
            }
            Claim::RefreshDue(due) => due > self.accepted.carry_over.recovery.due,
            Claim::Stop | Claim::Coin { .. } => true,
        }
    }

    /// Whether it changed anything.
    pub fn execute(&mut self, signer: PublicKey, operation: Operation) -> bool {
        if self.use_of(signer, &operation) != Use::Now {
            return false;
        }
        match (operation, self.config.header().seat(signer)) {
            (Operation::Witness(claim), Some(seat)) => self.witness(seat, claim),
            (Operation::Silence(database), Some(seat)) => self.survey(seat, database),
            (Operation::Log { log, .. }, Some(seat)) => self.take_log(seat, &log),
            (operation, _) => self.accepted.execute(signer, operation),
        }
        true
    }

    fn witness(&mut self, seat: Seat, claim: Claim) {
        let witnesses = self.witnesses.entry(claim).or_default();
        witnesses.insert(seat);
        if witnesses.len() < self.config.header().quorums().witnesses() {
            return;
        }
        match claim {
            Claim::Inactive(key) => self.accepted.turn(key, false),
            Claim::Reconnect(key) => self.accepted.turn(key, true),
            Claim::RefreshDue(due) => self.accepted.follow_schedule(due),
            Claim::Stop => self.phase = Phase::Surveying { databases: BTreeMap::new() },
            Claim::Coin { attempt, coin } => self.start_dealing(attempt, Some(coin)),
            Claim::Redraw { attempt } => {
                tracing::warn!(attempt, "the drawn committee does not answer; drawing another");
                self.phase = Phase::Tossing { attempt: attempt + 1 };
            }
        }
    }

    fn survey(&mut self, seat: Seat, database: ProbeDatabase) {
        let Phase::Surveying { databases } = &mut self.phase else { return };
        databases.insert(seat, database);
        if databases.len() >= self.config.header().quorums().quorum() {
            self.accepted.carry_over.silence = medians(&self.config, databases);
            self.phase = Phase::Tossing { attempt: 0 };
        }
    }

    fn start_dealing(&mut self, attempt: u8, coin: Option<ServiceSignature>) {
        let header = self.config.header();
        let drawing = coin.filter(|_| attempt < LAST_ATTEMPT);
        let plan = Plan::new(&self.config, &self.accepted, drawing.is_none());
        let receivers = match drawing {
            Some(coin) => draw::committee(&self.config, &plan, coin),
            None => header.committee.iter().map(|seat| plan.contact_of(seat)).collect(),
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

    /// The first quorum of valid logs defines the new shares.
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
            let header = Header {
                committee: resharing.receivers.clone(),
                sharing: resharing.conclude(logs),
                coin: *coin,
                ..plan.header(self.config.header())
            };
            let body = plan.body_with_leavers(&self.config, &header);
            self.phase = Phase::Concluded(Arc::new(Config::assemble(header, body)));
        }
    }
}

/// The median of a quorum lies between two honest values. A member left out counts as answering.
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
