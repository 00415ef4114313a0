//! Merkle tree synchronization with one peer: walks the peer's tree where it differs from ours, and
//! fetches what is newer there.
//!
//! A *survey* asks for one node of the tree. Differing digests lead to surveys of their parts, and
//! at the leaves, to fetches of records. The session only pulls; the peer runs its own to get what
//! it lacks. A liar can keep its own session going for ever, but no other, and in bounded memory.
//!
//! A record may be large and the link slow, so none is asked for again just because time has
//! passed. A *barrier*, a survey of that one key, goes first. Its small answer queues behind all
//! that the peer has sent, so once it is here, a record that is still missing is not on its way
//! from that peer.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use rota_core::{Digest, Env, Span, Stamp, Time};

use super::digests::{self, MAX_LISTINGS, PartDigests};
use super::index;
use super::local_store::LocalStore;
use super::polls::Polls;
use crate::message::{Listing, Part, Want};

/// Flow control: the bytes of records that may be asked for at once. The window paces a handover,
/// since a question leaves only once earlier answers are on disk. It widens while they come in
/// time, and falls back to this on a timeout.
const MIN_WINDOW_BYTES: usize = 2 << 20;
const MAX_WINDOW_BYTES: usize = 6 << 20;
const WINDOW_QUESTIONS: usize = 64;
const MAX_SURVEYS: usize = 4;
/// Surveys pause while so many keys wait to be fetched or polled, which bounds memory.
const MAX_WANTED: usize = 4 * MAX_LISTINGS;

/// How long a slowed walk rests for each index entry that was read for it, which is over two
/// thousand times as long as the reading took. Under writes no digest stays cached, so a walk reads
/// the whole index on both sides.
const REST_PER_ENTRY: Duration = Duration::from_millis(5);

const MIN_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_TIMEOUT: Duration = Duration::from_secs(16);
/// For how many timeouts a record is left to the session that asked for it first. So it is usually
/// fetched from one peer only, and a peer that withholds it delays it only that long.
const HEAD_START: u32 = 2;

/// When each record was first asked for, in any session of a sync round.
pub(super) type Fetching = BTreeMap<Digest, Time>;

/// How far a question has got, which decides what is sent when its timer fires.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// Not yet sent.
    New,
    /// Sent, to this peer or to another.
    Asked,
    /// Overdue, so a barrier has been sent under its id.
    BarrierSent,
}

/// A survey or a fetch that has yet to be answered.
struct Question {
    want: Want,
    /// For a fetch, the listing that led to it.
    listing: Option<Listing>,
    stage: Stage,
    ask_again: Time,
}

impl Question {
    /// What to send now: the question itself at first, and after that a survey of its span. For a
    /// fetch that is the barrier, and for a survey it is a plain retransmission.
    fn next_ask(&mut self) -> Want {
        if self.stage == Stage::New {
            self.stage = Stage::Asked;
            return self.want;
        }
        self.stage = Stage::BarrierSent;
        Want::Survey(self.want.span())
    }
}

/// The walk of one peer's tree, in one sync round.
pub(super) struct Session {
    /// The spans that have yet to be compared. It is a stack, so the walk is depth first and the
    /// list stays short.
    unsurveyed: Vec<Span>,
    /// The peer's records that may be newer than ours, and have yet to be asked for.
    wanted: VecDeque<Listing>,
    /// Keys with old values here that the peer may deny. Each has yet to be polled.
    doubted: Vec<Digest>,
    /// Keys whose polls have to end before the session is done.
    polled: BTreeSet<Digest>,
    /// The highest horizon that the peer has claimed; `None` until it has answered.
    pub horizon: Option<Stamp>,
    questions: BTreeMap<u64, Question>,
    timeout: Duration,
    window_bytes: usize,
    /// When a slowed walk may send its next survey.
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

    /// Keeps the session from being done until the poll of this key has ended.
    pub fn wait_for(&mut self, poll: Digest) {
        self.polled.insert(poll);
    }

    pub fn finish_poll(&mut self, key: Digest) {
        self.polled.remove(&key);
    }

    /// Returns the questions to send, with their ids. Until `slow_until` the walk gives way to
    /// clients: it has one survey out at a time, and rests after each.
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
            env.every(self.timeout, &mut question.ask_again).then(|| (id, question.next_ask()))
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

    /// Turns wanted records into questions, as far as the window allows.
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
                // Another session asked first, and the record is overdue. Starting at `Asked` sends
                // a barrier ahead of this fetch, in case it is this node's own link that is slow.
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

    /// Closes the question with this id, and returns what it asked. Returns `None` if there is no
    /// such question, or if `answer` is that of its barrier; then a record that is still missing is
    /// asked for again.
    pub fn take_question(&mut self, id: u64, answer: &Part, env: &mut Env) -> Option<Want> {
        let question = self.questions.remove(&id)?;
        if let (Some(listing), Stage::BarrierSent, Part::Listings(_) | Part::Digests(_)) =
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

    /// Compares the peer's node of the tree for `span` with ours, and queues what differs.
    /// `horizon` is the peer's for that span.
    pub fn compare(
        &mut self,
        span: Span,
        theirs: Part,
        horizon: Stamp,
        store: &mut LocalStore,
        env: &Env,
    ) {
        let (may_deny, disk) = (horizon > Stamp::default(), &env.disk);
        self.rested = env.now + REST_PER_ENTRY * MAX_LISTINGS as u32;
        match theirs {
            Part::Listings(mut listings) => {
                listings.retain(|listing| span.covers(Span::at(listing.key)));
                listings.truncate(MAX_LISTINGS);
                // A peer with a horizon also says something by what it lacks: an old value of ours
                // may have been deleted, and its tombstone collected, while this node was away.
                let ours = if may_deny {
                    index::entries(span, MAX_LISTINGS + 1, disk)
                } else {
                    Vec::new()
                };
                // We have too many records here to compare at once, so go down a level.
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
                let PartDigests { digests: ours, entries_read } = store.digests(span, disk);
                self.rested = self.rested + REST_PER_ENTRY * entries_read as u32;
                for ((part, ours), theirs) in digests::split(span).zip(ours).zip(theirs) {
                    // A part in which the peer has nothing is skipped, unless that may be a denial.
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
    use crate::record::Checker;
    use crate::replica::polls::Electorate;

    #[test]
    fn a_slow_walk_asks_one_survey_at_a_time_and_rests_by_what_it_has_read() {
        let at = |ms| Time(Duration::from_millis(ms));
        let mut env = Env::new(Arc::new(MemoryStore::default()), SeededEntropy::boxed(0), at(0));
        let (mut store, all) =
            (LocalStore::open(&env.disk, Checker::default()), Span { first: 0, last: u64::MAX });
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
                session.compare(want.span(), answer, Stamp::default(), &mut store, &env);
            }
        }
    }
}
