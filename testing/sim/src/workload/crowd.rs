//! Some callers of one kind, each of which calls, pauses and calls again.

use std::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rota_core::Time;
use rota_node::{Answer, Call, Failure};

use crate::{Host, Verdict, World};

pub(super) const TIMEOUT: Duration = Duration::from_secs(4);
const MAX_PAUSE: Duration = Duration::from_millis(200);

pub(super) type Outcome = Result<Answer, Failure>;

/// One kind of call.
pub(super) trait Traffic {
    type Intent: std::fmt::Debug;

    /// Comes before each [`Traffic::choose`] and [`Traffic::record`] in a storm.
    fn set_time(&mut self, _now: Time) {}

    /// For this client to do next.
    fn choose(&mut self, client: Host, rng: &mut ChaCha8Rng) -> Self::Intent;

    fn call(&self, intent: &Self::Intent) -> Call;

    /// `span` holds the ticks at which the call began and ended.
    fn record(&mut self, intent: Self::Intent, span: (i64, i64), outcome: Outcome) -> Verdict;

    /// For the first client in a calm cluster: reads that show all that has been written, and writes that
    /// show that nothing is stuck.
    fn audit(&self) -> Vec<Self::Intent> {
        Vec::new()
    }

    /// Judges the whole history.
    fn check(&self) -> Verdict {
        Ok(())
    }
}

/// A [`Crowd`], whatever its traffic.
pub(super) trait Callers {
    /// Returns when the next pause ends.
    fn start_calls(&mut self, world: &mut World) -> Option<Time>;

    /// Records the calls that have ended, and says whether any is still under way.
    fn collect(&mut self, world: &mut World) -> Verdict<bool>;

    fn verify(&mut self, world: &mut World) -> Verdict;

    /// What its calls are counted as, and how many have succeeded.
    fn count(&self) -> (&'static str, usize);
}

enum Caller<I> {
    Pausing { until: Time },
    Calling { id: u64, intent: I, began: i64 },
}

/// Several callers share each client, as processes may share a profile.
pub(super) struct Crowd<T: Traffic> {
    pub traffic: T,
    name: &'static str,
    callers: Vec<(Host, Caller<T::Intent>)>,
    timeout: Duration,
    max_pause: Duration,
    /// Orders calls and returns, also within one instant of virtual time.
    pub ticks: i64,
    completed: usize,
}

impl<T: Traffic> Crowd<T> {
    pub fn new(name: &'static str, traffic: T, clients: &[Host]) -> Self {
        let callers = clients.iter().map(|&client| (client, Caller::Pausing { until: Time::ZERO }));
        let (callers, timeout, max_pause) = (callers.collect(), TIMEOUT, MAX_PAUSE);
        Self { traffic, name, callers, timeout, max_pause, ticks: 0, completed: 0 }
    }

    pub fn paced(self, max_pause: Duration, timeout: Duration) -> Self {
        Self { max_pause, timeout: timeout.min(TIMEOUT), ..self }
    }

    pub fn client(&self, caller: usize) -> Host {
        self.callers[caller].0
    }

    fn tick(&mut self) -> i64 {
        self.ticks += 1;
        self.ticks
    }

    /// Half of the pauses end on a beat, so that calls start together.
    fn after_a_pause(&self, world: &mut World) -> Time {
        let beats = (world.now().0.as_nanos() / self.max_pause.as_nanos()) as u32;
        match world.rng.random() {
            true => Time(self.max_pause * (beats + 1)),
            false => world.now() + world.rng.random_range(Duration::ZERO..self.max_pause),
        }
    }
}

impl<T: Traffic> Callers for Crowd<T> {
    fn start_calls(&mut self, world: &mut World) -> Option<Time> {
        self.traffic.set_time(world.now());
        for index in 0..self.callers.len() {
            if let (client, Caller::Pausing { until }) = self.callers[index]
                && until <= world.now()
            {
                let intent = self.traffic.choose(client, &mut world.rng);
                let id = world.begin(client, self.traffic.call(&intent), self.timeout);
                self.callers[index].1 = Caller::Calling { id, intent, began: self.tick() };
            }
        }
        let pause = |(_, caller): &(_, _)| {
            if let Caller::Pausing { until } = *caller { Some(until) } else { None }
        };
        self.callers.iter().filter_map(pause).min()
    }

    fn collect(&mut self, world: &mut World) -> Verdict<bool> {
        self.traffic.set_time(world.now());
        for index in 0..self.callers.len() {
            if let (client, Caller::Calling { id, .. }) = self.callers[index]
                && let Some(outcome) = world.take_result(client, id)
            {
                let until = self.after_a_pause(world);
                if let Caller::Calling { intent, began, .. } =
                    std::mem::replace(&mut self.callers[index].1, Caller::Pausing { until })
                {
                    tracing::debug!(at = ?world.now().0, client, ?intent, ?outcome, "a call has ended");
                    self.completed += usize::from(outcome.is_ok());
                    let span = (began, self.tick());
                    self.traffic.record(intent, span, outcome)?;
                }
            }
        }
        Ok(self.callers.iter().any(|(_, caller)| matches!(caller, Caller::Calling { .. })))
    }

    fn verify(&mut self, world: &mut World) -> Verdict {
        for intent in self.traffic.audit() {
            let (call, began) = (self.traffic.call(&intent), self.tick());
            let mut outcome = world.call(self.client(0), call.clone(), Duration::from_mins(1))?;
            // For an epoch, and for one more if a write from the next was lying in wait.
            for _ in 0..40 {
                if let Err(Failure::Frozen(_)) = outcome {
                    world.run_for(Duration::from_millis(500))?;
                    outcome = world.call(self.client(0), call.clone(), Duration::from_mins(1))?;
                }
            }
            if let Err(failure) = outcome {
                return Err(format!(
                    "{intent:?} ended with {failure:?} in a calm cluster: {}",
                    world.describe()
                ));
            }
            let span = (began, self.tick());
            self.traffic.record(intent, span, outcome)?;
        }
        self.traffic.check()
    }

    fn count(&self) -> (&'static str, usize) {
        (self.name, self.completed)
    }
}
