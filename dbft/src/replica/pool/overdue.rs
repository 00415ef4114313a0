//! Censorship resistance: when a follower forwards a waiting command to the leader, and from when
//! that command runs the view timer.
//!
//! Forwarding comes first because a faulty client may have sent its command to the followers alone,
//! which must not depose an honest leader. A follower forwards one quantum at a time, which the
//! leader has room for, and the timer restarts only when all of that has committed. So a leader
//! that works through a backlog is not blamed for it, and one that skips a command is.
//!
//! A small command nearly always fits into the next block. A large one waits its turn among the
//! others, whose order at the leader may differ, so it is allowed a *round*: the time that all of
//! them may take. The two sizes are tracked separately, so that a small command never waits behind
//! a large one to be forwarded.

use std::collections::BTreeSet;
use std::time::Duration;

use rota_core::{Digest, PublicKey, Time};

use super::{Arrival, MAX_BYTES, Pool, one_quantum};
use crate::message::GroupMessage;
use crate::replica::GroupIo;

/// How long a command is overdue before it is forwarded, and the interval of retransmission.
const FORWARD: Duration = Duration::from_millis(200);
const MIN_LARGE_BYTES: usize = 64 << 10;
/// The length of a round for each byte in the pool. That of a full pool takes 4 s.
pub(super) const TIME_PER_BYTE: Duration = Duration::from_nanos(120);
/// A leader that commits nothing at all gets only this part of a round, so that large commands do
/// not delay the replacement of a dead one by much.
const IDLE_PART: u32 = 4;

/// The commands of one size class.
#[derive(Default)]
struct Class {
    places: BTreeSet<u64>,
    /// What the leader was last sent and has yet to commit.
    forwarded: BTreeSet<Digest>,
    /// When the leader last finished committing a forwarded quantum. The view timer starts no
    /// earlier, since the leader cannot be blamed for commands that it had yet to be sent.
    excused: Time,
    next_forward: Time,
}

#[derive(Default)]
pub(super) struct Overdue {
    /// The small commands, and the large ones.
    classes: [Class; 2],
    /// The most bytes that a large command has found in the pool on arrival, since the pool last
    /// had no large command. It sets the length of a round.
    peak_bytes: usize,
    last_commit: Time,
    leader: Option<PublicKey>,
    /// When the leader last changed.
    leader_since: Time,
}

/// The index of the large commands in `Overdue::classes`.
const LARGE: usize = 1;

fn class_of(command: &Arrival) -> usize {
    usize::from(command.command.len() >= MIN_LARGE_BYTES)
}

impl Overdue {
    /// Tracks a new command. `pool_bytes` is the size of the pool without it.
    pub fn add(&mut self, place: u64, command: &Arrival, pool_bytes: usize) {
        if class_of(command) == LARGE {
            let earlier = if self.classes[LARGE].places.is_empty() { 0 } else { self.peak_bytes };
            self.peak_bytes = earlier.max(pool_bytes).min(MAX_BYTES);
        }
        self.classes[class_of(command)].places.insert(place);
    }

    pub fn remove(&mut self, place: u64, command: &Arrival) {
        self.classes[class_of(command)].places.remove(&place);
    }

    pub fn note_commit(&mut self, id: Digest, now: Time) {
        self.last_commit = now;
        for class in &mut self.classes {
            if class.forwarded.remove(&id) && class.forwarded.is_empty() {
                class.excused = now;
            }
        }
    }

    pub fn note_leader(&mut self, leader: PublicKey, now: Time) {
        if self.leader.replace(leader).is_some_and(|former| former != leader) {
            self.leader_since = now;
        }
    }

    /// How long `command` may fairly wait for its turn: zero if it is small.
    fn round(&self, command: &Arrival) -> Duration {
        TIME_PER_BYTE * if class_of(command) == LARGE { self.peak_bytes as u32 } else { 0 }
    }

    /// The time so many `rounds` after `since`, or sooner if the leader stops committing.
    fn after_rounds(&self, rounds: u32, since: Time, command: &Arrival) -> Time {
        let round = self.round(command);
        (since + round * rounds).min(since.max(self.last_commit) + round / IDLE_PART)
    }

    /// When `command` becomes overdue, having had its round.
    fn since(&self, command: &Arrival) -> Time {
        self.after_rounds(1, command.since, command)
    }

    /// When the view timer starts for `command`. It gets a second round after being forwarded, and
    /// a new leader gets both afresh.
    fn blamed_since(&self, command: &Arrival) -> Time {
        self.after_rounds(2, command.since.max(self.leader_since), command)
    }
}

impl Pool {
    /// The oldest command of a class, and when the leader was last excused for that class.
    fn oldest_of(&self, class: usize) -> Option<(&Arrival, Time)> {
        let class = &self.overdue.classes[class];
        Some((self.queue.get(class.places.first()?)?, class.excused))
    }

    /// When the view timer starts for the commands in the pool. That may still lie ahead.
    pub fn waiting_since(&self) -> Option<Time> {
        let oldest = (0..=LARGE).filter_map(|class| self.oldest_of(class));
        oldest.map(|(command, excused)| self.overdue.blamed_since(command).max(excused)).min()
    }

    /// Sends the leader the overdue commands that are due for forwarding.
    pub fn forward(&mut self, leader: PublicKey, me: PublicKey, io: &mut GroupIo) {
        self.overdue.note_leader(leader, io.now);
        for class in 0..=LARGE {
            for command in self.due_for_forwarding(class, io).filter(|_| leader != me) {
                io.send(leader, GroupMessage::Order(command.command.clone()));
            }
        }
    }

    /// The commands of `class` to forward now: one quantum of those overdue, and the same again at
    /// each interval until all of it has left the pool.
    fn due_for_forwarding(
        &mut self,
        class: usize,
        io: &mut GroupIo,
    ) -> impl Iterator<Item = &Arrival> + use<'_> {
        let due = self.oldest_of(class).map(|(it, excused)| self.overdue.since(it).max(excused));
        let is_due = due.is_some_and(|due| io.is_due(due + FORWARD))
            && io.every(FORWARD, &mut self.overdue.classes[class].next_forward);
        if is_due {
            let forwarded = &mut self.overdue.classes[class].forwarded;
            forwarded.retain(|id| self.places.contains_key(id));
            if forwarded.is_empty() {
                let is_overdue = |it: &Arrival| {
                    class_of(it) == class && io.now >= self.overdue.since(it) + FORWARD
                };
                let quantum = one_quantum(self.one_block(is_overdue)).map(|it| it.id).collect();
                self.overdue.classes[class].forwarded = quantum;
            }
        }
        let forwarded = self.overdue.classes[class].forwarded.iter().filter(move |_| is_due);
        forwarded.filter_map(|id| self.queue.get(self.places.get(id)?))
    }
}
