//! One lease after another, each with a key. The key must last as long as its lease, and not outlast its end.

use std::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rota_core::Time;
use rota_kv::{self as kv, LeaseId, Operation, Put, Query, Reply, Txn};
use rota_node::{Call, Failure};

use crate::checks::ensure;
use crate::workload::crowd::{Outcome, Traffic};
use crate::workload::keys;
use crate::{Host, Verdict};

/// One that no other caller uses.
const KEYSPACE: usize = 100;
const TTL: Duration = Duration::from_secs(1);
/// By then an unread clock lags by more than a tick.
const LAG: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Intent {
    /// One that keeps the clock running, so that it lags between the others.
    GrantLong,
    Grant,
    Attach(LeaseId),
    Renew(LeaseId),
    Revoke(LeaseId),
    Inspect(LeaseId),
    List,
    /// Waits until the lease's key is gone.
    AwaitClearing(LeaseId),
    Get(LeaseId),
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Stage {
    #[default]
    Unleased,
    Granted(LeaseId),
    Attached(LeaseId),
    Ended(LeaseId),
    Cleared(LeaseId),
}

#[derive(Default)]
pub(super) struct Leases {
    stage: Stage,
    now: Time,
    /// Of the call under way.
    began: Time,
    /// Until then the lease must last.
    safe_until: Time,
    has_long_lease: bool,
    /// Until then it does nothing that reads the clock.
    idle_until: Time,
}

impl Traffic for Leases {
    type Intent = Intent;

    fn set_time(&mut self, now: Time) {
        self.now = now;
    }

    fn choose(&mut self, _: Host, rng: &mut ChaCha8Rng) -> Intent {
        self.began = self.now;
        match (self.stage, rng.random_range(0..60)) {
            (Stage::Unleased, _) if !self.has_long_lease => Intent::GrantLong,
            (Stage::Unleased, _) if self.now < self.idle_until => Intent::List,
            (Stage::Unleased, _) => Intent::Grant,
            (Stage::Granted(id), _) => Intent::Attach(id),
            (Stage::Attached(id), 0) => Intent::Renew(id),
            (Stage::Attached(id), 1) => {
                self.safe_until = self.now;
                Intent::Revoke(id)
            }
            (Stage::Attached(_), 2..8) => Intent::List,
            (Stage::Attached(id), 8..20) => Intent::Inspect(id),
            (Stage::Ended(id), _) => Intent::AwaitClearing(id),
            (Stage::Attached(id) | Stage::Cleared(id), _) => Intent::Get(id),
        }
    }

    fn call(&self, intent: &Intent) -> Call {
        let execute = |operation| keys::execute(KEYSPACE, &operation);
        let query = |query| keys::query(KEYSPACE, &query);
        match *intent {
            Intent::GrantLong => execute(Operation::Grant { id: None, ttl: 1000 * TTL }),
            Intent::Grant => execute(Operation::Grant { id: None, ttl: TTL }),
            Intent::Attach(id) => {
                execute(Operation::Txn(Txn::new().then(Put::new(id.0.to_string(), "").lease(id))))
            }
            Intent::Renew(id) => execute(Operation::Renew(id)),
            Intent::Revoke(id) => execute(Operation::Revoke(id)),
            Intent::Inspect(id) => query(Query::Lease(id)),
            Intent::List => query(Query::Leases),
            Intent::AwaitClearing(id) => query(Query::Cleared(id)),
            Intent::Get(id) => query(Query::Get(id.0.to_string().into())),
        }
    }

    fn record(&mut self, intent: Intent, _: (i64, i64), outcome: Outcome) -> Verdict {
        let reply = match outcome {
            Ok(answer) => keys::reply(answer)?.0,
            Err(Failure::TimedOut { .. } | Failure::OutcomeUnknown) => return Ok(()),
            Err(other) => return Err(format!("{intent:?} ended with {other:?}")),
        };
        self.stage = match (self.stage, intent, reply) {
            (_, Intent::Grant, Ok(Reply::Lease(lease))) => {
                self.safe_until = self.began + TTL;
                Stage::Granted(lease.id)
            }
            (stage, Intent::GrantLong, Ok(_)) => {
                (self.has_long_lease, self.idle_until) = (true, self.now + LAG);
                stage
            }
            (_, Intent::Attach(id), Ok(_)) => Stage::Attached(id),
            (_, Intent::Revoke(id), Ok(_)) => Stage::Ended(id),
            (_, Intent::AwaitClearing(id), Ok(_)) => Stage::Cleared(id),
            (Stage::Cleared(_), _, Ok(Reply::Value(entry))) => {
                ensure(entry.is_none(), || format!("{entry:?} has outlasted its lease"))?;
                Stage::Unleased
            }
            (
                Stage::Granted(id) | Stage::Attached(id),
                _,
                Err(kv::Error::NoLease) | Ok(Reply::Value(None)),
            ) => {
                ensure(self.now >= self.safe_until, || format!("{id:?} has run out early"))?;
                Stage::Ended(id)
            }
            // A revocation whose outcome is unknown may still follow, and has made `safe_until` the past.
            (stage, Intent::Renew(_), Ok(_)) if self.safe_until > self.now => {
                self.safe_until = self.began + TTL;
                stage
            }
            (stage, _, Ok(_)) => stage,
            (_, _, Err(error)) => return Err(format!("{intent:?} ended with {error:?}")),
        };
        Ok(())
    }
}
