//! One caller on one item. Every answer has to be that of a lone executor, which nothing disturbs.

use bytes::Bytes;
use rand_chacha::ChaCha8Rng;
use rota_core::ClusterVersion;
use rota_dbft::workbench::Workbench;
use rota_dbft::{Kind, Outcome as Executed};
use rota_node::{Answer, Call, Failure};

use crate::checks::ensure;
use crate::workload::crowd::{Outcome, Traffic};
use crate::{Host, Verdict};

/// Chooses the calls on one item of a service.
pub(super) trait Script: Default {
    const SERVICE: &str;

    fn choose(&mut self, rng: &mut ChaCha8Rng) -> (Kind, Bytes);

    /// The reply to the call that it chose last.
    fn learn(&mut self, kind: Kind, reply: &[u8]);
}

pub(super) struct Mirror<S> {
    script: S,
    reference: Workbench,
    /// An item is given up once the outcome of a write on it is unknown.
    items_given_up: usize,
}

impl<S: Script> Mirror<S> {
    /// The lone executor has the rules of `version`.
    pub fn new(version: ClusterVersion) -> Self {
        let reference = Workbench::at(version, S::SERVICE, rota_node::bundled_services());
        Self { script: S::default(), reference, items_given_up: 0 }
    }
}

impl<S: Script> Traffic for Mirror<S> {
    type Intent = (Kind, Bytes);

    fn choose(&mut self, _: Host, rng: &mut ChaCha8Rng) -> Self::Intent {
        self.script.choose(rng)
    }

    fn call(&self, (kind, body): &Self::Intent) -> Call {
        let item = format!("mirror {}", self.items_given_up);
        let call = rota_dbft::Call::new(S::SERVICE, &item, *kind, body.clone());
        Call::Dbft(call.expect("the call is within the limits"))
    }

    fn record(&mut self, (kind, body): Self::Intent, _: (i64, i64), outcome: Outcome) -> Verdict {
        let seen = match outcome {
            Ok(Answer::Response(response)) => Executed::Done(response.reply),
            Err(Failure::Rejected(reason)) => Executed::Rejected(reason),
            Err(Failure::TimedOut { may_have_happened: true, .. } | Failure::OutcomeUnknown) => {
                *self = Self {
                    items_given_up: self.items_given_up + 1,
                    ..Self::new(self.reference.genesis.version)
                };
                return Ok(());
            }
            Err(Failure::TimedOut { .. }) => return Ok(()),
            other => return Err(format!("a call of {} ended with {other:?}", S::SERVICE)),
        };
        let expected = match kind {
            Kind::Execute => self.reference.execute(body.clone()),
            _ => self.reference.query(body.clone()),
        };
        if let Executed::Done(reply) = &seen {
            self.script.learn(kind, reply);
        }
        ensure(seen == expected, || {
            format!("{} answers {body:?} with {seen:?}, and alone with {expected:?}", S::SERVICE)
        })
    }
}
