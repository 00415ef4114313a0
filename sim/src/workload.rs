//! Clients that fight over a few objects and store chunks, and keep a record of it.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;
use rota_core::{Role, Time};
use rota_dbqs::{Call as Storage, ObjectName, chunk_key};
use rota_node::{Answer, Call, Failure};

use crate::history::{Access, History};
use crate::{Host, Verdict, World};

const CLIENTS: usize = 3;
/// Two callers share each client, as processes may share a profile.
const CALLERS_PER_CLIENT: usize = 2;
const OBJECTS: usize = 6;
const TIMEOUT: Duration = Duration::from_secs(4);
const MAX_PAUSE: Duration = Duration::from_millis(120);

#[derive(Clone, Copy, Debug)]
enum Intent {
    Write {
        object: usize,
        value: Option<u64>,
    },
    Read {
        object: usize,
    },
    PutChunk(u64),
    /// Of a chunk whose put has been acknowledged.
    GetChunk(u64),
}

enum Caller {
    Pausing { until: Time },
    Calling { id: u64, intent: Intent, called: i64 },
}

pub struct Workload {
    callers: Vec<(Host, Caller)>,
    objects: Vec<ObjectName>,
    chunks: Vec<u64>,
    next_value: u64,
    history: History,
    pub completed: usize,
}

pub fn bytes(value: u64) -> Bytes {
    value.to_be_bytes().to_vec().into()
}

impl Workload {
    pub fn new(world: &mut World) -> Verdict<Self> {
        let clients: Vec<_> =
            (0..CLIENTS).map(|_| world.add_client(Role::Writer)).collect::<Verdict<_>>()?;
        let writers: BTreeSet<_> = clients.iter().map(|&client| world.member(client).key).collect();
        let object =
            |n| ObjectName::new(format!("object {n}"), writers.clone()).map_err(|e| e.to_string());
        let callers = clients.repeat(CALLERS_PER_CLIENT).into_iter();
        Ok(Self {
            callers: callers
                .map(|client| (client, Caller::Pausing { until: Time::ZERO }))
                .collect(),
            objects: (0..OBJECTS).map(object).collect::<Verdict<_>>()?,
            chunks: Vec::new(),
            next_value: 0,
            history: History::default(),
            completed: 0,
        })
    }

    pub fn run_for(&mut self, world: &mut World, duration: Duration) -> Verdict {
        let end = world.now() + duration;
        while world.now() < end {
            self.collect(world)?;
            let mut next = end;
            for index in 0..self.callers.len() {
                match self.callers[index] {
                    (client, Caller::Pausing { until }) if until <= world.now() => {
                        let intent = self.choose(world);
                        self.callers[index].1 = self.begin(world, client, intent, TIMEOUT);
                    }
                    (_, Caller::Pausing { until }) => next = next.min(until),
                    (_, Caller::Calling { .. }) => {}
                }
            }
            world.step(next)?;
        }
        Ok(())
    }

    fn choose(&mut self, world: &mut World) -> Intent {
        self.next_value += 1;
        let object = world.rng.random_range(0..OBJECTS);
        match world.rng.random_range(0..20) {
            0..6 => Intent::Write { object, value: Some(self.next_value) },
            6 => Intent::Write { object, value: None },
            7..9 if !self.chunks.is_empty() => {
                Intent::GetChunk(self.chunks[world.rng.random_range(0..self.chunks.len())])
            }
            7..13 => Intent::PutChunk(self.next_value),
            _ => Intent::Read { object },
        }
    }

    fn begin(
        &mut self,
        world: &mut World,
        client: Host,
        intent: Intent,
        timeout: Duration,
    ) -> Caller {
        let call = match intent {
            Intent::Write { object, value } => {
                Storage::PutObject(self.objects[object].clone(), value.map(bytes))
            }
            Intent::Read { object } => Storage::GetObject(self.objects[object].key()),
            Intent::PutChunk(value) => Storage::PutChunk(bytes(value)),
            Intent::GetChunk(value) => Storage::GetChunk(chunk_key(&bytes(value))),
        };
        Caller::Calling {
            id: world.begin(client, Call::Dbqs(call), timeout),
            intent,
            called: self.history.tick(),
        }
    }

    /// Records the calls that have ended, and returns how many of them timed out.
    fn collect(&mut self, world: &mut World) -> Verdict<usize> {
        let mut timeouts = 0;
        for index in 0..self.callers.len() {
            if let (client, Caller::Calling { id, intent, called }) = self.callers[index]
                && let Some(result) = world.take_result(client, id)
            {
                timeouts += usize::from(result.is_err());
                self.record(intent, called, result)?;
                let pause = world.rng.random_range(Duration::ZERO..MAX_PAUSE);
                self.callers[index].1 = Caller::Pausing { until: world.now() + pause };
            }
        }
        Ok(timeouts)
    }

    fn record(&mut self, intent: Intent, called: i64, result: Result<Answer, Failure>) -> Verdict {
        let found = match (result, intent) {
            (Ok(Answer::Value(found)), _) => found,
            (
                Err(Failure::TimedOut { may_have_happened: true, .. }),
                Intent::Write { object, value },
            ) => {
                self.history.abandoned(object, called, value);
                return Ok(());
            }
            (Err(Failure::TimedOut { .. }), _) => return Ok(()),
            (other, _) => return Err(format!("{intent:?} ended with {other:?}")),
        };
        self.completed += 1;
        match intent {
            Intent::Write { object, value } => {
                self.history.completed(object, called, Access::Write(value))
            }
            Intent::Read { object } => {
                let value =
                    found.map(|bytes| bytes[..].try_into().map(u64::from_be_bytes)).transpose();
                let value =
                    value.map_err(|_| format!("object {object} has a value that nobody wrote"))?;
                self.history.completed(object, called, Access::Read(value));
            }
            Intent::PutChunk(value) => self.chunks.push(value),
            Intent::GetChunk(value) if found == Some(bytes(value)) => {}
            Intent::GetChunk(value) => {
                return Err(format!("the acknowledged chunk {value} read as {found:?}"));
            }
        }
        Ok(())
    }

    /// Lets the calls under way end.
    pub fn drain(&mut self, world: &mut World) -> Verdict<usize> {
        let (mut timeouts, end) = (0, world.now() + Duration::from_mins(2));
        while self.callers.iter().any(|(_, caller)| matches!(caller, Caller::Calling { .. })) {
            if !world.step(end)? {
                return Err("a call outlived its deadline".into());
            }
            timeouts += self.collect(world)?;
        }
        Ok(timeouts)
    }

    /// Reads everything back from a calm cluster, and judges the whole history.
    pub fn verify(mut self, world: &mut World) -> Verdict {
        self.drain(world)?;
        let client = self.callers[0].0;
        let reads = (0..OBJECTS).map(|object| Intent::Read { object });
        for intent in reads.chain(self.chunks.clone().into_iter().map(Intent::GetChunk)) {
            let caller = self.begin(world, client, intent, Duration::from_mins(1));
            self.callers = vec![(client, caller)];
            if self.drain(world)? > 0 {
                return Err(format!(
                    "{intent:?} timed out in a calm cluster: {}",
                    world.describe()
                ));
            }
        }
        self.history.check()
    }
}
