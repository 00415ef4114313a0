//! A *sync round* reconciles part of an arc with a quorum of one source group. With a predecessor
//! as the source that is state transfer, and with the replica's own group it is anti-entropy.
//!
//! The round runs a `Session` with each member of the source, and is done when a quorum's sessions
//! are. That quorum shares an honest member with the quorum of every completed write, so the
//! replica then has them all, and f members that stall cannot hold it up.
//!
//! Nothing about a round is stored. After a crash it begins again, and costs only what still
//! differs.

use std::collections::BTreeMap;

use rota_core::{
    Config, Digest, Env, Group, GroupId, Layer, Misbehaviour, Observation, PublicKey, Span, Stamp,
    Time,
};

use super::local_store::LocalStore;
use super::polls::{Electorate, Polls, Vote};
use super::session::{Fetching, Session};
use crate::message::{Message, Part, Want};
use crate::record::{Checked, Record};
use crate::{Io, grace};

/// A client's request starts no poll while so many are running or waiting.
const MAX_CLIENT_POLLS: usize = 1024;
/// The bound on `fetching`. Forgetting it only risks fetching a record twice.
const MAX_REMEMBERED: usize = 1 << 16;

/// The answer of a member of `source` to the question with this id.
pub(super) struct Pulled {
    pub from: PublicKey,
    pub source: GroupId,
    pub id: u64,
    pub horizon: Stamp,
    pub part: Part,
}

/// A poll that has come to its verdict.
pub(super) struct Polled {
    pub key: Digest,
    pub began: Stamp,
}

/// One reconciliation with one source group.
pub(super) struct SyncRound {
    group: GroupId,
    source: Group,
    /// Whether this node is a member of the source, and so counts towards its quorum.
    is_in_source: bool,
    sessions: BTreeMap<PublicKey, Session>,
    fetching: Fetching,
    /// The polls end with the round, so no answer that the round rests on is from before it began.
    polls: Polls,
    questions: u32,
}

impl SyncRound {
    /// A round over all that the source's arc shares with that of this node's group.
    pub fn new(electorate: &Electorate, source: &Group) -> Self {
        Self::over(electorate.group.arc.overlap(&source.arc), electorate, source)
    }

    /// A round over `spans`. With none it walks nothing, and only runs the polls that it is asked
    /// for.
    pub fn over(spans: Vec<Span>, electorate: &Electorate, source: &Group) -> Self {
        // An earlier incarnation of this node is neither itself nor a peer.
        let peers = source.keys().filter(|&key| key != electorate.me.key);
        Self {
            group: electorate.group.id,
            source: source.clone(),
            is_in_source: source.members.contains(&electorate.me),
            sessions: peers.map(|key| (key, Session::new(spans.clone()))).collect(),
            fetching: Fetching::new(),
            polls: Polls::new(electorate.clone()),
            questions: 0,
        }
    }

    pub fn source(&self) -> &Group {
        &self.source
    }

    /// How many of the sessions' questions have been answered, as a measure of the round's cost.
    pub fn questions(&self) -> u32 {
        self.questions
    }

    /// Whether the peers whose sessions `counts` picks make a quorum of the source, with this node
    /// if it is a member.
    fn is_quorum(&self, counts: impl Fn(&Session) -> bool) -> bool {
        let peers = self.sessions.values().filter(|session| counts(session)).count();
        peers + usize::from(self.is_in_source) >= self.source.quorums().quorum()
    }

    /// Whether this node has reconciled with a quorum of the source.
    pub fn is_done(&self) -> bool {
        self.is_quorum(Session::is_done)
    }

    /// Whether a quorum of the source has answered anything. A predecessor's member answers only
    /// once its Config has ended that group, so the predecessor can then serve no more clients.
    pub fn has_reached_quorum(&self) -> bool {
        self.is_quorum(|session| session.horizon.is_some())
    }

    /// Whether the round is done with every member, and not just with a quorum.
    pub fn has_heard_all(&self) -> bool {
        self.sessions.values().all(Session::is_done)
    }

    /// The (f+1)-th highest horizon that the peers have claimed. At least one honest member has
    /// reached it, whatever the liars say.
    pub fn witnessed_horizon(&self) -> Stamp {
        let mut claims: Vec<_> = self.sessions.values().filter_map(|it| it.horizon).collect();
        claims.sort();
        claims.into_iter().nth_back(self.source.quorums().faults()).unwrap_or_default()
    }

    /// Polls a key that a client waits for, ahead of the walk.
    pub fn poll_now(&mut self, key: Digest, env: &mut Env) {
        if self.polls.len() < MAX_CLIENT_POLLS {
            self.polls.open(key, None, env);
        }
    }

    /// Sends the questions that are due.
    pub fn advance(&mut self, slow_until: Time, io: &mut Io) {
        let (group, source) = (self.group, self.source.id);
        // State transfer stops at its quorum. Anti-entropy goes on with the other members until the
        // schedule ends it.
        if source == group || !self.is_done() {
            for (&peer, session) in &mut self.sessions {
                for (id, want) in
                    session.advance(slow_until, &mut self.fetching, &mut self.polls, io)
                {
                    io.send(peer, Message::Pull { id, group, source, want });
                }
            }
        }
        self.polls.advance(io);
    }

    /// Whether one of the round's polls waits for this answer.
    pub fn is_polling(&self, pulled: &Pulled) -> bool {
        self.polls.recall(pulled.id, pulled.from, pulled.source).is_some()
    }

    /// Takes a peer's answer. Returns the poll that the answer has ended, if any.
    pub fn handle(
        &mut self,
        pulled: Pulled,
        store: &mut LocalStore,
        config: &Config,
        env: &mut Env,
    ) -> Option<Polled> {
        let Some((key, member)) = self.polls.recall(pulled.id, pulled.from, pulled.source) else {
            self.handle_in_session(pulled, store, config, env);
            return None;
        };
        let Pulled { from, horizon, part, .. } = pulled;
        let vote = match part {
            Part::Same => Vote::Same,
            _ => Vote::Has(checked(key, from, part, store, config, env).map(Checked::into_record)),
        };
        self.polls.hear(key, member, horizon, vote);
        let began = self.polls.conclude(key, store, config, env)?;
        self.sessions.values_mut().for_each(|session| session.finish_poll(key));
        self.fetching.remove(&key);
        Some(Polled { key, began })
    }

    fn handle_in_session(
        &mut self,
        Pulled { from, id, horizon, part, .. }: Pulled,
        store: &mut LocalStore,
        config: &Config,
        env: &mut Env,
    ) {
        let Some(session) = self.sessions.get_mut(&from) else { return };
        let question = session.take_question(id, &part, env);
        self.questions = self.questions.saturating_add(question.is_some().into());
        session.horizon = session.horizon.max(Some(horizon));
        match question {
            Some(Want::Survey(span)) => session.compare(span, part, horizon, store, env),
            Some(Want::Record(key)) => {
                let record = checked(key, from, part, store, config, env);
                let theirs = record.as_ref().and_then(|record| record.version_tag());
                record.into_iter().for_each(|record| self.take(record, from, store, config, env));
                // [S40] The peer may have listed a tombstone for our value, and collected it before
                // this fetch. Then nothing arrives to delete the value, and only a poll can.
                if store.entry(key, &env.disk).is_some_and(|ours| ours.is_doubted(theirs, horizon))
                    && let Some(session) = self.sessions.get_mut(&from)
                {
                    session.doubt(key);
                }
                if self.fetching.len() > MAX_REMEMBERED {
                    self.fetching.clear();
                }
            }
            _ => {}
        }
    }

    /// Stores a fetched record if it is young, and otherwise polls the group about it.
    ///
    /// \[S25\] One member's word is enough only for writes that no member can deny. An older one
    /// may be a deleted value that a liar has kept, or that a sleeper has woken up with.
    fn take(
        &mut self,
        record: Checked,
        from: PublicKey,
        store: &mut LocalStore,
        config: &Config,
        env: &mut Env,
    ) {
        let key = record.key();
        // The highest claim is used though it may be a lie, since that only costs a poll.
        let claimed =
            self.sessions.values().filter_map(|session| session.horizon).max().unwrap_or_default();
        let floor =
            grace::floor(env.date, config).max(claimed).max(store.horizons.of(Span::at(key)));
        match store.merge(record, config, &env.disk) {
            Some(merged) if merged.oldest_new_stamp.is_some_and(|oldest| oldest < floor) => {
                self.polls.open(key, Some(merged.record), env);
                self.sessions.entry(from).and_modify(|session| session.wait_for(key));
                return;
            }
            Some(merged) => store.put(key, Some(merged.record), config, &mut env.disk),
            None => {}
        }
        self.fetching.remove(&key);
    }
}

/// The record in `part`, if it is genuine and has this key. A forgery is reported and counts as
/// "none": only a liar sends one, and it could as well have said that it has none.
fn checked(
    key: Digest,
    from: PublicKey,
    part: Part,
    store: &mut LocalStore,
    config: &Config,
    env: &mut Env,
) -> Option<Checked> {
    let Part::Record(Some(record)) = part else { return None };
    env.observe(Observation::Fetched(Layer::Dbqs, record.size()));
    // [S68] Only a wrong hash is held against the sender. Whether a writer had the right depends on
    // the Config, so a client could have an honest member take what a later Config rules out.
    // A row has no such hash, and any other record shares its bytes with its copy.
    let copy = (!matches!(record, Record::Row(_))).then(|| record.clone());
    let record = store.check(record, config).filter(|record| record.key() == key);
    if record.is_none() {
        match copy.is_some_and(|copy| copy.key() != key || !copy.matches_head()) {
            true => env.catch(Misbehaviour::ForgedItem, from),
            false => env.observe(Observation::Misbehaviour(Misbehaviour::ForgedItem, from)),
        }
    }
    record
}

#[cfg(test)]
mod tests {
    use rota_core::{Role, Settings, fixtures};

    use super::*;
    use crate::record::{Checker, Chunk};

    #[test]
    fn only_a_wrong_hash_is_held_against_a_source() {
        let genesis = fixtures::genesis(4, Settings::default(), 0);
        let (config, mut env, source) =
            (genesis.config(), fixtures::env(0), fixtures::member(1).key);
        let mut store = LocalStore::open(&env.disk, Checker::default());
        // Its writer lacks the right, as one may by a later Config than the source had.
        let author = fixtures::author(&genesis, 9, Role::Reader);
        let record = Record::chunk(&author, Chunk::new("bytes".into()));
        for (asked, is_caught) in [(record.key(), false), (Digest([0; 32]), true)] {
            let part = Part::Record(Some(record.clone()));
            assert!(checked(asked, source, part, &mut store, &config, &mut env).is_none());
            assert_eq!(env.caught.contains(&source), is_caught);
        }
    }
}
