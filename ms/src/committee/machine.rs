//! The ledger as consensus sees it, with the requests that wait to be ordered.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use rota_core::{
    Config, Digest, Env, Misbehaviour, Observation, PublicKey, Signed, Time, Verified, codec,
};
use rota_hotstuff::{App, MAX_PAYLOAD_BYTES};

use super::{Io, Office};
use crate::RESEND;
use crate::ledger::{Ledger, Operation, Request, Use};
use crate::message::EpochMessage;

/// Room for the largest probe database.
const MAX_REQUEST_BYTES: usize = 512 << 10;
/// For each signer: a committee member may have to claim that many members fell silent.
const MAX_WAITING_BYTES_PER_SEAT: usize = 4 << 20;
const MAX_WAITING_BYTES_PER_NODE: usize = 16 << 10;

/// Of ordered requests that changed nothing. An honest leader orders a few, which others had made
/// needless while they were in flight. Past this a leader can no longer pad the log with them.
const MAX_WASTED_BYTES: usize = 1 << 20;

type Slot = (PublicKey, Digest);

struct Waiting {
    request: Verified<Request>,
    bytes: usize,
    /// Since when it could have been ordered; `None` if it belongs to a later stage.
    since: Option<Time>,
}

pub(super) struct Machine {
    ledger: Ledger,
    pool: BTreeMap<Slot, Waiting>,
    has_changes: Option<bool>,
    wasted_bytes: usize,
    next_resend: Time,
}

fn slot(request: &Signed<Request>) -> Slot {
    (request.signer, request.body.operation.slot())
}

fn requests(payload: &[u8]) -> Option<Vec<Signed<Request>>> {
    codec::unpack(payload).ok()
}

impl Machine {
    pub fn new(config: Arc<Config>) -> Self {
        let ledger = Ledger::new(config);
        Self {
            ledger,
            pool: BTreeMap::new(),
            has_changes: None,
            wasted_bytes: 0,
            next_resend: Time::ZERO,
        }
    }

    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub fn has_changes(&mut self) -> bool {
        *self.has_changes.get_or_insert_with(|| self.ledger.has_changes())
    }

    pub fn wants(&self, signer: PublicKey, operation: &Operation) -> bool {
        !self.pool.contains_key(&(signer, operation.slot()))
            && self.ledger.use_of(signer, operation) != Use::Never
    }

    /// Takes a request from the network.
    pub fn offer(&mut self, request: Signed<Request>, now: Time) {
        let config = self.ledger.config();
        if request.body.epoch == config.epoch()
            && self.wants(request.signer, &request.body.operation)
            && let Some(request) = request.verify(config.cluster())
        {
            self.insert(request, now);
        }
    }

    pub fn insert(&mut self, request: Verified<Request>, now: Time) {
        let (signer, bytes) = (request.signer, codec::size(&*request));
        let signers = self.pool.range((signer, Digest([0; 32]))..=(signer, Digest([u8::MAX; 32])));
        let allowed = match self.ledger.config().header().seat(signer) {
            Some(_) => MAX_WAITING_BYTES_PER_SEAT,
            None => MAX_WAITING_BYTES_PER_NODE,
        };
        let since =
            (self.ledger.use_of(signer, &request.body.operation) == Use::Now).then_some(now);
        // Requests for later stages have few slots. If they counted here, a liar could fill the
        // leader's quota with them and then have it blamed for what it had to drop.
        let due = signers.filter(|(_, waiting)| waiting.since.is_some());
        if bytes <= MAX_REQUEST_BYTES && bytes + due.map(|(_, w)| w.bytes).sum::<usize>() <= allowed
        {
            self.pool.insert(slot(&request), Waiting { request, bytes, since });
        }
    }

    /// Repeats this seat's own requests to all, and passes others' to the leader, which may not
    /// have had them and must not be blamed for that.
    pub fn resend(&mut self, office: &Office, leader: PublicKey, io: &mut Io) {
        let Some(oldest) = self.waiting_since() else { return };
        if !io.is_due(oldest + RESEND / 2) || !io.every(RESEND / 2, &mut self.next_resend) {
            return;
        }
        for Waiting { request, .. } in self.pool.values().filter(|waiting| waiting.since.is_some())
        {
            let message = EpochMessage::Submit(Box::new((**request).clone()));
            if request.signer == office.key.public() {
                office.tell_all(message, io);
            } else {
                io.send(leader, message);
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
        fresh.sort_by_key(|waiting| waiting.since);
        let mut room = MAX_PAYLOAD_BYTES / 2;
        let fitting = fresh.into_iter().map_while(|waiting| {
            room = room.checked_sub(waiting.bytes)?;
            Some(&*waiting.request)
        });
        let batch: Vec<_> = fitting.collect();
        (!batch.is_empty()).then(|| codec::pack(&batch))
    }

    fn validate(&mut self, payload: &[u8]) -> bool {
        let config = self.ledger.config();
        let is_genuine = |request: &Signed<Request>| {
            let is_known = self.pool.get(&slot(request)).is_some_and(|w| *w.request == *request);
            is_known || request.body.epoch == config.epoch() && request.is_genuine(config.cluster())
        };
        let is_wanted = |request: &Signed<Request>| {
            self.wasted_bytes < MAX_WASTED_BYTES
                || self.ledger.use_of(request.signer, &request.body.operation) == Use::Now
        };
        requests(payload).is_some_and(|requests| {
            !requests.is_empty() && requests.iter().all(|r| is_wanted(r) && is_genuine(r))
        })
    }

    fn execute(&mut self, payload: &[u8], env: &mut Env) {
        for request in requests(payload).unwrap_or_default() {
            let bytes = codec::size(&request);
            if !self.ledger.execute(request.signer, request.body.operation) {
                self.wasted_bytes += bytes;
            }
        }
        for dealer in self.ledger.bad_dealers.drain(..) {
            env.observe(Observation::Misbehaviour(Misbehaviour::InvalidDealing, dealer));
        }
        self.has_changes = None;
        self.pool.retain(|&(signer, _), waiting| {
            let usefulness = self.ledger.use_of(signer, &waiting.request.body.operation);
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
    use rota_core::{Epoch, Header, Settings, fixtures};

    use super::*;
    use crate::ledger::Claim;

    #[test]
    fn a_leader_cannot_pad_the_log_without_end() {
        let genesis = fixtures::genesis(4, Settings::default(), 0).config();
        let header = Header { epoch: Epoch::FIRST, ..genesis.header().clone() };
        let mut machine = Machine::new(Arc::new(Config::seal(header, genesis.body().clone())));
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
