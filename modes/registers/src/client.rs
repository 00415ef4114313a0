//! A write takes up to 3δ. A read takes 2δ, or 4δ against slow agents, and fails if no value has reached
//! its threshold by then.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;

use bytes::Bytes;
use rota_core::{
    Access, Author, Config, MobileTerms, Need, PublicKey, Refusal, SignedHeader, Stamp, StoreKind,
    Time,
};
use rota_mode::Ended;

use super::{Io, KEPT, MAX_VALUE_BYTES, Message, Register, Registers, Value, calendar, servers};

/// A call on the register with this writer and this name.
#[derive(Clone, Debug)]
pub enum Call {
    Write(PublicKey, String, Bytes),
    Read(PublicKey, String),
}

impl Call {
    /// The scope that the call takes.
    pub fn need(&self) -> Need<'_> {
        match self {
            Self::Write(_, name, _) => Need::named(Access::Write, StoreKind::Register, name),
            Self::Read(_, name) => Need::named(Access::Read, StoreKind::Register, name),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Refused(Refusal),
    /// Too few servers answered in time, or agreed.
    Unconfirmed {
        is_write: bool,
    },
}

/// Of one server's replies, so many of the first and of the last count. An agent may have flooded the
/// reader through it before or after its true ones.
const ENDS: usize = 4;

type Outcome = Result<Option<Bytes>, Failure>;

/// A call that has been sent.
struct Flight {
    /// Nobody can answer it before it is made.
    id: u64,
    began: Time,
    request: Message,
    sends: u32,
    acknowledgements: BTreeMap<PublicKey, Option<Refusal>>,
    replies: BTreeMap<PublicKey, Vec<Vec<Value>>>,
}

#[derive(Default)]
pub struct Client {
    calls: BTreeMap<u64, (Call, Option<Flight>)>,
    last_stamp: Stamp,
    /// Whether its requests have to carry their registers' names.
    is_scoped: bool,
}

impl rota_mode::Client<Registers> for Client {
    type Done = Infallible;

    /// Nothing is signed here, so it needs no key.
    fn new(author: Author) -> Self {
        Self { is_scoped: author.credential.body.scopes().is_some(), ..Self::default() }
    }

    fn start(&mut self, id: u64, call: Call) {
        self.calls.insert(id, (call, None));
    }

    fn calls(&self) -> impl Iterator<Item = u64> {
        self.calls.keys().copied()
    }

    fn cancel(&mut self, id: u64) -> bool {
        matches!(self.calls.remove(&id), Some((Call::Write(..), Some(_))))
    }

    /// A call ends only when its time is up, however many servers have answered by then.
    fn handle(
        &mut self,
        header: SignedHeader,
        from: PublicKey,
        message: Message,
    ) -> Option<Ended<Registers>> {
        if servers(&header.header).contains(&from) {
            self.handle_reply(from, message);
        }
        None
    }

    fn advance(&mut self, config: &Config, io: &mut Io) -> Vec<Ended<Registers>> {
        MobileTerms::of(config.settings())
            .map_or_else(Vec::new, |terms| self.advance_calls(terms, &servers(config.header()), io))
    }
}

impl Client {
    /// `from` is one of the servers.
    pub fn handle_reply(&mut self, from: PublicKey, message: Message) {
        let (Message::Values { id, .. } | Message::Written { id, .. }) = message else { return };
        let mut flights = self.calls.values_mut().filter_map(|(_, flight)| flight.as_mut());
        let Some(flight) = flights.find(|flight| flight.id == id) else { return };
        match message {
            Message::Values { values, .. }
                if values.iter().all(|it| it.bytes.len() <= MAX_VALUE_BYTES) =>
            {
                let replies = flight.replies.entry(from).or_default();
                if replies.len() == 2 * ENDS {
                    replies.remove(ENDS);
                }
                replies.push(values);
            }
            Message::Written { refusal, .. } => drop(flight.acknowledgements.insert(from, refusal)),
            _ => {}
        }
    }

    /// Returns the calls that have ended.
    pub fn advance_calls(
        &mut self,
        terms: MobileTerms,
        servers: &[PublicKey],
        io: &mut Io,
    ) -> Vec<(u64, Outcome)> {
        let mut ended = Vec::new();
        let mut written = BTreeSet::new();
        for (&id, (call, flight)) in &mut self.calls {
            // A register has one writer, which writes one value at a time.
            if matches!(call, Call::Write(writer, name, _) if !written.insert(Register::new(*writer, name)))
            {
                continue;
            }
            if flight.is_none() {
                *flight = Flight::begin(call, self.is_scoped, terms, &mut self.last_stamp, io);
            }
            ended.extend(
                flight
                    .as_mut()
                    .and_then(|flight| flight.advance(terms, servers, io))
                    .map(|outcome| (id, outcome)),
            );
        }
        for (id, _) in &ended {
            self.calls.remove(id);
            let now = io.now;
            io.wake_at(now);
        }
        ended
    }
}

impl Flight {
    fn begin(
        call: &Call,
        is_scoped: bool,
        terms: MobileTerms,
        last_stamp: &mut Stamp,
        io: &mut Io,
    ) -> Option<Self> {
        let id = u64::from_le_bytes(io.entropy.array());
        let request = match call.clone() {
            Call::Read(writer, name) if is_scoped => Message::ReadNamed { id, writer, name },
            Call::Read(writer, name) => {
                Message::Read { id, register: Register::new(writer, &name) }
            }
            Call::Write(writer, name, bytes) => {
                // It has to arrive before the agents move. A timer is always a little late.
                let (_, past) = calendar(io.date, terms.period);
                if past + terms.delay >= terms.period && past >= terms.delay / 8 {
                    let next = io.now + (terms.period - past);
                    io.wake_at(next);
                    return None;
                }
                *last_stamp = io.date.max(Stamp(last_stamp.0 + 1));
                let value = Value { stamp: *last_stamp, bytes };
                match is_scoped {
                    true => Message::WriteNamed { id, name, value },
                    false => Message::Write { id, register: Register::new(writer, &name), value },
                }
            }
        };
        let (acknowledgements, replies) = Default::default();
        Some(Self { id, began: io.now, request, sends: 0, acknowledgements, replies })
    }

    fn advance(
        &mut self,
        terms: MobileTerms,
        servers: &[PublicKey],
        io: &mut Io,
    ) -> Option<Outcome> {
        let is_write = matches!(self.request, Message::Write { .. } | Message::WriteNamed { .. });
        // A write goes twice, as an echo does.
        let (sends, gap, lasts) = match is_write {
            true => (2, terms.delay / 2, 2 * terms.delay),
            false => (terms.asks, terms.delay, (terms.asks + 1) * terms.delay),
        };
        while self.sends < sends && io.is_due(self.began + self.sends * gap) {
            io.broadcast(servers.iter().copied(), self.request.clone());
            self.sends += 1;
        }
        io.is_due(self.began + lasts)
            .then(|| if is_write { self.conclude_write(terms) } else { self.conclude_read(terms) })
    }

    fn conclude_write(&self, terms: MobileTerms) -> Outcome {
        let count = |said| self.acknowledgements.values().filter(|&&other| other == said).count();
        // The agents may have moved on to some before the write's end.
        if count(None) + 2 * terms.agents >= terms.replicas && count(None) >= terms.echoes {
            return Ok(None);
        }
        Err(self.failure(terms, true))
    }

    /// A refusal, if more servers have given it than the agents can have touched.
    fn failure(&self, terms: MobileTerms, is_write: bool) -> Failure {
        let reasons = || self.acknowledgements.values().flatten();
        let is_believed =
            |reason: &&Refusal| reasons().filter(|it| it == reason).count() >= terms.replies;
        reasons()
            .find(is_believed)
            .map_or(Failure::Unconfirmed { is_write }, |&it| Failure::Refused(it))
    }

    fn conclude_read(&self, terms: MobileTerms) -> Outcome {
        // `None` is that there is no value.
        let mut givers = BTreeMap::<Option<&Value>, BTreeSet<PublicKey>>::new();
        for (&server, replies) in &self.replies {
            for values in replies {
                for value in values.iter().map(Some).chain((values.len() < KEPT).then_some(None)) {
                    givers.entry(value).or_default().insert(server);
                }
            }
        }
        let highest = givers.iter().rev().find(|(_, servers)| servers.len() >= terms.replies);
        let (value, _) = highest.ok_or_else(|| self.failure(terms, false))?;
        Ok(value.map(|value| value.bytes.clone()))
    }
}
