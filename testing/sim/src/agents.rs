//! The servers and clients of a mobile register, among agents that move at the start of each period.
//!
//! The agents are as bad as we know how to make them. They always move to servers that they have not just
//! held. All tell one lie, with the highest stamp, and it arrives at once. They flood
//! readers with it, and give them old values and none too. Before they leave a server they
//! echo the lie for the next period, and they leave it behind in place of the true values. True messages take
//! no time or all that they may, and calls begin at every phase of the period.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rota_core::{
    Caller, ClusterId, Env, Hello, Io, LinkId, MobileModel, MobileTerms, Outgoing, Peer, PublicKey,
    Recipient, Role, Settings, Stamp, Standing, Time, fixtures,
};
use rota_mode::Client as _;
use rota_node::modes::registers::{Call, Client, Message, Register, Replica, Value};

use crate::checks::ensure;
use crate::workload::bytes;
use crate::{Report, Verdict};

pub const DELAY: Duration = Duration::from_millis(100);
/// Δ over δ, in tenths: on both sides of each step in the number of replicas.
pub const TIMINGS: [u32; 9] = [11, 14, 15, 19, 20, 25, 30, 40, 41];
const PERIODS: u32 = 150;
/// So that what is sent before a move has not arrived by then, and all else has within δ.
const INSTANT: Duration = Duration::from_micros(1);

pub fn terms(mobile_model: MobileModel, mobile_f: u8, tenths: u32) -> MobileTerms {
    let settings = Settings {
        mobile_model,
        mobile_f,
        mobile_delay: DELAY,
        mobile_period: DELAY * tenths / 10,
        ..Settings::default()
    };
    MobileTerms::of(&settings).expect("the model is on")
}

/// The seed picks the model, the timing and the number of agents in turn.
pub(crate) fn run(seed: u64) -> Verdict<Report> {
    let model = [MobileModel::Cam, MobileModel::Cum][seed as usize % 2];
    let (timing, agents) = (TIMINGS[seed as usize / 2 % TIMINGS.len()], 1 + seed / 18 % 2);
    let (reads, writes) = withstand(terms(model, agents as u8, timing), seed)?;
    Ok(Report { trace: 0, counts: vec![("regular reads", reads), ("writes", writes)] })
}

/// Returns how many reads and writes there were, unless a read failed or was not regular.
pub fn withstand(terms: MobileTerms, seed: u64) -> Verdict<(usize, usize)> {
    let mut run = Run::new(terms, seed);
    while let Some(((now, _), (host, event))) =
        run.queue.pop_first().filter(|((now, _), _)| now.0 < terms.period * PERIODS)
    {
        run.now = now;
        match event {
            Event::Move => run.move_agents(),
            Event::Call => run.call(host),
            Event::Wake => run.step(host, None)?,
            Event::Message(from, message) => run.step(host, Some((from, message)))?,
        }
    }
    Ok((run.reads, run.completed as usize))
}

enum Event {
    Move,
    Call,
    Wake,
    Message(usize, Message),
}

/// The servers are the first hosts. The writer comes next, and then the readers.
struct Run {
    terms: MobileTerms,
    rng: ChaCha8Rng,
    now: Time,
    queue: BTreeMap<(Time, u64), (usize, Event)>,
    scheduled: u64,
    envs: Vec<Env>,
    wakes: Vec<Option<Time>>,
    servers: Vec<Replica>,
    /// Each with the last write that had completed when its read began.
    clients: Vec<(Client, u64)>,
    /// The first of the servers that host an agent.
    front: usize,
    /// In order.
    written: Vec<Value>,
    begun: u64,
    completed: u64,
    reads: usize,
}

const CLIENTS: usize = 9;

fn key(host: usize) -> PublicKey {
    PublicKey([host as u8; 32])
}

fn lie() -> Value {
    Value { stamp: Stamp(u64::MAX), bytes: bytes(u64::MAX) }
}

impl Run {
    fn new(terms: MobileTerms, seed: u64) -> Self {
        let hosts = terms.replicas + CLIENTS;
        let envs: Vec<_> = (0..hosts).map(|host| fixtures::env(seed << 8 | host as u64)).collect();
        let (queue, wakes, servers) = (BTreeMap::new(), vec![None; hosts], Vec::new());
        let (rng, clients) =
            (ChaCha8Rng::seed_from_u64(seed), (0..CLIENTS).map(|_| Default::default()).collect());
        let mut run = Self {
            terms,
            rng,
            now: Time::ZERO,
            queue,
            scheduled: 0,
            envs,
            wakes,
            servers,
            clients,
            front: 0,
            written: Vec::new(),
            begun: 0,
            completed: 0,
            reads: 0,
        };
        run.servers = (0..terms.replicas).map(|host| run.open(host)).collect();
        (1..PERIODS).for_each(|period| run.schedule(0, terms.period * period, Event::Move));
        for host in 0..hosts {
            let is_server = host < terms.replicas;
            run.schedule(
                host,
                if is_server { Duration::ZERO } else { 2 * terms.period },
                if is_server { Event::Wake } else { Event::Call },
            );
        }
        run
    }

    fn open(&self, host: usize) -> Replica {
        Replica::open(
            self.terms,
            (0..self.terms.replicas).map(key).collect(),
            &self.envs[host].disk,
        )
    }

    fn register(&self) -> Register {
        Register::new(key(self.terms.replicas), "register")
    }

    fn schedule(&mut self, host: usize, after: Duration, event: Event) {
        self.scheduled += 1;
        self.queue.insert((self.now + after, self.scheduled), (host, event));
    }

    /// None in the first period, in which all servers start.
    fn is_held(&self, host: usize) -> bool {
        let MobileTerms { replicas, agents, period, .. } = self.terms;
        self.now.0 >= period
            && host < replicas
            && (host + replicas - self.front) % replicas < agents
    }

    fn move_agents(&mut self) {
        let MobileTerms { replicas, agents, period, .. } = self.terms;
        let left: Vec<_> =
            (0..replicas).filter(|&host| self.is_held(host) && self.now.0 > period).collect();
        self.front = (self.front + agents) % replicas;
        let number = (self.now.0.as_micros() / period.as_micros()) as u64;
        let echo = Message::Echo { period: number, values: vec![(self.register(), lie())] };
        for from in (0..replicas)
            .filter(|&host| left.contains(&host) || self.is_held(host))
            .collect::<Vec<_>>()
        {
            (0..replicas).for_each(|to| {
                self.schedule(to, Duration::ZERO, Event::Message(from, echo.clone()))
            });
        }
        for host in left {
            Replica::plant([(self.register(), lie())], &mut self.envs[host].disk);
            self.servers[host] = self.open(host);
            self.schedule(host, Duration::ZERO, Event::Wake);
        }
    }

    fn call(&mut self, host: usize) {
        let (writer, number) = (self.register().writer, host - self.terms.replicas);
        self.begun += u64::from(number == 0);
        let call = if number == 0 {
            Call::Write(writer, "register".into(), bytes(self.begun))
        } else {
            Call::Read(writer, "register".into())
        };
        self.clients[number].0.start(0, call);
        self.clients[number].1 = self.completed;
        self.schedule(host, Duration::ZERO, Event::Wake);
    }

    fn step(&mut self, host: usize, input: Option<(usize, Message)>) -> Verdict {
        self.wakes[host].take_if(|wake| *wake <= self.now);
        if let Some((from, Message::Read { id, .. })) =
            input.clone().filter(|_| host < self.terms.replicas)
        {
            self.lie_to_reader(host, from, id);
        }
        if self.is_held(host) {
            return Ok(());
        }
        let (env, servers) =
            (&mut self.envs[host], (0..self.terms.replicas).map(key).collect::<Vec<_>>());
        (env.now, env.date) = (self.now, Stamp::default() + self.now.0);
        let (mut io, mut ended) = (Io::new(env), Vec::new());
        if let Some(server) = self.servers.get_mut(host) {
            if let Some((from, message)) = input {
                let cluster = ClusterId([0; 32]);
                let peer = Peer::new(
                    LinkId(from as u64),
                    key(from),
                    Hello { cluster, certificate: None },
                    cluster,
                );
                server.handle(
                    Caller { peer: &peer, standing: Standing::Client(Role::Writer) },
                    message,
                    &mut io,
                );
            }
            server.advance(&mut io);
        } else {
            let (client, _) = &mut self.clients[host - servers.len()];
            input.into_iter().for_each(|(from, message)| client.handle_reply(key(from), message));
            ended = client.advance_calls(self.terms, &servers, &mut io);
        }
        io.into_outbox().into_iter().for_each(|sent| self.carry(host, sent));
        if let Some(wake) = self.envs[host]
            .take_wake()
            .filter(|&wake| self.wakes[host].is_none_or(|set| wake < set))
        {
            self.wakes[host] = Some(wake);
            self.schedule(host, wake - self.now, Event::Wake);
        }
        ended.into_iter().try_for_each(|(_, outcome)| {
            self.judge(host, outcome.map_err(|failure| format!("{failure:?}")))
        })
    }

    /// The agents know of a read as soon as it is sent, and speak through each server that they come to.
    fn lie_to_reader(&mut self, server: usize, reader: usize, id: u64) {
        let MobileTerms { replicas, agents, period, .. } = self.terms;
        let past = Duration::from_nanos((self.now.0.as_nanos() % period.as_nanos()) as u64);
        let moves = (server + replicas - self.front) % replicas / agents;
        if self.now.0 >= period {
            let after = (period * moves as u32).saturating_sub(past);
            let old = self.written.iter().rev().skip(1).take(4).cloned().collect();
            let flood = std::iter::repeat_n(vec![lie()], 20);
            for values in [Vec::new(), old].into_iter().chain(flood) {
                self.schedule(
                    reader,
                    after,
                    Event::Message(server, Message::Values { id, values }),
                );
            }
        }
    }

    fn carry(&mut self, from: usize, Outgoing { to, message }: Outgoing<Message>) {
        if let Message::Write { value, .. } = &message
            && self.written.last() != Some(value)
        {
            self.written.push(value.clone());
        }
        for recipient in to {
            let to = match recipient {
                Recipient::Member(key) => key.0[0].into(),
                Recipient::Link(link) => link.0 as usize,
                Recipient::Node(..) | Recipient::Seed(_) => continue,
            };
            let delay = match self.rng.random_range(0..5) {
                0 | 1 => Duration::ZERO,
                2 | 3 => DELAY - INSTANT,
                _ => self.rng.random_range(Duration::ZERO..DELAY),
            };
            self.schedule(to, delay, Event::Message(from, message.clone()));
        }
    }

    fn judge(&mut self, host: usize, outcome: Verdict<Option<Bytes>>) -> Verdict {
        let (number, at) = (host - self.terms.replicas, self.now.0);
        let found = outcome.map_err(|failure| format!("at {at:?}, a call ended with {failure}"))?;
        if number == 0 {
            self.completed = self.begun;
        } else {
            let (value, least) = (
                found.map_or(0, |it| it[..].try_into().map_or(u64::MAX, u64::from_be_bytes)),
                self.clients[number].1,
            );
            ensure((least..=self.begun).contains(&value), || {
                format!("at {at:?}, a read found {value}, after write {least}")
            })?;
            self.reads += 1;
        }
        // The writer sometimes rests while the agents go all the way round.
        let rest = number == 0 && self.rng.random_bool(0.1);
        let longest = if rest {
            self.terms.period * 3 * self.terms.replicas as u32
        } else {
            self.terms.period
        };
        let pause = if self.rng.random_bool(0.3) {
            Duration::ZERO
        } else {
            self.rng.random_range(Duration::ZERO..longest)
        };
        self.schedule(host, pause, Event::Call);
        Ok(())
    }
}
