//! Finds out that this node's disk has gone back in time, as one does when a snapshot is restored.
//!
//! About once a second, if it has written anything, a node raises a count on its disk and leaves a
//! *mark* of that with its neighbours. When it starts, it asks for its marks back, and vouches for
//! nothing until a quorum of one of its groups, or of its committee, has answered. A mark higher
//! than the disk's count shows lost writes. Only the node itself can make one, so no liar can talk
//! it out of its data.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rota_core::{
    Config, Digest, Env, Incarnation, MemberId, Peer, PublicKey, Quorums, SecretKey, Table, Time,
};
use serde::{Deserialize, Serialize};

type Io<'a> = rota_core::Io<'a, MarkMessage>;

const MARKS: &[u8] = b"marks";
const PERIOD: Duration = Duration::from_secs(1);
/// While it waits for answers, and once it has had enough.
const ASK_EAGERLY: Duration = Duration::from_millis(100);
const ASK_IDLY: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Mark {
    pub incarnation: Incarnation,
    /// Tells one start of the node from another.
    pub run: u64,
    pub count: u64,
    /// A hash of the rest with the node's secret key.
    pub tag: Digest,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum MarkMessage {
    Keep(Mark),
    Ask,
    /// The asker's highest.
    Kept(Option<Mark>),
}

#[derive(Default, Serialize, Deserialize)]
struct Stored {
    count: u64,
    others: BTreeMap<PublicKey, Mark>,
}

pub(crate) struct RollbackGuard {
    me: MemberId,
    key: SecretKey,
    run: u64,
    count_at_start: u64,
    stored: Stored,
    has_news_of_others: bool,
    /// The disk's count of writes when it last stored its marks.
    writes: u64,
    next_mark: Time,
    /// The members of each of its groups, and of its committee.
    circles: Vec<Vec<PublicKey>>,
    neighbours: BTreeSet<PublicKey>,
    /// A neighbour is left no new mark until it has handed back the old one.
    answered: BTreeSet<PublicKey>,
    next_ask: Time,
    is_cleared: bool,
}

impl RollbackGuard {
    pub fn open(me: MemberId, key: SecretKey, env: &mut Env) -> Self {
        let stored: Stored = env.disk.get(Table::Meta, MARKS).unwrap_or_default();
        Self {
            me,
            key,
            run: u64::from_le_bytes(env.entropy.array()),
            count_at_start: stored.count,
            stored,
            has_news_of_others: false,
            writes: 0,
            next_mark: Time::ZERO,
            circles: Vec::new(),
            neighbours: BTreeSet::new(),
            answered: BTreeSet::new(),
            next_ask: Time::ZERO,
            is_cleared: false,
        }
    }

    /// Whether the node may vouch for what its disk holds.
    pub fn is_cleared(&self) -> bool {
        self.is_cleared
    }

    pub fn apply(&mut self, config: Option<&Config>) {
        self.circles.clear();
        if let Some(config) = config {
            let groups = config.groups_of(self.me).chain(config.ended_groups().cloned());
            let committee = config.header().committee.iter().map(|member| member.id).collect();
            let circles = groups.map(|group| group.members).chain([committee]);
            let ours = circles.filter(|members| members.contains(&self.me));
            self.circles.extend(ours.map(|members| members.iter().map(|id| id.key).collect()));
        }
        let everyone = self.circles.iter().flatten().copied();
        self.neighbours = everyone.filter(|&key| key != self.me.key).collect();
        let is_listed = |key: &PublicKey| config.is_some_and(|config| config.lists(*key));
        self.answered.retain(is_listed);
        self.stored.others.retain(|key, _| is_listed(key));
        self.next_ask = Time::ZERO;
        self.review();
    }

    fn review(&mut self) {
        self.is_cleared |= self.circles.iter().any(|circle| {
            let others = circle.iter().filter(|key| self.answered.contains(key)).count();
            others + 1 >= Quorums::among(circle.len()).quorum()
        });
    }

    fn mark(&self, run: u64, count: u64) -> Mark {
        let incarnation = self.me.incarnation;
        let tag = Digest::of("rota mark", &(self.key.seed(), incarnation, run, count));
        Mark { incarnation, run, count, tag }
    }

    fn shows_lost_writes(&self, mark: Mark) -> bool {
        mark.run != self.run
            && mark.count > self.count_at_start
            && mark.tag == self.mark(mark.run, mark.count).tag
    }

    /// `peer` is listed.
    pub fn handle(&mut self, peer: &Peer, message: MarkMessage, io: &mut Io) {
        let kept = self.stored.others.get(&peer.key).copied();
        match message {
            MarkMessage::Keep(mark) => {
                let is_newer =
                    |kept: Mark| kept.incarnation != mark.incarnation || kept.count < mark.count;
                if self.neighbours.contains(&peer.key) && kept.is_none_or(is_newer) {
                    self.stored.others.insert(peer.key, mark);
                    self.has_news_of_others = true;
                }
            }
            MarkMessage::Ask => {
                io.send(peer, MarkMessage::Kept(kept));
                // It may have only just started, and missed our own question.
                if !self.answered.contains(&peer.key) {
                    self.next_ask = self.next_ask.min(io.now + ASK_EAGERLY);
                }
            }
            MarkMessage::Kept(Some(mark)) if self.shows_lost_writes(mark) => io.disk.report_damage(
                "it lacks writes that its peers have seen, so it is an old copy or a snapshot"
                    .into(),
            ),
            MarkMessage::Kept(_) => {
                if self.answered.insert(peer.key) {
                    io.send(peer, MarkMessage::Keep(self.mark(self.run, self.stored.count)));
                    self.review();
                }
            }
        }
    }

    pub fn advance(&mut self, io: &mut Io) {
        let pause = if self.is_cleared { ASK_IDLY } else { ASK_EAGERLY };
        if !self.neighbours.is_subset(&self.answered) && io.every(pause, &mut self.next_ask) {
            io.broadcast(self.neighbours.difference(&self.answered).copied(), MarkMessage::Ask);
        }
        // Storing marks is no reason for a new one, or idle nodes would keep each other busy.
        let has_written = io.disk.writes() > self.writes;
        if (has_written || self.has_news_of_others) && io.is_due(self.next_mark) {
            self.stored.count += u64::from(has_written);
            io.disk.put(Table::Meta, MARKS, &self.stored);
            (self.writes, self.has_news_of_others) = (io.disk.writes(), false);
            self.next_mark = io.now + PERIOD;
            if has_written {
                let mark = MarkMessage::Keep(self.mark(self.run, self.stored.count));
                io.broadcast(self.neighbours.intersection(&self.answered).copied(), mark);
            }
        }
    }
}
