//! Rounds of probes, and the count of how long each member has left them unanswered.
//!
//! There are two kinds. A *ping* is a datagram that is echoed; it needs no connection and proves
//! nothing. An *authenticated probe* goes over the member's connection. Each round authenticates
//! some members in turn and pings the rest, and an unanswered ping is followed by an authenticated
//! probe. An active member is held silent only for unanswered authenticated probes. So lost pings
//! make nobody inactive, and a forged echo only puts the verdict off until the member's turn.
//!
//! The prober records time, where the thesis counts failed probes, so that silence adds up across
//! epochs of any length and across a change of `probe_interval`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rota_core::{
    Address, Config, Member, MemberId, Observation, Ping, PublicKey, RingId, Time, Token,
};

use crate::Io;
use crate::message::Message;

/// A member gets an authenticated probe at least once in this many rounds. In a small cluster it
/// gets them more often, since about this many in a round cost next to nothing.
const TURN: usize = 16;
/// A ping gets a round divided by this before an authenticated probe follows it.
const ECHO_PART: u32 = 4;
/// How many probes are sent at once, so that the answers do not overflow the socket.
const BURST: usize = 128;
const BURST_PAUSE: Duration = Duration::from_millis(1);

/// The answer that a target owes in this round.
#[derive(Clone, Copy, PartialEq)]
enum Awaited {
    Nothing,
    /// The echo of the ping with this nonce.
    Echo(u64),
    /// The answer to an authenticated probe.
    Alive,
}

struct Target {
    key: PublicKey,
    address: Address,
    is_active: bool,
    awaited: Awaited,
}

/// One node's probes of some members, for one epoch.
#[derive(Default)]
pub struct Prober {
    targets: BTreeMap<RingId, Target>,
    /// How long each member has left probes unanswered, in this epoch and earlier ones.
    pub(super) silence: BTreeMap<PublicKey, Duration>,
    /// The members that have been silent for long enough to be inactive. Each has missed a probe of
    /// this prober's own, so no claim rests on inherited silence alone.
    pub(super) lost: BTreeSet<PublicKey>,
    /// The members that answer although they were silent, are inactive, or have a change waiting.
    pub(super) returned: BTreeSet<PublicKey>,
    /// The probes of this round that have yet to be sent.
    unsent: Vec<(RingId, Awaited)>,
    /// The round's number, which decides whose turn it is. It starts from the Config's digest. So
    /// even epochs of one round give every member its turn, and all seats authenticate a member in
    /// the same round, which f_ms+1 must for a claim to count.
    round: u64,
    answered: usize,
    last_round: Option<Time>,
    next_round: Time,
    next_burst: Time,
    /// When the pings that are still unanswered are followed by authenticated probes.
    echoes_due: Option<Time>,
}

impl Prober {
    pub fn new<'a>(members: impl IntoIterator<Item = &'a Member>, config: &Config) -> Self {
        let mut prober = Self { round: config.digest().prefix() % TURN as u64, ..Self::default() };
        members.into_iter().for_each(|member| prober.add(member));
        prober
    }

    pub(super) fn add(&mut self, member: &Member) {
        self.targets.entry(member.position).or_insert_with(|| Target {
            key: member.key(),
            address: member.contact.address.clone(),
            is_active: member.active,
            awaited: Awaited::Nothing,
        });
    }

    pub(super) fn len(&self) -> usize {
        self.targets.len()
    }

    /// Sends the probes that are due, with `spacing` between rounds. Returns whether a round has
    /// ended.
    pub fn advance(&mut self, config: &Config, spacing: Duration, io: &mut Io) -> bool {
        let is_over = self.unsent.is_empty() && io.every(spacing, &mut self.next_round);
        if is_over {
            self.end_round(config, spacing, io);
            self.begin_round(io);
        }
        if self.unsent.is_empty() && self.echoes_due.take_if(|due| io.is_due(*due)).is_some() {
            // A ping may simply have been lost, so its member is asked properly. An inactive member
            // that is known to be silent is spared that: dialling the dead is costly.
            let doubted = self.targets.iter().filter(|(_, target)| {
                let is_known_gone = !target.is_active && self.silence.contains_key(&target.key);
                matches!(target.awaited, Awaited::Echo(_)) && !is_known_gone
            });
            self.unsent.extend(doubted.map(|(&position, _)| (position, Awaited::Alive)));
        }
        if !self.unsent.is_empty() && io.every(BURST_PAUSE, &mut self.next_burst) {
            self.send_burst(spacing, io);
        }
        self.echoes_due.filter(|_| self.unsent.is_empty()).inspect(|&due| io.wake_at(due));
        is_over
    }

    /// Adds the round's length to the silence of each member that has not answered.
    fn end_round(&mut self, config: &Config, spacing: Duration, io: &mut Io) {
        let Some(waited) = self.waited(spacing, io.now) else { return };
        let missed: Vec<_> = self.unanswered().collect();
        let answered = std::mem::take(&mut self.answered);
        io.observe(Observation::Probes { answered, missed: missed.len() });
        for key in missed {
            let silence = self.silence.entry(key).or_default();
            *silence = silence.saturating_add(waited);
            self.returned.remove(&key);
            if *silence >= config.settings().silence_until_inactive() {
                self.lost.insert(key);
            }
        }
    }

    fn begin_round(&mut self, io: &mut Io) {
        let turn = self.len().div_ceil(TURN).next_power_of_two().min(TURN) as u64;
        let mut nonces = vec![[0; 8]; self.len()];
        io.entropy.fill(nonces.as_flattened_mut());
        self.round += 1;
        for ((&position, target), nonce) in self.targets.iter_mut().zip(nonces) {
            // An active member that has been silent must prove itself. An echo, which anyone can
            // forge, would leave its silence standing still.
            let is_failing = target.is_active && self.silence.contains_key(&target.key);
            let is_authenticated = position.0 % turn == self.round % turn || is_failing;
            let probe = if is_authenticated {
                Awaited::Alive
            } else {
                Awaited::Echo(u64::from_le_bytes(nonce))
            };
            target.awaited = Awaited::Nothing;
            self.unsent.push((position, probe));
        }
        (self.last_round, self.echoes_due) = (Some(io.now), None);
    }

    fn send_burst(&mut self, spacing: Duration, io: &mut Io) {
        let mut called = Vec::new();
        for (position, probe) in self.unsent.drain(self.unsent.len().saturating_sub(BURST)..) {
            let Some(target) = self.targets.get_mut(&position) else { continue };
            target.awaited = probe;
            if let Awaited::Echo(nonce) = probe {
                // Counted from the last ping, or a prober that lags would take on the costly probes too.
                self.echoes_due = Some(io.now + spacing / ECHO_PART);
                let token = (u128::from(position.0) << 64 | u128::from(nonce)).to_le_bytes();
                io.pings.push(Ping { key: target.key, address: target.address.clone(), token });
            } else {
                called.push(target.key);
            }
        }
        io.broadcast(called, Message::Probe);
    }

    /// The members that count as having missed this round. A missing echo counts only against a
    /// member that is inactive already.
    fn unanswered(&self) -> impl Iterator<Item = PublicKey> {
        let is_missed = |target: &&Target| match target.awaited {
            Awaited::Nothing => false,
            Awaited::Echo(_) => !target.is_active,
            Awaited::Alive => true,
        };
        self.targets.values().filter(is_missed).map(|target| target.key)
    }

    /// The length of the current round. It is capped at `spacing`, so time during which this node
    /// was itself paused is held against nobody.
    fn waited(&self, spacing: Duration, now: Time) -> Option<Duration> {
        Some((now - self.last_round?).min(spacing))
    }

    /// Takes the echo of a ping. An inactive member's echo only earns it an authenticated probe,
    /// since whatever now listens at its address would echo too.
    pub fn handle_echo(&mut self, token: Token) {
        let token = u128::from_le_bytes(token);
        let (position, echo) = (RingId((token >> 64) as u64), Awaited::Echo(token as u64));
        if let Some(target) =
            self.targets.get_mut(&position).filter(|target| target.awaited == echo)
        {
            target.awaited = Awaited::Nothing;
            if target.is_active {
                self.answered += 1;
            } else {
                self.unsent.push((position, Awaited::Alive));
            }
        }
    }

    /// Takes the answer to an authenticated probe. \[S8\] An answer from another incarnation is no
    /// answer: the member's data is gone.
    pub fn handle_alive(&mut self, config: &Config, from: MemberId) {
        let member = config.member(from.key).filter(|member| member.contact.id == from);
        let Some(target) = member.and_then(|member| self.targets.get_mut(&member.position)) else {
            return;
        };
        let was_silent = self.silence.remove(&from.key).is_some();
        let is_waiting = config.body().carry_over.changes.iter().any(|(node, _)| *node == from.key);
        if was_silent || is_waiting || !target.is_active {
            self.returned.insert(from.key);
        }
        self.answered += usize::from(
            std::mem::replace(&mut target.awaited, Awaited::Nothing) != Awaited::Nothing,
        );
        self.lost.remove(&from.key);
    }

    /// \[S33\] An answer from a binary that is too old for the cluster counts as none, so the member turns
    /// inactive and its data is copied elsewhere. But its silence grows no further, so it is not removed.
    pub(crate) fn handle_outdated(&mut self, config: &Config, key: PublicKey) {
        let target = config.member(key).and_then(|member| self.targets.get_mut(&member.position));
        let Some(target) = target.filter(|target| target.awaited == Awaited::Alive) else { return };
        target.awaited = Awaited::Nothing;
        let (settings, silence) = (config.settings(), self.silence.entry(key).or_default());
        let until_inactive = settings.silence_until_inactive();
        *silence = until_inactive.min(silence.saturating_add(settings.probe_interval));
        self.returned.remove(&key);
        if *silence == until_inactive {
            self.lost.insert(key);
        }
    }

    /// The lengths of silence, with the round that the end of the epoch cut short. That round makes
    /// no new suspect in its first half, when the answer may still be on its way.
    pub(super) fn database(&self, spacing: Duration, now: Time) -> BTreeMap<PublicKey, Duration> {
        let (mut database, waited) =
            (self.silence.clone(), self.waited(spacing, now).unwrap_or_default());
        for key in self.unanswered() {
            if waited > spacing / 2 || database.contains_key(&key) {
                let silence = database.entry(key).or_default();
                *silence = silence.saturating_add(waited);
            }
        }
        database
    }
}
