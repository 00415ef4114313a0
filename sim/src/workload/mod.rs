//! Clients that keep calling, and a record of what they saw.
//!
//! `objects`, `rows`, `attested`, `keys` and `watcher` each choose calls and judge the results. `history` asks whether
//! one order of events explains them. `vandal` is a faulty client.

pub mod attested;
pub mod history;
pub mod keys;
pub mod objects;
pub mod rows;
mod vandal;
mod watcher;

use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rota_core::{Limits, Role, Time};
use rota_node::{Answer, Call, Failure};

use self::keys::KeyValues;
use self::objects::Objects;
use self::rows::Rows;
use self::vandal::Vandal;
use self::watcher::Watcher;
use crate::{Host, Verdict, World};

const CLIENTS: usize = 2;
const TIMEOUT: Duration = Duration::from_secs(4);
const MAX_PAUSE: Duration = Duration::from_millis(200);

type Outcome = Result<Answer, Failure>;

/// Half of the pauses end on a beat, so that calls start together.
fn after_a_pause(world: &mut World) -> Time {
    let beats = (world.now().0.as_nanos() / MAX_PAUSE.as_nanos()) as u32;
    match world.rng.random() {
        true => Time(MAX_PAUSE * (beats + 1)),
        false => world.now() + world.rng.random_range(Duration::ZERO..MAX_PAUSE),
    }
}

/// One kind of call.
trait Traffic {
    type Intent: std::fmt::Debug;

    fn choose(&mut self, rng: &mut ChaCha8Rng) -> Self::Intent;

    fn call(&self, intent: &Self::Intent) -> Call;

    /// `span` holds the ticks at which the call began and ended.
    fn record(&mut self, intent: Self::Intent, span: (i64, i64), outcome: Outcome) -> Verdict;
}

/// Traffic that writes.
trait Audited: Traffic {
    /// Reads that show all that has been written, and then writes that show that nothing is stuck.
    fn audit(&self) -> Vec<Self::Intent>;

    fn check(&self) -> Verdict;
}

enum Caller<I> {
    Pausing { until: Time },
    Calling { id: u64, intent: I, began: i64 },
}

/// Some callers of one kind. Several share each client, as processes may share a profile.
struct Crowd<T: Traffic> {
    traffic: T,
    callers: Vec<(Host, Caller<T::Intent>)>,
    /// Orders calls and returns, also within one instant of virtual time.
    ticks: i64,
    completed: usize,
}

impl<T: Traffic> Crowd<T> {
    fn new(traffic: T, clients: &[Host]) -> Self {
        let callers = clients.iter().map(|&client| (client, Caller::Pausing { until: Time::ZERO }));
        Self { traffic, callers: callers.collect(), ticks: 0, completed: 0 }
    }

    fn tick(&mut self) -> i64 {
        self.ticks += 1;
        self.ticks
    }

    /// Returns when the next pause ends.
    fn start_calls(&mut self, world: &mut World) -> Option<Time> {
        for index in 0..self.callers.len() {
            if let (client, Caller::Pausing { until }) = self.callers[index]
                && until <= world.now()
            {
                let intent = self.traffic.choose(&mut world.rng);
                let id = world.begin(client, self.traffic.call(&intent), TIMEOUT);
                self.callers[index].1 = Caller::Calling { id, intent, began: self.tick() };
            }
        }
        let pause = |(_, caller): &(_, _)| {
            if let Caller::Pausing { until } = *caller { Some(until) } else { None }
        };
        self.callers.iter().filter_map(pause).min()
    }

    /// Records the calls that have ended, and says whether any is still under way.
    fn collect(&mut self, world: &mut World) -> Verdict<bool> {
        for index in 0..self.callers.len() {
            if let (client, Caller::Calling { id, .. }) = self.callers[index]
                && let Some(outcome) = world.take_result(client, id)
            {
                let until = after_a_pause(world);
                if let Caller::Calling { intent, began, .. } =
                    std::mem::replace(&mut self.callers[index].1, Caller::Pausing { until })
                {
                    self.completed += usize::from(outcome.is_ok());
                    let span = (began, self.tick());
                    self.traffic.record(intent, span, outcome)?;
                }
            }
        }
        Ok(self.callers.iter().any(|(_, caller)| matches!(caller, Caller::Calling { .. })))
    }

    fn verify(&mut self, world: &mut World) -> Verdict
    where
        T: Audited,
    {
        for intent in self.traffic.audit() {
            let (call, began) = (self.traffic.call(&intent), self.tick());
            let mut outcome =
                world.call(self.callers[0].0, call.clone(), Duration::from_mins(1))?;
            // For an epoch, and for one more if a write from the next was lying in wait.
            for _ in 0..40 {
                if let Err(Failure::Frozen(_)) = outcome {
                    world.run_for(Duration::from_millis(500))?;
                    outcome =
                        world.call(self.callers[0].0, call.clone(), Duration::from_mins(1))?;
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
}

pub struct Workload {
    objects: Crowd<Objects>,
    rows: Option<Crowd<Rows>>,
    keys: Crowd<KeyValues>,
    watcher: Crowd<Watcher>,
    vandal: Option<Vandal>,
}

pub fn bytes(value: u64) -> Bytes {
    value.to_be_bytes().to_vec().into()
}

impl Workload {
    pub fn new(world: &mut World, has_vandal: bool) -> Verdict<Self> {
        let vandal = has_vandal.then(|| Vandal::new(world)).transpose()?;
        let clients: Vec<_> =
            (0..CLIENTS).map(|_| world.add_client(Role::Writer)).collect::<Verdict<_>>()?;
        let writers = clients.iter().chain(vandal.as_ref().map(|vandal| &vandal.host));
        let writers = writers.map(|&client| world.member(client).key).collect();
        Ok(Self {
            objects: Crowd::new(Objects::new(&writers)?, &clients.repeat(2)),
            rows: None,
            keys: Crowd::new(KeyValues::default(), &clients.repeat(2)),
            watcher: Crowd::new(Watcher::default(), &clients[..1]),
            vandal,
        })
    }

    /// Adds callers on tables, half of whom go through `proxies`. The vandal turns to the tables.
    pub fn add_tables(&mut self, world: &mut World, admin: Host, proxies: &[Host]) -> Verdict {
        let clients = [
            world.add_client(Role::Writer)?,
            world.add_client_via(Role::Writer, Limits::default(), proxies)?,
        ];
        let writers = clients.iter().chain(self.vandal.as_ref().map(|vandal| &vandal.host));
        let writers = writers.map(|&client| world.member(client).key).collect();
        rows::charter(world, admin, &writers)?;
        self.rows = Some(Crowd::new(Rows::default(), &clients.repeat(3)));
        Ok(())
    }

    pub fn counts(&self) -> Vec<(&'static str, usize)> {
        let rows = self.rows.as_ref().map(|rows| ("calls on rows", rows.completed));
        let others = [
            ("object calls", self.objects.completed),
            ("key-value calls", self.keys.completed),
            ("watched events", self.watcher.traffic.events()),
            ("faulty clients' tricks", self.vandal.as_ref().map_or(0, |vandal| vandal.tricks)),
            ("writes held off by a co-writer", self.objects.traffic.frozen),
        ];
        others.into_iter().chain(rows).collect()
    }

    fn collect(&mut self, world: &mut World) -> Verdict<bool> {
        self.watcher.collect(world)?;
        let rows = self.rows.as_mut().map_or(Ok(false), |rows| rows.collect(world))?;
        Ok(self.objects.collect(world)? | self.keys.collect(world)? | rows)
    }

    pub fn run_for(&mut self, world: &mut World, duration: Duration) -> Verdict {
        let end = world.now() + duration;
        while world.now() < end {
            self.collect(world)?;
            if let Some(vandal) = &mut self.vandal {
                let rows = self.rows.as_mut().map(|rows| (&mut rows.traffic, rows.ticks));
                vandal.act((&mut self.objects.traffic, self.objects.ticks), rows, world);
            }
            let pauses = [
                self.vandal.as_ref().map(|vandal| vandal.next_trick),
                self.objects.start_calls(world),
                self.rows.as_mut().and_then(|rows| rows.start_calls(world)),
                self.keys.start_calls(world),
                self.watcher.start_calls(world),
            ];
            world.step(pauses.into_iter().flatten().fold(end, Time::min))?;
        }
        Ok(())
    }

    /// Lets the reads and writes under way end.
    pub fn drain(&mut self, world: &mut World) -> Verdict {
        let end = world.now() + 2 * TIMEOUT;
        while self.collect(world)? {
            if !world.step(end)? {
                return Err("a call outlived its deadline".into());
            }
        }
        Ok(())
    }

    /// Reads everything back from a calm cluster, and judges the whole history.
    pub fn verify(&mut self, world: &mut World) -> Verdict {
        self.drain(world)?;
        self.objects.verify(world)?;
        if let Some(rows) = &mut self.rows {
            rows.verify(world)?;
            Rows::converge(world, &[rows.callers[0].0, rows.callers[1].0])?;
        }
        self.keys.verify(world)?;
        let (revision, contents) =
            self.keys.traffic.last_seen(watcher::KEYSPACE).ok_or("the audit saw nothing")?;
        let end = world.now() + Duration::from_mins(1);
        while self.watcher.traffic.revision() < revision && world.now() < end {
            let pause = self.watcher.start_calls(world);
            world.step(pause.unwrap_or(end))?;
            self.watcher.collect(world)?;
        }
        self.watcher.traffic.agrees_with(revision, &contents)
    }
}
