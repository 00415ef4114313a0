//! Asks a whole source group about one key: for a client that waits, or to tell an old value from a
//! deleted one.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rota_core::{Config, Digest, Env, PublicKey, Quorums, Span, Stamp, Time};

use super::index;
use super::shelf::Shelf;
use crate::grace::{self, Testimony, Verdict};
use crate::message::Want;
use crate::{Edition, Item};

/// Each may hold a copy from every member.
const MAX_RUNNING: usize = 64;
const ASK_AGAIN: Duration = Duration::from_millis(500);

pub(super) fn digest_of(edition: Option<Edition>) -> Digest {
    Digest::of("rota edition", &edition)
}

/// What a member has answered.
pub(super) enum Word {
    Same,
    Has(Option<Item>),
}

struct Poll {
    id: u64,
    want: Want,
    /// What the question names.
    known: Option<Item>,
    heard: BTreeMap<PublicKey, Testimony>,
    /// Whether those that have been heard leave it open, and so are to be asked again.
    is_open: bool,
    next_send: Time,
}

#[derive(Default)]
pub(super) struct Polls {
    running: BTreeMap<Digest, Poll>,
    waiting: VecDeque<Digest>,
}

impl Polls {
    pub fn len(&self) -> usize {
        self.running.len() + self.waiting.len()
    }

    pub fn has(&self, key: Digest) -> bool {
        self.running.contains_key(&key) || self.waiting.contains(&key)
    }

    /// `found` has proved itself. If the poll has to wait, that is fetched again.
    pub fn open(&mut self, key: Digest, found: Option<Item>, env: &mut Env) {
        match self.has(key) {
            true => {}
            false if self.len() < MAX_RUNNING => self.start(key, found, env),
            false => self.waiting.push_back(key),
        }
    }

    fn start(&mut self, key: Digest, found: Option<Item>, env: &mut Env) {
        let found = found.or_else(|| index::item(key, &env.disk));
        let poll = Poll {
            id: u64::from_le_bytes(env.entropy.array()),
            want: found
                .as_ref()
                .map_or(Want::Item(key), |item| Want::Unless(key, digest_of(item.edition()))),
            known: found,
            heard: BTreeMap::new(),
            is_open: false,
            next_send: Time::ZERO,
        };
        self.running.insert(key, poll);
    }

    /// Returns the questions that are due, each with those of `peers` that have not answered it.
    pub fn advance(
        &mut self,
        peers: &[PublicKey],
        env: &mut Env,
    ) -> Vec<(Vec<PublicKey>, u64, Want)> {
        while self.running.len() < MAX_RUNNING
            && let Some(key) = self.waiting.pop_front()
        {
            self.start(key, None, env);
        }
        let due = self.running.values_mut().filter_map(|poll| {
            let silent =
                peers.iter().copied().filter(|peer| poll.is_open || !poll.heard.contains_key(peer));
            env.every(ASK_AGAIN, &mut poll.next_send)
                .then(|| (silent.collect(), poll.id, poll.want))
        });
        due.collect()
    }

    /// What the question with this id is about.
    pub fn key_of(&self, id: u64) -> Option<Digest> {
        self.running.iter().find(|(_, poll)| poll.id == id).map(|(&key, _)| key)
    }

    /// An item in `word` has proved itself.
    pub fn hear(&mut self, key: Digest, from: PublicKey, horizon: Stamp, word: Word) {
        let Some(poll) = self.running.get_mut(&key) else { return };
        let held = match word {
            Word::Same => poll.known.clone(),
            Word::Has(item) => item,
        };
        poll.heard.insert(from, Testimony { held, horizon });
    }

    /// Stores what is live, if enough have been heard to tell. This node counts if it is a witness.
    pub fn conclude(
        &mut self,
        key: Digest,
        (quorums, is_witness): (Quorums, bool),
        shelf: &mut Shelf,
        config: &Config,
        env: &mut Env,
    ) -> bool {
        let is_quorate =
            |poll: &&mut Poll| poll.heard.len() + usize::from(is_witness) >= quorums.quorum();
        let Some(poll) = self.running.get_mut(&key).filter(is_quorate) else { return false };
        let own = Testimony {
            held: index::item(key, &env.disk),
            horizon: shelf.horizons.of(Span::at(key)),
        };
        let heard = poll.heard.values().chain(is_witness.then_some(&own));
        let copies =
            own.held.iter().chain(&poll.known).chain(poll.heard.values().flat_map(|it| &it.held));
        let Verdict::Live(live) = grace::judge(copies, heard, quorums, (config, env.date)) else {
            poll.is_open = true;
            return false;
        };
        shelf.store(key, live, config, &mut env.disk);
        self.running.remove(&key);
        true
    }
}
