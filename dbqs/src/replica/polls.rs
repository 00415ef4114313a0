//! Asks a whole source group about one key: for a client that waits, or to tell an old value from a
//! deleted one.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rota_core::{Config, Digest, Disk, Env, PublicKey, Quorums, Span, Stamp, Time};

use super::index;
use super::shelf::Shelf;
use crate::grace::{self, Testimony, Verdict};
use crate::message::Want;
use crate::{Edition, Item};

/// Each may hold an item.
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
    /// Of a member that has the edition which the question names.
    same: Testimony,
    /// All that has been found, merged.
    found: Option<Item>,
    heard: BTreeMap<PublicKey, Testimony>,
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
            same: Testimony::new(Stamp::default(), found.as_ref()),
            found,
            heard: BTreeMap::new(),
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
            let silent = peers.iter().copied().filter(|peer| !poll.heard.contains_key(peer));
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
        let mut testimony = match word {
            Word::Same => poll.same.clone(),
            Word::Has(item) => {
                let testimony = Testimony::new(horizon, item.as_ref());
                poll.found = poll.found.take().into_iter().chain(item).reduce(Item::merged);
                testimony
            }
        };
        testimony.horizon = horizon;
        poll.heard.insert(from, testimony);
    }

    /// Stores what is live, if enough have been heard to tell. This node counts if it is a witness.
    pub fn conclude(
        &mut self,
        key: Digest,
        (quorums, is_witness): (Quorums, bool),
        shelf: &mut Shelf,
        config: &Config,
        disk: &mut Disk,
    ) -> bool {
        let is_quorate =
            |poll: &&Poll| poll.heard.len() + usize::from(is_witness) >= quorums.quorum();
        let Some(poll) = self.running.get(&key).filter(is_quorate) else { return false };
        let own = index::item(key, disk);
        let testimony = Testimony::new(shelf.horizons.of(Span::at(key)), own.as_ref());
        let heard: Vec<_> = poll.heard.values().chain(is_witness.then_some(&testimony)).collect();
        let all = own.into_iter().chain(poll.found.clone()).reduce(Item::merged);
        let Verdict::Live(live) = grace::judge(all, &heard, quorums, grace::NONE_IS_YOUNG) else {
            return false;
        };
        shelf.store(key, live, config, disk);
        self.running.remove(&key);
        true
    }
}
