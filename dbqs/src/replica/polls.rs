//! Asks a whole group about one key: for a client that waits, or to tell an old value from a deleted one.
//!
//! \[S40\] Until a group has settled, a poll asks its predecessor too. Only the predecessor is sure to
//! know what was deleted before the group was born, and only the group knows what has been written since.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rota_core::{Config, Digest, Env, Group, GroupId, MemberId, PublicKey, Span, Stamp, Time};

use super::index;
use super::local_store::LocalStore;
use crate::grace::{self, Answers, Testimony, Verdict};
use crate::message::{Message, Want};
use crate::{Io, Record, VersionTag};

/// Each may hold a copy from every member.
const MAX_RUNNING: usize = 64;
const ASK_AGAIN: Duration = Duration::from_millis(500);

pub(super) fn digest_of(version_tag: Option<VersionTag>) -> Digest {
    Digest::of("rota edition", &version_tag)
}

/// What a member has answered.
pub(super) enum Vote {
    Same,
    Has(Option<Record>),
}

/// The groups that a poll asks.
#[derive(Clone)]
pub(super) struct Electorate {
    pub me: MemberId,
    pub group: Group,
    /// None once the group has settled.
    pub predecessors: Vec<Group>,
}

impl Electorate {
    pub fn predecessor_for(&self, key: Digest) -> Option<&Group> {
        self.predecessors.iter().find(|predecessor| predecessor.arc.contains(key))
    }

    fn groups_for(&self, key: Digest) -> impl Iterator<Item = &Group> {
        [&self.group].into_iter().chain(self.predecessor_for(key))
    }

    /// Each with the group that it is asked as a member of. One that is in both is asked once.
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

struct Poll {
    id: u64,
    want: Want,
    /// What the question names.
    known: Option<Record>,
    began: Stamp,
    heard: BTreeMap<MemberId, Testimony>,
    /// Whether those that have been heard leave it open, and so are to be asked again.
    is_open: bool,
    next_send: Time,
}

pub(super) struct Polls {
    electorate: Electorate,
    running: BTreeMap<Digest, Poll>,
    waiting: VecDeque<Digest>,
}

impl Polls {
    pub fn new(electorate: Electorate) -> Self {
        Self { electorate, running: BTreeMap::new(), waiting: VecDeque::new() }
    }

    pub fn len(&self) -> usize {
        self.running.len() + self.waiting.len()
    }

    pub fn has(&self, key: Digest) -> bool {
        self.running.contains_key(&key) || self.waiting.contains(&key)
    }

    /// `found` has proved itself. If the poll has to wait, that is fetched again.
    pub fn open(&mut self, key: Digest, found: Option<Record>, env: &mut Env) {
        match self.has(key) {
            true => {}
            false if self.len() < MAX_RUNNING => self.start(key, found, env),
            false => self.waiting.push_back(key),
        }
    }

    fn start(&mut self, key: Digest, found: Option<Record>, env: &mut Env) {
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

    /// Sends the questions that are due.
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

    /// What the question with this id is about, and who answers it, if `from` was asked as a member of `source`.
    pub fn recall(&self, id: u64, from: PublicKey, source: GroupId) -> Option<(Digest, MemberId)> {
        let (&key, _) = self.running.iter().find(|(_, poll)| poll.id == id)?;
        let mut asked = self.electorate.peers_for(key);
        asked.find(|(of, peer)| (*of, peer.key) == (source, from)).map(|(_, peer)| (key, peer))
    }

    /// A record in `vote` has proved itself.
    pub fn hear(&mut self, key: Digest, from: MemberId, horizon: Stamp, vote: Vote) {
        let Some(poll) = self.running.get_mut(&key) else { return };
        let held = match vote {
            Vote::Same => poll.known.clone(),
            Vote::Has(record) => record,
        };
        poll.heard.insert(from, Testimony { held, horizon });
    }

    /// Stores what is live, if enough have been heard to tell, and returns when the poll began.
    pub fn conclude(
        &mut self,
        key: Digest,
        local_store: &mut LocalStore,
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
        let own = Testimony {
            held: index::record(key, &env.disk),
            horizon: local_store.horizons.of(Span::at(key)),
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
        local_store.store(key, live, config, &mut env.disk);
        self.running.remove(&key).map(|poll| poll.began)
    }
}
