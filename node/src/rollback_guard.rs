//! Rollback detection: finds out that this node's disk has gone back in time, as one does when a
//! snapshot or an old disk image is restored.
//!
//! \[S8\] Such a node has forgotten votes and writes that it acknowledged, and would equivocate in
//! good faith. Nothing on the disk can show that, so the node keeps a monotonic counter with its
//! peers.
//!
//! 1. About once a second, if it has written anything, it raises a count on its disk and leaves a
//!    *mark* of that with its neighbours: the members of its groups and of its committee. The mark
//!    leaves only once the count is durable, so a mere crash never looks like a rollback.
//! 2. When it starts, it asks for its marks back, and vouches for nothing until a quorum of one of
//!    those groups, or of the committee, has answered.
//! 3. A mark higher than the disk's count shows lost writes. The node reports its store as damaged,
//!    and so rejoins as a new incarnation.
//!
//! Only the node itself can make a mark, so no liar can talk it out of its data. A rollback goes
//! unnoticed if it is of about a second or less, or if no peer in the first quorum to answer has a
//! later mark; the node then counts as one of the f. A later answer still exposes it, but votes may
//! have left by then.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rota_core::{
    Config, Digest, Env, Incarnation, MemberId, Peer, PublicKey, Quorums, SecretKey, Table, Time,
};
use serde::{Deserialize, Serialize};

type Io<'a> = rota_core::Io<'a, MarkMessage>;

const MARKS: &[u8] = b"marks";
/// The least time between two marks.
const PERIOD: Duration = Duration::from_secs(1);
/// How often a node asks for its marks while it has no quorum of answers.
const ASK_EAGERLY: Duration = Duration::from_millis(100);
/// How often it asks the remaining neighbours after that.
const ASK_IDLY: Duration = Duration::from_secs(5);

/// A node's statement, verifiable only by itself, that its disk has reached a count.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Mark {
    pub incarnation: Incarnation,
    /// A random number that tells one start of the node from another.
    pub run: u64,
    pub count: u64,
    /// A MAC: the hash of the other fields with the node's secret key.
    pub tag: Digest,
}

/// The messages of rollback detection.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum MarkMessage {
    /// Asks a neighbour to store this mark for the sender.
    Keep(Mark),
    /// Asks a neighbour for the sender's mark.
    Ask,
    /// The asker's highest mark, if the sender has any.
    Kept(Option<Mark>),
}

/// What rollback detection keeps on the disk.
#[derive(Default, Serialize, Deserialize)]
struct Stored {
    /// This node's own count.
    count: u64,
    /// The highest mark of each neighbour.
    others: BTreeMap<PublicKey, Mark>,
}

/// Checks this node's disk against its neighbours' marks, and keeps theirs.
pub(crate) struct RollbackGuard {
    me: MemberId,
    key: SecretKey,
    run: u64,
    /// The count that the disk had when this run began.
    count_at_start: u64,
    stored: Stored,
    /// Whether a neighbour's mark has yet to be written to the disk.
    has_news_of_others: bool,
    /// The disk's count of writes when the marks were last stored.
    writes: u64,
    next_mark: Time,
    /// The members of each of this node's groups, live or ended, and of its committee. A quorum of
    /// any one set clears the disk.
    peer_sets: Vec<Vec<PublicKey>>,
    neighbours: BTreeSet<PublicKey>,
    /// The neighbours that have answered in this run. Only they are left new marks, which could
    /// otherwise replace the old one that shows a rollback.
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
            peer_sets: Vec::new(),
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

    /// Takes the neighbours from a new Config, and drops the marks of nodes that have left.
    pub fn apply(&mut self, config: Option<&Config>) {
        self.peer_sets.clear();
        if let Some(config) = config {
            let groups = config.groups_of(self.me).chain(config.ended_groups().cloned());
            let committee = config.header().committee.iter().map(|member| member.id).collect();
            let peer_sets = groups.map(|group| group.members).chain([committee]);
            let ours = peer_sets.filter(|members| members.contains(&self.me));
            self.peer_sets.extend(ours.map(|members| members.iter().map(|id| id.key).collect()));
        }
        let everyone = self.peer_sets.iter().flatten().copied();
        self.neighbours = everyone.filter(|&key| key != self.me.key).collect();
        let is_listed = |key: &PublicKey| config.is_some_and(|config| config.lists(*key));
        self.answered.retain(is_listed);
        self.stored.others.retain(|key, _| is_listed(key));
        self.next_ask = Time::ZERO;
        self.check_quorum();
    }

    /// Clears the disk, for the rest of this run, once a quorum of some set has answered. The node
    /// counts itself.
    fn check_quorum(&mut self) {
        self.is_cleared |= self.peer_sets.iter().any(|peers| {
            let others = peers.iter().filter(|key| self.answered.contains(key)).count();
            others + 1 >= Quorums::among(peers.len()).quorum()
        });
    }

    fn mark(&self, run: u64, count: u64) -> Mark {
        let incarnation = self.me.incarnation;
        let tag = Digest::of("rota mark", &(self.key.seed(), incarnation, run, count));
        Mark { incarnation, run, count, tag }
    }

    /// Whether `mark` is one that this incarnation made in an earlier run, with a count that the
    /// disk lacked at the start.
    fn shows_lost_writes(&self, mark: Mark) -> bool {
        mark.run != self.run
            && mark.count > self.count_at_start
            && mark.tag == self.mark(mark.run, mark.count).tag
    }

    /// Handles a message from a node that the Config lists.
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
                // The peer may have only just started, and missed our own question.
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
                    self.check_quorum();
                }
            }
        }
    }

    /// Asks the neighbours that have yet to answer, and leaves a new mark when one is due.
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
