//! Writers that fight over a few names in attested storage.

use std::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rota_core::Role;
use rota_dbqs::ObjectName;
use rota_node::modes::attested::Call as Order;
use rota_node::{Answer, Call, Failure};

use super::history::History;
use super::objects::{Access, Register};
use super::{Callers, Crowd, Outcome, Traffic, bytes};
use crate::{Host, Verdict, World};

/// The last is written once, at the start.
const NAMES: usize = 3;

pub fn name(number: usize) -> ObjectName {
    ObjectName::open(number.to_string()).expect("the name is short")
}

#[derive(Default)]
struct Names {
    next_value: u64,
    history: History<Register>,
    failures: usize,
}

impl Traffic for Names {
    /// A name, and the value to write, if any.
    type Intent = (usize, Option<u64>);

    fn choose(&mut self, _: Host, rng: &mut ChaCha8Rng) -> Self::Intent {
        self.next_value += 1;
        match rng.random_range(0..NAMES) {
            _ if self.next_value == 1 => (NAMES - 1, Some(1)),
            name => (name, (name < NAMES - 1 && rng.random()).then_some(self.next_value)),
        }
    }

    fn call(&self, &(number, value): &Self::Intent) -> Call {
        Call::Attested(
            value.map_or(Order::Get(name(number)), |value| Order::Put(name(number), bytes(value))),
        )
    }

    fn record(&mut self, intent: Self::Intent, span: (i64, i64), outcome: Outcome) -> Verdict {
        match (intent, outcome) {
            ((name, None), Ok(Answer::Receipt(receipt))) => {
                let value = receipt
                    .answer
                    .value
                    .map(|value| value[..].try_into().map_or(0, u64::from_be_bytes));
                self.history.completed(name, span, Access::Read(value));
            }
            ((name, value), Ok(Answer::Receipt(_))) => {
                self.history.completed(name, span, Access::Write(value))
            }
            ((name, value), Err(Failure::TimedOut { may_have_happened, .. })) => {
                self.failures += 1;
                if may_have_happened {
                    self.history.abandoned(name, span.0, Access::Write(value));
                }
            }
            (intent, other) => return Err(format!("{intent:?} ended with {other:?}")),
        }
        Ok(())
    }

    fn audit(&self) -> Vec<Self::Intent> {
        let reads = (0..NAMES).map(|name| (name, None));
        reads.clone().chain([(0, Some(u64::MAX))]).chain(reads).collect()
    }

    fn check(&self) -> Verdict {
        self.history.check("attested name")
    }
}

pub struct AttestedLoad(Crowd<Names>);

impl AttestedLoad {
    pub fn new(world: &mut World) -> Verdict<Self> {
        let clients = [world.add_client(Role::Writer)?, world.add_client(Role::Writer)?];
        Ok(Self(Crowd::new("attested calls", Names::default(), &clients.repeat(2))))
    }

    /// How many calls have been answered, and how many have timed out.
    pub fn counts(&self) -> (usize, usize) {
        (self.0.count().1, self.0.traffic.failures)
    }

    /// Fails if that takes more than five virtual minutes.
    pub fn run_until(
        &mut self,
        world: &mut World,
        mut holds: impl FnMut(&mut World) -> bool,
    ) -> Verdict {
        let end = world.now() + Duration::from_mins(5);
        while !holds(world) {
            self.0.collect(world)?;
            let pause = self.0.start_calls(world);
            if world.now() >= end {
                return Err(format!("gave up waiting under load: {}", world.describe()));
            }
            world.step(pause.unwrap_or(end))?;
        }
        Ok(())
    }

    pub fn run_for(&mut self, world: &mut World, duration: Duration) -> Verdict {
        let end = world.now() + duration;
        self.run_until(world, |world| world.now() >= end)
    }

    pub fn verify(&mut self, world: &mut World) -> Verdict {
        while self.0.collect(world)? {
            world.run_for(Duration::from_millis(10))?;
        }
        self.0.verify(world)
    }
}
