//! A *poll* is a replica's own quorum read: it asks the whole group what each member holds under
//! one key, and with which horizon, and then stores what is live.
//!
//! A newcomer polls a key that a client waits for. Any replica polls a key when it has to tell an
//! old value from a deleted one whose tombstone has been garbage collected; [`grace`] has that
//! rule.
//!
//! \[S40\] Until a group has settled, a poll asks its predecessor too. Only the predecessor is sure
//! to know what was deleted before the group was born, and only the group knows what has been
//! written since.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rota_core::{Config, Digest, Env, Group, GroupId, MemberId, PublicKey, Span, Stamp, Time};

use super::index;
use super::local_store::LocalStore;
use crate::grace::{self, Answers, Testimony, Verdict};
use crate::message::{Message, Want};
use crate::{Io, Record, VersionTag};

/// How many polls run at once. Each may hold a copy of its record from every member.
const MAX_RUNNING: usize = 64;
const ASK_AGAIN: Duration = Duration::from_millis(500);

/// The digest by which [`Want::Unless`] names a version tag.
pub(super) fn digest_of(version_tag: Option<VersionTag>) -> Digest {
    Digest::of("rota edition", &version_tag)
}

/// A member's answer to a poll.
pub(super) enum Vote {
    /// The member has the very version that the question named.
    Same,
    Has(Option<Record>),
}

/// This node, its group, and the groups that it takes its state from: all whom a poll may ask.
#[derive(Clone)]
pub(super) struct Electorate {
    pub me: MemberId,
    pub group: Group,
    /// Empty once the group has settled.
    pub predecessors: Vec<Group>,
}

impl Electorate {
    pub fn predecessor_for(&self, key: Digest) -> Option<&Group> {
        self.predecessors.iter().find(|predecessor| predecessor.arc.contains(key))
    }

    /// The groups that each have to give a quorum of answers about `key`.
    fn groups_for(&self, key: Digest) -> impl Iterator<Item = &Group> {
        [&self.group].into_iter().chain(self.predecessor_for(key))
    }

    /// The peers to ask about `key`, each with the group that it is asked as a member of. A peer
    /// that is in both groups is asked once, and its answer counts in both.
    fn peers_for(&self, key: Digest) -> impl Iterator<Item = (GroupId, MemberId)> {
        let members = self.groups_for(key).flat_map(move |group| {
            let is_new = move |member: &&MemberId| {
                group.id == self.group.id || !self.group.members.contains(member)
            };
            group.members.iter().filter(is_new).map(|&member| (group.id, member))
        });
        // An earlier incarnation of this node is neither itself nor a peer.
        members.filter(|(_, member)| member.key != self.me.key)
    }
}

/// The poll of one key.
struct Poll {
    id: u64,
    want: Want,
    /// The copy that the question names, and so the one that [`Vote::Same`] stands for.
    known: Option<Record>,
    began: Stamp,
    heard: BTreeMap<MemberId, Testimony>,
    /// Whether a quorum's answers have left the verdict open. Then even the members that have
    /// answered are asked again, since their copies and horizons move on.
    is_open: bool,
    next_send: Time,
}

/// The polls of one sync round.
pub(super) struct Polls {
    electorate: Electorate,
    running: BTreeMap<Digest, Poll>,
    waiting: VecDeque<Digest>,
}

impl Polls {
    pub fn new(electorate: Electorate) -> Self {
        Self { electorate, running: BTreeMap::new(), waiting: VecDeque::new() }
    }

    /// How many polls are running or waiting.
    pub fn len(&self) -> usize {
        self.running.len() + self.waiting.len()
    }

    pub fn has(&self, key: Digest) -> bool {
        self.running.contains_key(&key) || self.waiting.contains(&key)
    }

    /// Polls `key`, unless that is under way. `found` is a verified copy that gave rise to the
    /// poll. If the poll has to wait, the copy is dropped to bound memory, and fetched again later.
    pub fn open(&mut self, key: Digest, found: Option<Record>, env: &mut Env) {
        match self.has(key) {
            true => {}
            false if self.len() < MAX_RUNNING => self.start(key, found, env),
            false => self.waiting.push_back(key),
        }
    }

    fn start(&mut self, key: Digest, found: Option<Record>, env: &mut Env) {
        assert!(self.running.len() < MAX_RUNNING, "further polls wait their turn");
        assert!(!self.running.contains_key(&key), "a key has one poll at a time");
        let found = found.or_else(|| index::record(key, &env.disk));
        let poll = Poll {
            id: u64::from_le_bytes(env.entropy.array()),
            want: found.as_ref().map_or(Want::Record(key), |record| {
                Want::Unless(key, digest_of(record.version_tag()))
            }),
            known: found,
            began: env.date,
            heard: BTreeMap::new(),
            is_open: false,
            next_send: Time::ZERO,
        };
        self.running.insert(key, poll);
    }

    /// Starts the waiting polls that there is room for, and sends the questions that are due.
    pub fn advance(&mut self, io: &mut Io) {
        while self.running.len() < MAX_RUNNING
            && let Some(key) = self.waiting.pop_front()
        {
            self.start(key, None, io);
        }
        let group = self.electorate.group.id;
        for (&key, poll) in &mut self.running {
            if !io.every(ASK_AGAIN, &mut poll.next_send) {
                continue;
            }
            for source in self.electorate.groups_for(key).map(|source| source.id) {
                let silent = self.electorate.peers_for(key).filter(|(of, peer)| {
                    *of == source && (poll.is_open || !poll.heard.contains_key(peer))
                });
                let question = Message::Pull { id: poll.id, group, source, want: poll.want };
                io.broadcast(silent.map(|(_, peer)| peer.key), question);
            }
        }
    }

    /// The key that the poll with this id is about, and the member that answers. `None` unless
    /// `from` was asked as a member of `source`.
    pub fn recall(&self, id: u64, from: PublicKey, source: GroupId) -> Option<(Digest, MemberId)> {
        let (&key, _) = self.running.iter().find(|(_, poll)| poll.id == id)?;
        let mut asked = self.electorate.peers_for(key);
        asked.find(|(of, peer)| (*of, peer.key) == (source, from)).map(|(_, peer)| (key, peer))
    }

    /// Notes a member's answer, in place of any earlier one. The caller has verified the record in
    /// it.
    pub fn hear(&mut self, key: Digest, from: MemberId, horizon: Stamp, vote: Vote) {
        let Some(poll) = self.running.get_mut(&key) else { return };
        let held = match vote {
            Vote::Same => poll.known.clone(),
            Vote::Has(record) => record,
        };
        poll.heard.insert(from, Testimony { held, horizon });
    }

    /// Ends the poll if enough have been heard: stores what is live, drops what is dead, and
    /// returns when the poll began.
    pub fn conclude(
        &mut self,
        key: Digest,
        store: &mut LocalStore,
        config: &Config,
        env: &mut Env,
    ) -> Option<Stamp> {
        let (poll, me) = (self.running.get_mut(&key)?, self.electorate.me);
        let is_quorate = |group: &Group| {
            let heard = group.members.iter().filter(|&it| *it == me || poll.heard.contains_key(it));
            heard.count() >= group.quorums().quorum()
        };
        if !self.electorate.groups_for(key).all(is_quorate) {
            return None;
        }
        // This node's own copy is read now, and not when the poll began. The verdict replaces that
        // copy, so a write that was acknowledged meanwhile would otherwise be lost.
        let own = Testimony {
            held: index::record(key, &env.disk),
            horizon: store.horizons.of(Span::at(key)),
        };
        let testimony = |member| if member == &me { Some(&own) } else { poll.heard.get(member) };
        let groups = self.electorate.groups_for(key).map(|group| Answers {
            heard: group.members.iter().filter_map(testimony).collect(),
            quorums: group.quorums(),
        });
        let copies =
            own.held.iter().chain(&poll.known).chain(poll.heard.values().flat_map(|it| &it.held));
        let Verdict::Live(live) = grace::judge(copies, &Vec::from_iter(groups), config, env.date)
        else {
            poll.is_open = true;
            return None;
        };
        store.put(key, live, config, &mut env.disk);
        self.running.remove(&key).map(|poll| poll.began)
    }
}
