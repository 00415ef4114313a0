//! One server. At the start of each period all echo what they hold, and δ later each keeps what enough have
//! echoed. Until then it is *mending*.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rota_core::{
    Access, Caller, Disk, FairQuota, LinkId, MobileTerms, Need, Peer, PublicKey, Recipient,
    Refusal, Role, Standing, StoreKind, Table,
};

use super::{
    Io, KEPT, MAX_PER_WRITER, MAX_REGISTERS, MAX_VALUE_BYTES, Message, Register, Value, calendar,
};

pub(crate) const KEY: &[u8] = b"registers";
const MAX_WAITING: usize = 8192;

type Contents = BTreeMap<Register, BTreeSet<Value>>;

#[derive(Default)]
struct Mending {
    /// `None` is a server that has said that it is cured.
    echoes: BTreeMap<PublicKey, Option<Vec<(Register, Value)>>>,
    /// Reads and writes, which are served when it has mended.
    waiting: Vec<(LinkId, Message)>,
    room: FairQuota<PublicKey, MAX_WAITING>,
    sent: u32,
}

pub struct Replica {
    terms: MobileTerms,
    servers: Vec<PublicKey>,
    registers: Contents,
    /// As they are on the disk.
    stored: Contents,
    /// Whether it knows that its registers may be an agent's.
    is_cured: bool,
    has_mended: bool,
    period: Option<u64>,
    mending: Option<Mending>,
}

fn keep(registers: &mut Contents, register: Register, value: Value) {
    let values = registers.entry(register).or_default();
    values.insert(value);
    if values.len() > KEPT {
        values.pop_first();
    }
}

/// \[S55\] Turns a request by name into the plain one, with the standing that its caller has for that
/// register alone. Any other message is left as it is.
fn resolve(caller: Caller, message: Message) -> (Standing, Message) {
    let (access, name, plain) = match message {
        Message::ReadNamed { id, writer, name } => {
            let register = Register::new(writer, &name);
            (Access::Read, name, Message::Read { id, register })
        }
        Message::WriteNamed { id, name, value } => {
            let register = Register::new(caller.peer.key, &name);
            (Access::Write, name, Message::Write { id, register, value })
        }
        other => return (caller.standing, other),
    };
    let is_allowed = caller.permit(Need::named(access, StoreKind::Register, &name)).is_ok();
    (if is_allowed { Standing::Client(Role::needed_for(access)) } else { caller.standing }, plain)
}

impl Replica {
    /// A server that starts has been cleaned, or has missed writes. In the cured-aware model it knows that.
    pub fn open(terms: MobileTerms, servers: Vec<PublicKey>, disk: &Disk) -> Self {
        let registers: Contents = disk.get(Table::Meta, KEY).unwrap_or_default();
        Self {
            terms,
            servers,
            stored: registers.clone(),
            registers,
            is_cured: terms.is_aware,
            has_mended: false,
            period: None,
            mending: None,
        }
    }

    /// For a node that is no server.
    pub fn erase(disk: &mut Disk) {
        if disk.get::<Contents>(Table::Meta, KEY).is_some() {
            disk.delete(Table::Meta, KEY);
        }
    }

    /// Puts these values on a server's disk, as an agent may.
    pub fn plant(values: impl IntoIterator<Item = (Register, Value)>, disk: &mut Disk) {
        let mut registers = Contents::new();
        values.into_iter().for_each(|(register, value)| keep(&mut registers, register, value));
        disk.put(Table::Meta, KEY, &registers);
    }

    pub fn terms(&self) -> MobileTerms {
        self.terms
    }

    pub fn set_servers(&mut self, servers: Vec<PublicKey>) {
        self.servers = servers;
    }

    /// Whether it has mended since it started.
    pub fn has_mended(&self) -> bool {
        self.has_mended
    }

    pub fn handle(&mut self, caller: Caller, message: Message, io: &mut Io) {
        self.advance(io);
        let (peer, (standing, message)) = (caller.peer, resolve(caller, message));
        match message {
            Message::Echo { period, values } => self.hear(peer.key, period, Some(values)),
            Message::Cured { period } if self.terms.is_aware => self.hear(peer.key, period, None),
            Message::Read { .. } if standing.require(Role::Reader).is_ok() => {
                self.defer(peer, &message);
                self.serve(peer.link, message, io);
            }
            Message::Read { id, .. } if standing.is_scoped() => {
                io.send(peer, Message::Written { id, refusal: Some(Refusal::OutOfScope) })
            }
            Message::Write { id, register, ref value } => {
                let is_its_own =
                    register.writer == peer.key && value.bytes.len() <= MAX_VALUE_BYTES;
                let refusal = standing
                    .require(Role::Writer)
                    .err()
                    .or((!is_its_own).then_some(Refusal::PastLimit));
                match (refusal, &self.mending) {
                    (Some(_), _) => io.send(peer, Message::Written { id, refusal }),
                    (None, Some(_)) => self.defer(peer, &message),
                    (None, None) => self.serve(peer.link, message, io),
                }
            }
            _ => {}
        }
    }

    fn hear(&mut self, from: PublicKey, period: u64, values: Option<Vec<(Register, Value)>>) {
        if let Some(mending) = self
            .mending
            .as_mut()
            .filter(|_| self.period == Some(period) && self.servers.contains(&from))
        {
            // The word that it is cured stands, and so does no echo that the agent sent before it left.
            let echo = mending.echoes.entry(from).or_insert(Some(Vec::new()));
            *echo = echo.as_ref().and(values);
        }
    }

    fn defer(&mut self, peer: &Peer, message: &Message) {
        if let Some(mending) =
            self.mending.as_mut().filter(|mending| mending.waiting.len() < MAX_WAITING)
            && mending.room.take(peer.key, 1)
        {
            mending.waiting.push((peer.link, message.clone()));
        }
    }

    fn serve(&mut self, link: LinkId, request: Message, io: &mut Io) {
        let reply = match request {
            _ if self.is_cured => return,
            Message::Read { id, register } => Message::Values {
                id,
                values: self.registers.get(&register).into_iter().flatten().cloned().collect(),
            },
            Message::Write { id, register, value } => {
                let own =
                    self.registers.keys().filter(|other| other.writer == register.writer).count();
                let has_room = self.registers.contains_key(&register)
                    || own < MAX_PER_WRITER && self.registers.len() < MAX_REGISTERS;
                if has_room {
                    keep(&mut self.registers, register, value);
                    self.save(&mut io.disk);
                }
                Message::Written { id, refusal: (!has_room).then_some(Refusal::PastLimit) }
            }
            _ => return,
        };
        io.send(Recipient::Link(link), reply);
    }

    fn save(&mut self, disk: &mut Disk) {
        if self.stored != self.registers {
            self.stored.clone_from(&self.registers);
            disk.put(Table::Meta, KEY, &self.stored);
        }
    }

    pub fn advance(&mut self, io: &mut Io) {
        let (MobileTerms { delay, period: length, .. }, (period, past)) =
            (self.terms, calendar(io.date, self.terms.period));
        if self.period != Some(period) {
            self.finish_mending(io);
            // One that starts late in a period waits for the next.
            self.mending = (past < delay / 2).then(Mending::default);
            self.period = Some(period);
        }
        // It echoes twice, since a peer whose clock is behind drops what comes before its period.
        if let Some(mending) = self
            .mending
            .as_mut()
            .filter(|mending| mending.sent < 2 && past >= mending.sent * delay / 2)
        {
            mending.sent += 1;
            let values = self.registers.iter().flat_map(|(&register, values)| {
                values.iter().map(move |value| (register, value.clone()))
            });
            let echo = if self.is_cured {
                Message::Cured { period }
            } else {
                Message::Echo { period, values: values.collect() }
            };
            io.broadcast(self.servers.iter().copied(), echo);
        }
        if past >= delay {
            self.finish_mending(io);
        }
        let next =
            [delay / 2, delay, length].into_iter().find(|&step| step > past).unwrap_or(length);
        let wake = io.now + (next - past).max(Duration::from_micros(1));
        io.wake_at(wake);
    }

    fn finish_mending(&mut self, io: &mut Io) {
        let Some(Mending { echoes, waiting, .. }) = self.mending.take() else { return };
        let MobileTerms { is_aware, agents, replicas, .. } = self.terms;
        let (mut counts, mut heard) = (BTreeMap::new(), 0);
        for echo in echoes.into_values().flatten() {
            heard += 1;
            BTreeSet::from_iter(echo)
                .into_iter()
                .for_each(|value| *counts.entry(value).or_insert(0) += 1);
        }
        // With fewer, the bounds are broken, as when all servers restart. It then keeps what it has.
        let is_within_bounds = heard + if is_aware { 2 * agents } else { agents } >= replicas;
        if is_within_bounds && (self.is_cured || !is_aware) {
            self.registers.clear();
        }
        for ((register, value), _) in
            counts.into_iter().filter(|&(_, count)| count >= self.terms.echoes)
        {
            if self.registers.len() < MAX_REGISTERS || self.registers.contains_key(&register) {
                keep(&mut self.registers, register, value);
            }
        }
        (self.is_cured, self.has_mended) = (false, self.has_mended || is_within_bounds);
        self.save(&mut io.disk);
        waiting.into_iter().for_each(|(link, request)| self.serve(link, request, io));
    }
}
