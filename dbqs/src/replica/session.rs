//! Walks one peer's digest tree where it differs from ours, and fetches what is newer there.
//!
//! A liar can keep its own session going for ever, but no other, and in bounded memory.
//!
//! A record may be large and the link slow, so none is asked for again just because time has passed. A
//! *sounding*, a survey of that one key, goes first. Its answer queues behind all that the peer has sent,
//! so once it is here, a record that is still missing is not on its way from that peer.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use rota_core::{Digest, Env, Span, Stamp, Time};

use super::digests::{self, MAX_LISTINGS};
use super::index;
use super::local_store::LocalStore;
use super::polls::Polls;
use crate::message::{Listing, Part, Want};

/// The window paces a handover: a question leaves only once earlier answers are on disk. It widens
/// while they come in time.
const MIN_WINDOW_BYTES: usize = 2 << 20;
const MAX_WINDOW_BYTES: usize = 6 << 20;
const WINDOW_QUESTIONS: usize = 64;
const MAX_SURVEYS: usize = 4;
const MAX_WANTED: usize = 4 * MAX_LISTINGS;

/// Under writes no digest stays cached, so a walk reads the whole index on both sides. A slow one rests
/// over two thousand times as long as that reading took.
const REST_PER_ENTRY: Duration = Duration::from_millis(5);

const MIN_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_TIMEOUT: Duration = Duration::from_secs(16);
/// A record is left to the session that asked for it first for so many times our own timeout.
const HEAD_START: u32 = 2;

/// When each record was first asked for, in any session of a pass.
pub(super) type Fetching = BTreeMap<Digest, Time>;

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    New,
    /// Of this peer or of another.
    Asked,
    Sounded,
}

struct Question {
    want: Want,
    /// Of a record.
    listing: Option<Listing>,
    stage: Stage,
    ask_again: Time,
}

impl Question {
    fn put(&mut self) -> Want {
        if self.stage == Stage::New {
            self.stage = Stage::Asked;
            return self.want;
        }
        self.stage = Stage::Sounded;
        Want::Survey(self.want.span())
    }
}

pub(super) struct Session {
    /// A stack, so the walk is depth first.
    unsurveyed: Vec<Span>,
    wanted: VecDeque<Listing>,
    /// Keys with old values here that the peer may deny.
    doubted: Vec<Digest>,
    /// Keys whose polls have to end before it is done.
    polled: BTreeSet<Digest>,
    /// The highest that the peer has claimed; `None` until it has answered.
    pub horizon: Option<Stamp>,
    questions: BTreeMap<u64, Question>,
    timeout: Duration,
    window_bytes: usize,
    /// From its last survey.
    rested: Time,
}

impl Session {
    pub fn new(spans: Vec<Span>) -> Self {
        let (wanted, doubted, polled, horizon, questions) = Default::default();
        Self {
            unsurveyed: spans,
            wanted,
            doubted,
            polled,
            horizon,
            questions,
            timeout: MIN_TIMEOUT,
            window_bytes: MIN_WINDOW_BYTES,
            rested: Time::ZERO,
        }
    }

    pub fn is_done(&self) -> bool {
        self.unsurveyed.is_empty()
            && self.wanted.is_empty()
            && self.questions.is_empty()
            && self.doubted.is_empty()
            && self.polled.is_empty()
    }

    /// Has the key polled before the session is done.
    pub fn doubt(&mut self, key: Digest) {
        self.doubted.push(key);
    }

    pub fn wait_for(&mut self, poll: Digest) {
        self.polled.insert(poll);
    }

    pub fn finish_poll(&mut self, key: Digest) {
        self.polled.remove(&key);
    }

    /// Returns the questions to send.
    pub fn advance(
        &mut self,
        slow_until: Time,
        fetching: &mut Fetching,
        polls: &mut Polls,
        env: &mut Env,
    ) -> Vec<(u64, Want)> {
        let is_overdue = |q: &Question| q.ask_again != Time::ZERO && env.now >= q.ask_again;
        if self.questions.values().any(is_overdue) {
            self.timeout = MAX_TIMEOUT.min(2 * self.timeout);
            self.window_bytes = MIN_WINDOW_BYTES;
            // On a slow link, asking again for what another peer has brought would only slow it more.
            self.questions
                .retain(|_, q| q.listing.is_none_or(|listing| index::lacks(&listing, &env.disk)));
        }
        while self.polled.len() < WINDOW_QUESTIONS
            && let Some(key) = self.doubted.pop()
        {
            polls.open(key, None, env);
            self.wait_for(key);
        }
        self.ask_for_records(fetching, env);
        self.ask_for_surveys(slow_until, env);

        let due = self.questions.iter_mut().filter_map(|(&id, question)| {
            env.every(self.timeout, &mut question.ask_again).then(|| (id, question.put()))
        });
        due.collect()
    }

    fn ask_for_surveys(&mut self, slow_until: Time, env: &mut Env) {
        let most = match self.unsurveyed.is_empty() || env.is_due(slow_until) {
            true => MAX_SURVEYS,
            false => usize::from(env.is_due(self.rested)),
        };
        let surveys = self.questions.values().filter(|q| matches!(q.want, Want::Survey(_))).count();
        for _ in surveys..most {
            if self.wanted.len() + self.doubted.len() < MAX_WANTED
                && let Some(span) = self.unsurveyed.pop()
            {
                self.ask(Want::Survey(span), None, Stage::New, env);
            }
        }
    }

    fn ask_for_records(&mut self, fetching: &mut Fetching, env: &mut Env) {
        let asked = self.questions.values().filter_map(|question| question.listing);
        let mut in_flight: usize = asked.map(|listing| listing.bytes as usize).sum();
        for _ in 0..self.wanted.len() {
            if in_flight >= self.window_bytes
                || self.questions.len() + self.polled.len() >= WINDOW_QUESTIONS
            {
                return;
            }
            let Some(listing) = self.wanted.pop_front() else { return };
            if fetching
                .get(&listing.key)
                .is_some_and(|&asked| !env.is_due(asked + HEAD_START * self.timeout))
            {
                self.wanted.push_back(listing);
            } else if index::lacks(&listing, &env.disk) {
                let stage =
                    if fetching.contains_key(&listing.key) { Stage::Asked } else { Stage::New };
                fetching.entry(listing.key).or_insert(env.now);
                in_flight += listing.bytes as usize;
                self.ask(Want::Record(listing.key), Some(listing), stage, env);
            }
        }
    }

    fn ask(&mut self, want: Want, listing: Option<Listing>, stage: Stage, env: &mut Env) {
        let id = u64::from_le_bytes(env.entropy.array());
        self.questions.insert(id, Question { want, listing, stage, ask_again: Time::ZERO });
    }

    /// What the question with this id was, if it is still open and `answer` is not its sounding's.
    pub fn take_question(&mut self, id: u64, answer: &Part, env: &mut Env) -> Option<Want> {
        let question = self.questions.remove(&id)?;
        if let (Some(listing), Stage::Sounded, Part::Listings(_) | Part::Digests(_)) =
            (question.listing, question.stage, answer)
        {
            if index::lacks(&listing, &env.disk) {
                self.ask(question.want, question.listing, Stage::New, env);
            }
            return None;
        }
        if let Some(listing) = question.listing.filter(|_| self.timeout == MIN_TIMEOUT) {
            self.window_bytes =
                MAX_WINDOW_BYTES.min(self.window_bytes + listing.bytes as usize / 2);
        }
        self.timeout = MIN_TIMEOUT.max(self.timeout * 7 / 8);
        Some(question.want)
    }

    /// `horizon` is the peer's for `span`.
    pub fn compare(
        &mut self,
        span: Span,
        theirs: Part,
        horizon: Stamp,
        local_store: &mut LocalStore,
        env: &Env,
    ) {
        let (may_deny, disk) = (horizon > Stamp::default(), &env.disk);
        self.rested = env.now + REST_PER_ENTRY * MAX_LISTINGS as u32;
        match theirs {
            Part::Listings(mut listings) => {
                listings.retain(|listing| span.covers(Span::at(listing.key)));
                listings.truncate(MAX_LISTINGS);
                let ours = if may_deny {
                    index::entries(span, MAX_LISTINGS + 1, disk)
                } else {
                    Vec::new()
                };
                if ours.len() > MAX_LISTINGS && span.first < span.last {
                    return self.unsurveyed.extend(digests::split(span));
                }
                let doubted = ours.into_iter().filter(|(key, entry)| {
                    let theirs = listings.iter().find(|theirs| theirs.key == *key);
                    entry.is_doubted(theirs.and_then(|theirs| theirs.version_tag), horizon)
                });
                self.doubted.extend(doubted.map(|(key, _)| key));
                self.wanted.extend(listings.into_iter().filter(|l| index::lacks(l, disk)));
            }
            // The peer has spent its budget on no part's digest, so ours would be of no use.
            Part::Digests(theirs) if theirs.iter().all(Option::is_none) => {
                self.rested = self.rested + REST_PER_ENTRY * digests::BUDGET as u32;
                self.unsurveyed.extend(digests::split(span).take(theirs.len()));
            }
            Part::Digests(theirs) => {
                let (ours, entries) = local_store.digests(span, disk);
                self.rested = self.rested + REST_PER_ENTRY * entries as u32;
                for ((part, ours), theirs) in digests::split(span).zip(ours).zip(theirs) {
                    if theirs.is_none_or(|theirs| {
                        Some(theirs) != ours && (may_deny || theirs != digests::of_leaf(&[]))
                    }) {
                        self.unsurveyed.push(part);
                    }
                }
            }
            Part::Record(_) | Part::Same => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rota_core::fixtures::{self, SeededEntropy};
    use rota_core::{MemoryStore, Settings};

    use super::*;
    use crate::replica::polls::Electorate;

    #[test]
    fn a_slow_walk_asks_one_survey_at_a_time_and_rests_by_what_it_has_read() {
        let at = |ms| Time(Duration::from_millis(ms));
        let mut env = Env::new(Arc::new(MemoryStore::default()), SeededEntropy::boxed(0), at(0));
        let (mut local_store, all) =
            (LocalStore::open(&env.disk), Span { first: 0, last: u64::MAX });
        let (mut session, slow_until) = (Session::new(vec![all]), at(50_000));
        let config = fixtures::genesis(4, Settings::default(), 0).config();
        let group = config.group_for(Digest([0; 32])).unwrap();
        let mut polls =
            Polls::new(Electorate { me: group.members[0], group, predecessors: vec![] });
        // Each answer, and the rest that it earns: 41,280 ms for the peer's whole budget, and 5,440 for
        // our sixteen parts.
        let (none, other) = (None, Some(Digest([1; 32])));
        for (ms, expected, digest) in [
            (0, 1, none),
            (41_279, 0, none),
            (41_280, 1, other),
            (46_719, 0, none),
            (46_720, 1, none),
            (49_999, 0, none),
            (50_000, MAX_SURVEYS, none),
        ] {
            env.now = at(ms);
            let asked = session.advance(slow_until, &mut Fetching::new(), &mut polls, &mut env);
            assert_eq!(asked.len(), expected, "at {ms} ms");
            for (id, want) in asked {
                let answer = Part::Digests(vec![digest; 16]);
                session.take_question(id, &answer, &mut env);
                session.compare(want.span(), answer, Stamp::default(), &mut local_store, &env);
            }
        }
    }
}
