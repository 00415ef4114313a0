//! What happens to a frame between two hosts. Frames overtake each other freely.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;
use rota_core::codec::MAX_FRAME_BYTES;
use rota_core::{
    Address, ClusterVersion, Epoch, LinkId, Ping, PublicKey, Recipient, Time, fixtures,
};

use rota_dbft::GroupMessage;
use rota_node::{Envelope, Message, Node, Transmit};

use super::{Event, Host, Subject, World};

#[derive(Clone, Copy, Debug)]
pub struct Weather {
    /// Most frames take up to this long.
    pub delay: Duration,
    /// The share of frames that take up to a hundred times as long.
    pub stragglers: f64,
    pub loss: f64,
    pub duplicates: f64,
    /// Of pings, besides.
    pub ping_loss: f64,
    /// A sync takes up to this long.
    pub sync: Duration,
}

impl Default for Weather {
    fn default() -> Self {
        let delay = Duration::from_millis(2);
        Self { delay, stragglers: 0.0, loss: 0.0, duplicates: 0.0, ping_loss: 0.0, sync: delay }
    }
}

type Filter = Box<dyn FnMut(Host, Host, &Envelope) -> bool>;

#[derive(Default)]
pub(super) struct Network {
    pub weather: Weather,
    /// One side of a partition.
    pub side: BTreeSet<Host>,
    pub filter: Option<Filter>,
    detours: BTreeMap<(Host, Host), Duration>,
    /// Until when each direction of a link loses everything.
    cuts: BTreeMap<(Host, Host), Time>,
    /// The same for one kind of message, which is lost unless it has a delay.
    sieves: BTreeMap<(Host, Host, Subject), (Time, Option<Duration>)>,
    by_link: BTreeMap<LinkId, Host>,
    by_key: BTreeMap<PublicKey, Host>,
    by_address: BTreeMap<Address, Host>,
}

impl Network {
    pub fn register(&mut self, host: Host) {
        self.by_link.insert(LinkId(host as u64), host);
        self.by_key.insert(fixtures::member(host).key, host);
        self.by_address.insert(fixtures::address(host), host);
    }

    /// Ends a host's connections. What is sent along them from now on is lost.
    pub fn reconnect(&mut self, link: &mut LinkId) {
        let host = self.by_link.remove(link);
        link.0 += 1 << 32;
        self.by_link.extend(host.map(|host| (*link, host)));
    }

    pub fn host_of(&self, key: PublicKey) -> Option<Host> {
        self.by_key.get(&key).copied()
    }

    fn resolve(&self, recipient: &Recipient) -> Option<Host> {
        match recipient {
            // The sender has no address for it.
            Recipient::Member(_) => None,
            Recipient::Node(_, address) | Recipient::Seed(address) => {
                self.by_address.get(address).copied()
            }
            Recipient::Link(link) => self.by_link.get(link).copied(),
        }
    }

    fn reaches(&self, from: Host, to: Host, now: Time) -> bool {
        self.side.contains(&from) == self.side.contains(&to)
            && self.cuts.get(&(from, to)).is_none_or(|&until| until <= now)
    }

    /// How much longer than usual the frame takes; `None` if it is lost.
    fn detour(&mut self, from: Host, to: Host, frame: &Bytes, now: Time) -> Option<Duration> {
        let mut detour = self.detours.get(&(from, to)).copied().unwrap_or_default();
        self.reaches(from, to, now).then_some(())?;
        self.sieves.retain(|_, (until, _)| now < *until);
        if self.sieves.keys().any(|link| (link.0, link.1) == (from, to))
            && let Some(subject) =
                Envelope::decode(frame).ok().and_then(|it| Subject::of(&it.message))
            && let Some(&(_, delay)) = self.sieves.get(&(from, to, subject))
        {
            detour += delay?;
        }
        let passes = self.filter.as_mut().is_none_or(|filter| {
            Envelope::decode(frame).is_ok_and(|envelope| filter(from, to, &envelope))
        });
        passes.then_some(detour)
    }
}

impl World {
    /// `node` is the sender, unless that is a client.
    pub(super) fn transmit(&mut self, from: Host, node: Option<&Node>, transmit: Transmit) {
        let (Transmit { to, mut version, mut frame, .. }, config) =
            (transmit, node.and_then(Node::config));
        if frame.len() > MAX_FRAME_BYTES {
            self.violate(Err(format!("host {from} sent a frame of {} bytes", frame.len())));
        }
        let mut envelope =
            Envelope::decode(&frame).expect("a process's own frames are well-formed");
        // A client of release 1 asks every member for whole replies, and could not be sent a digest.
        if let Message::Dbft(rota_dbft::Message { body, .. }) = &mut envelope.message
            && let GroupMessage::DigestRead(requests) = body
            && self.max_version(from) == ClusterVersion::V1
        {
            *body = GroupMessage::Read(std::mem::take(requests));
            (frame, version) = (envelope.encode(), ClusterVersion::V1);
        }
        self.listen(from, node, &to, &envelope);
        let is_liar = self.is_liar(from);
        for recipient in &to {
            let Some(to) = self.network.resolve(recipient) else { continue };
            if version > self.max_version(to) {
                continue;
            }
            if !is_liar {
                self.violate(config.map_or(Ok(()), |config| self.check_gift(config, to, &frame)));
                if node.is_some() && !self.is_faulty(from) {
                    self.violate(self.wiretap.scopes.check(to, &envelope.message));
                }
                self.carry(from, to, &frame, Duration::ZERO);
                continue;
            }
            let said = self.tamper(from, config, envelope.clone(), |adversary, message, act| {
                adversary.send(to, message, act)
            });
            said.inspect(|said| self.carry(from, to, &said.encode(), Duration::ZERO));
        }
    }

    /// Checks what a process's own code sends, and springs any ambush.
    fn listen(&mut self, from: Host, node: Option<&Node>, to: &[Recipient], envelope: &Envelope) {
        let message = &envelope.message;
        let Some(node) = node else {
            self.wiretap.note_snapshot_requests(message);
            return self.wiretap.callers.sent(from, message, self.now);
        };
        if let Message::Dbft(message) = message
            && !self.is_liar(from)
        {
            match message.body {
                GroupMessage::Outline(_) => self.count("outlines", 1),
                GroupMessage::Digests(_) => self.count("digest replies", 1),
                GroupMessage::Commands { .. } => self.count("commands that a follower lacked", 1),
                _ => {}
            }
        }
        let sender = self.party(from, node);
        let verdict = self.wiretap.sent(&sender, to, envelope);
        self.violate(verdict.map_err(|breach| format!("node {from} {breach}")));
        if let Some(config) = node.config().filter(|_| !sender.is_faulty)
            && self.wiretap.blocks.is_vote_for_raise(&sender, message)
        {
            self.violate(self.check_vote_for_raise(from, config));
        }
        if self.ambushes.get(&from).is_some_and(|&awaited| Subject::of(message) == Some(awaited)) {
            self.ambushes.remove(&from);
            self.schedule(from, Duration::ZERO, Event::Restart);
        }
    }

    /// The frame sets out after `wait`.
    pub(super) fn carry(&mut self, from: Host, to: Host, frame: &Bytes, wait: Duration) {
        // Twins collude: the originals with each other, and the copies with each other.
        let receivers = match (&self.machines[from], self.machines[to].copy) {
            (sender, Some(copy)) if sender.name != from => [Some(copy), None],
            (sender, _) if sender.copy.is_some() => [Some(to), None],
            (_, copy) => [Some(to), copy],
        };
        let (from, weather) = (self.machines[from].name, self.network.weather);
        let Some(detour) = self.network.detour(from, to, frame, self.now) else { return };
        if self.rng.random_bool(weather.loss) {
            return;
        }
        let (max_version, wait) = (self.max_version(from), wait + detour);
        for _ in 0..=u8::from(self.rng.random_bool(weather.duplicates)) {
            let longest =
                weather.delay * if self.rng.random_bool(weather.stragglers) { 100 } else { 1 };
            let delay = wait + self.rng.random_range(longest / 10..=longest);
            for to in receivers.into_iter().flatten() {
                self.schedule(to, delay, Event::Frame { from, max_version, frame: frame.clone() });
            }
        }
    }

    /// Any process that runs at the address answers, whatever it does with frames.
    pub(super) fn ping(&mut self, from: Host, Ping { address, token, .. }: Ping) {
        let (network, weather) = (&self.network, self.network.weather);
        let is_reached = network.by_address.get(&address).is_some_and(|&to| {
            let is_awake = self.machines[to].process.is_some() && !self.is_paused(to);
            is_awake && network.reaches(from, to, self.now) && network.reaches(to, from, self.now)
        });
        if is_reached && self.rng.random_bool((1.0 - weather.loss) * (1.0 - weather.ping_loss)) {
            self.count("echoes", 1);
            let delay = self.rng.random_range(weather.delay / 5..=2 * weather.delay);
            self.schedule(from, delay, Event::Echo(token));
        }
    }

    pub fn weather(&mut self) -> &mut Weather {
        &mut self.network.weather
    }

    /// Cuts `side` off from all other hosts, until [`World::heal`].
    pub fn partition(&mut self, side: &[Host]) {
        self.network.side = side.iter().copied().collect();
    }

    /// Has one direction of one link lose everything for so long, or until [`World::heal`].
    pub fn cut(&mut self, from: Host, to: Host, duration: Duration) {
        self.network.cuts.insert((from, to), self.now + duration);
    }

    /// As [`World::cut`], for one kind of message. With a `delay`, those are late and not lost.
    pub fn sieve(
        &mut self,
        (from, to): (Host, Host),
        subject: Subject,
        duration: Duration,
        delay: Option<Duration>,
    ) {
        self.network.sieves.insert((from, to, subject), (self.now + duration, delay));
    }

    /// Loses items, as a link that loses large frames does. The receiver goes on as a member, and falls behind.
    pub fn clog(&mut self, from: Host, to: Host, duration: Duration) {
        self.sieve((from, to), Subject::Items, duration, None);
    }

    /// Makes one direction of one link so much slower, until [`World::heal`].
    pub fn delay(&mut self, from: Host, to: Host, detour: Duration) {
        self.network.detours.insert((from, to), detour);
    }

    /// Shows every message to `filter`, with its sender and receiver, and loses it on `false`.
    pub fn filter(&mut self, filter: impl FnMut(Host, Host, &Envelope) -> bool + 'static) {
        self.network.filter = Some(Box::new(filter));
    }

    /// Delivers at once, past any partition and filter, a message that `from` did not send, or did
    /// long ago.
    pub fn inject(&mut self, from: Host, to: Host, message: Message) {
        let frame = Envelope { epoch: Epoch::GENESIS, message }.encode();
        self.schedule(
            to,
            Duration::ZERO,
            Event::Frame { from, max_version: self.max_version(from), frame },
        );
    }

    /// Ends any partition, cut, sieve, delay and filter.
    pub fn heal(&mut self) {
        self.network.side.clear();
        self.network.cuts.clear();
        self.network.sieves.clear();
        self.network.detours.clear();
        self.network.filter = None;
    }
}
