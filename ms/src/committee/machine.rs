//! The epoch state as a HotStuff application, with its mempool.
//!
//! A request waits in the pool until it has been executed or can no longer change anything. The age
//! of the oldest request that could be ordered drives the view change, so a leader can neither
//! stall nor censor. The pool therefore takes care not to count what an honest leader could not
//! have proposed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use rota_core::{
    ClusterVersion, Config, Digest, Env, Misbehaviour, Observation, PublicKey, Signed, Time,
    Verified, codec,
};
use rota_hotstuff::{App, MAX_PAYLOAD_BYTES};

use super::{Context, Io};
use crate::epoch_state::{EpochState, Operation, Request, Use};
use crate::{RESEND, proofs};

/// The limit on one request, with room for the largest probe database.
const MAX_REQUEST_BYTES: usize = 512 << 10;
/// One signer's room in the pool. A seat has more than other nodes, since it may have to claim that
/// many members fell silent.
const MAX_WAITING_BYTES_PER_SEAT: usize = 4 << 20;
const MAX_WAITING_BYTES_PER_NODE: usize = 16 << 10;

/// The limit on ordered requests that changed nothing. An honest leader orders a few, which others
/// made needless while they were in flight. Past the limit, seats vote only for useful requests, so
/// a leader cannot pad the log.
const MAX_WASTED_BYTES: usize = 1 << 20;

/// A request's place in the pool: its signer, and its [`Operation::slot`].
type Slot = (PublicKey, Digest);

struct Waiting {
    request: Verified<Request>,
    bytes: usize,
    /// Since when the request could have been ordered; `None` while it belongs to a later stage.
    since: Option<Time>,
}

pub(super) struct Machine {
    epoch_state: EpochState,
    pool: BTreeMap<Slot, Waiting>,
    /// Caches [`EpochState::has_changes`], which plans a whole Config, until the next block.
    has_changes: Option<bool>,
    wasted_bytes: usize,
    next_resend: Time,
    /// The highest version that this seat may propose or vote for a raise to.
    supported: ClusterVersion,
    /// The highest version of any block that this seat has proposed, or was willing to vote for.
    backed: ClusterVersion,
}

fn slot(request: &Signed<Request>) -> Slot {
    (request.signer, request.body.operation.slot())
}

fn requests(payload: &[u8]) -> Option<Vec<Signed<Request>>> {
    codec::unpack(payload).ok()
}

impl Machine {
    pub fn new(config: Arc<Config>) -> Self {
        Self {
            supported: config.version(),
            backed: config.version(),
            epoch_state: EpochState::new(config),
            pool: BTreeMap::new(),
            has_changes: None,
            wasted_bytes: 0,
            next_resend: Time::ZERO,
        }
    }

    pub fn epoch_state(&self) -> &EpochState {
        &self.epoch_state
    }

    pub fn has_changes(&mut self) -> bool {
        *self.has_changes.get_or_insert_with(|| self.epoch_state.has_changes())
    }

    pub fn supported(&self) -> ClusterVersion {
        self.supported
    }

    /// Sets the highest version that this seat may vote for. A raise that has lost its support
    /// leaves the pool, so that no leader is blamed for leaving it out.
    pub fn set_supported(&mut self, version: ClusterVersion) {
        if std::mem::replace(&mut self.supported, version) > version {
            self.pool.retain(|_, waiting| waiting.request.body.operation.version() <= version);
        }
    }

    /// The version that a binary must support to carry on from this seat's log.
    pub fn backed(&self) -> ClusterVersion {
        self.backed.max(self.epoch_state.accepted().version())
    }

    /// Whether a block may hold `request`, as far as versions go.
    ///
    /// \[S31\] A binary of the Config's version would skip a whole block for one request that it
    /// cannot decode. So the only such request that is allowed is a genuine raise, and \[S32\] only
    /// while this seat's own poll shows that the members support it.
    fn is_within_version(&self, request: &Signed<Request>) -> bool {
        let operation = &request.body.operation;
        if operation.version() <= self.epoch_state.accepted().version() {
            return true;
        }
        let is_raise = matches!(operation, Operation::Certificate(_))
            && self.epoch_state.use_of(request.signer, operation) == Use::Now;
        is_raise && operation.version() <= self.supported
    }

    /// Notes the versions of requests that this seat proposes or accepts, for [`Machine::backed`].
    fn back<'a>(&mut self, requests: impl IntoIterator<Item = &'a Signed<Request>>) {
        let versions = requests.into_iter().map(|request| request.body.operation.version());
        self.backed = versions.fold(self.backed, Ord::max);
    }

    /// Whether the operation is new to the pool, and could still change something.
    pub fn wants(&self, signer: PublicKey, operation: &Operation) -> bool {
        !self.pool.contains_key(&(signer, operation.slot()))
            && operation.version() <= self.supported
            && self.epoch_state.use_of(signer, operation) != Use::Never
    }

    /// Takes a request from the network. A raise is not taken this way, but only straight from an
    /// admin: a liar that could keep one in the pools would cause view changes for as long as it
    /// liked.
    pub fn offer(&mut self, request: Signed<Request>, now: Time) {
        let config = self.epoch_state.config();
        if request.body.epoch == config.epoch()
            && request.body.operation.version() <= config.version()
            && self.wants(request.signer, &request.body.operation)
            && let Some(request) = request.verify(Request::scope(config))
        {
            self.insert(request, now);
        }
    }

    /// Puts a verified request into the pool, if its signer has room.
    pub fn insert(&mut self, request: Verified<Request>, now: Time) {
        let (signer, bytes) = (request.signer, codec::size(&*request));
        let signers = self.pool.range((signer, Digest([0; 32]))..=(signer, Digest([u8::MAX; 32])));
        let allowed = match self.epoch_state.config().header().seat(signer) {
            Some(_) => MAX_WAITING_BYTES_PER_SEAT,
            None => MAX_WAITING_BYTES_PER_NODE,
        };
        let since =
            (self.epoch_state.use_of(signer, &request.body.operation) == Use::Now).then_some(now);
        // Requests for later stages have few slots. If they counted here, a liar could fill the
        // leader's quota with them and then have it blamed for what it had to drop.
        let due = signers.filter(|(_, waiting)| waiting.since.is_some());
        if bytes <= MAX_REQUEST_BYTES && bytes + due.map(|(_, w)| w.bytes).sum::<usize>() <= allowed
        {
            self.pool.insert(slot(&request), Waiting { request, bytes, since });
        }
    }

    /// Repeats this seat's own waiting requests to all, and forwards others' to the leader. A
    /// faulty node may have sent its request to everyone but the leader, to have an honest leader
    /// deposed.
    pub fn resend(&mut self, context: &Context, leader: PublicKey, io: &mut Io) {
        let Some(oldest) = self.waiting_since() else { return };
        if !io.is_due(oldest + RESEND / 2) || !io.every(RESEND / 2, &mut self.next_resend) {
            return;
        }
        for Waiting { request, .. } in self.pool.values().filter(|waiting| waiting.since.is_some())
        {
            if request.signer == context.key.public() {
                context.pass_on(request, context.config.header().committee_keys(), io);
            } else {
                context.pass_on(request, [leader], io);
            }
        }
    }
}

impl App for Machine {
    fn propose(&mut self, in_flight: &[Bytes]) -> Option<Bytes> {
        let proposed = in_flight.iter().filter_map(|payload| requests(payload)).flatten();
        let proposed: BTreeSet<_> = proposed.map(|request| slot(&request)).collect();
        let fresh =
            self.pool.iter().filter(|(slot, w)| w.since.is_some() && !proposed.contains(slot));
        let mut fresh: Vec<_> = fresh.map(|(_, waiting)| waiting).collect();
        // Oldest first, since the oldest request is the one that times the leader out.
        fresh.sort_by_key(|waiting| waiting.since);
        let mut room = MAX_PAYLOAD_BYTES / 2;
        let fitting = fresh.into_iter().map_while(|waiting| {
            room = room.checked_sub(waiting.bytes)?;
            Some((*waiting.request).clone())
        });
        let batch: Vec<_> = fitting.collect();
        self.back(&batch);
        (!batch.is_empty()).then(|| codec::pack(&batch))
    }

    fn validate(&mut self, payload: &[u8]) -> bool {
        let Some(requests) = requests(payload).filter(|it| !it.is_empty()) else { return false };
        let config = self.epoch_state.config();
        let is_genuine = |request: &Signed<Request>| {
            // A request in the pool had its signature checked when it came in.
            let is_known = self.pool.get(&slot(request)).is_some_and(|w| *w.request == *request);
            is_known
                || request.body.epoch == config.epoch()
                    && request.is_genuine(Request::scope(config))
        };
        let is_wanted = |request: &Signed<Request>| {
            self.wasted_bytes < MAX_WASTED_BYTES
                || self.epoch_state.use_of(request.signer, &request.body.operation) == Use::Now
        };
        let is_valid = requests.iter().all(|request| is_wanted(request) && is_genuine(request))
            && requests.iter().all(|request| self.is_within_version(request));
        if is_valid {
            self.back(&requests);
        }
        is_valid
    }

    fn execute(&mut self, payload: &[u8], env: &mut Env) {
        // [S35] Honest seats have decoded it, or it would not have committed.
        let Some(requests) = requests(payload) else {
            return env.disk.report_undecodable("a block that the committee has committed");
        };
        for request in requests {
            let bytes = codec::size(&request);
            if !self.epoch_state.execute_signed(request) {
                self.wasted_bytes += bytes;
            }
        }
        for dealer in self.epoch_state.bad_dealers.drain(..) {
            env.observe(Observation::Misbehaviour(Misbehaviour::InvalidDealing, dealer));
        }
        for proof in self.epoch_state.take_proofs() {
            proofs::keep(&proof, &mut env.disk);
        }
        self.has_changes = None;
        // The block may have opened a stage. Its requests start to count against the leader only
        // now.
        self.pool.retain(|&(signer, _), waiting| {
            let usefulness = self.epoch_state.use_of(signer, &waiting.request.body.operation);
            if usefulness == Use::Now {
                waiting.since.get_or_insert(env.now);
            }
            usefulness != Use::Never
        });
    }

    fn waiting_since(&self) -> Option<Time> {
        self.pool.values().filter_map(|waiting| waiting.since).min()
    }
}

#[cfg(test)]
mod tests {
    use rota_core::{Epoch, Genesis, Grant, Header, Setting, Settings, StoreError, fixtures};

    use super::*;
    use crate::epoch_state::Claim;

    fn in_first_epoch(genesis: &Config) -> Machine {
        let header = Header { epoch: Epoch::FIRST, ..genesis.header().clone() };
        Machine::new(Arc::new(Config::assemble(header, genesis.body().clone())))
    }

    #[test]
    fn the_only_block_that_release_1_cannot_read_is_a_genuine_raise_with_support() {
        let genesis = fixtures::genesis(4, Settings::default(), 0);
        let mut machine = in_first_epoch(&genesis.config());
        let config = machine.epoch_state().config().clone();
        let block = |operation| {
            codec::pack(&vec![Request::sign(operation, &fixtures::key(0), &config).into_signed()])
        };
        let grant = Grant::Set { serial: 1, settings: vec![Setting::Version(ClusterVersion::V2)] };
        let raise = fixtures::certificate(&genesis, grant).into_signed();
        let forged = Signed { signer: fixtures::member(0).key, ..raise.clone() };
        let incarnation = fixtures::member(0).incarnation;

        assert!(!machine.validate(&block(Operation::Certificate(raise.clone()))));
        machine.set_supported(ClusterVersion::V2);
        assert!(!machine.validate(&block(Operation::Certificate(forged))));
        assert!(
            !machine.validate(&block(Operation::Join { admission: raise.clone(), incarnation }))
        );
        assert_eq!(machine.backed(), ClusterVersion::V1);
        assert!(machine.validate(&block(Operation::Certificate(raise))));
        assert_eq!(machine.backed(), ClusterVersion::V2);
    }

    #[test]
    fn a_request_counts_only_if_it_is_signed_for_the_configs_version() {
        let genesis = fixtures::genesis(4, Settings::default(), 0);
        let genesis = Genesis { version: ClusterVersion::V2, ..genesis }.config();
        let mut machine = in_first_epoch(&genesis);
        let stop = Operation::Witness(Claim::Stop);
        let new =
            Request::sign(stop, &fixtures::key(0), machine.epoch_state().config()).into_signed();
        let old = Verified::sign(&fixtures::key(0), genesis.cluster(), new.body.clone());
        assert!(!machine.validate(&codec::pack(&vec![old.into_signed()])));
        assert!(machine.validate(&codec::pack(&vec![new])));
    }

    #[test]
    fn a_committed_block_that_does_not_decode_stops_the_node() {
        let genesis = fixtures::genesis(4, Settings::default(), 0).config();
        let mut env = fixtures::env(0);
        in_first_epoch(&genesis).execute(b"\x01 a new kind of request", &mut env);
        assert!(matches!(env.disk.failure(), Some(StoreError::Newer(_))));
    }

    #[test]
    fn a_leader_cannot_pad_the_log_without_end() {
        let genesis = fixtures::genesis(4, Settings::default(), 0).config();
        let mut machine = in_first_epoch(&genesis);
        let stop = |seat, times| {
            let request =
                Request { epoch: Epoch::FIRST, operation: Operation::Witness(Claim::Stop) };
            let request = Verified::sign(&fixtures::key(seat), genesis.cluster(), request);
            codec::pack(&vec![request.into_signed(); times])
        };
        machine.execute(&stop(0, 100), &mut fixtures::env(0));
        assert!(machine.validate(&stop(0, 1)) && !machine.validate(&stop(0, 0)));
        machine.execute(&stop(0, 15_000), &mut fixtures::env(0));
        assert!(!machine.validate(&stop(0, 1)) && machine.validate(&stop(1, 1)));
    }
}
