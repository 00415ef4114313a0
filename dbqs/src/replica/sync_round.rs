//! Reconciles part of an arc with a quorum of one source group. Handover and anti-entropy are both
//! this. Nothing about a pass is stored: begun again, it costs only what still differs.

use std::collections::BTreeMap;

use rota_core::{
    Config, Digest, Env, Group, GroupId, Layer, Misbehaviour, Observation, PublicKey, Span, Stamp,
    Time,
};

use super::local_store::LocalStore;
use super::polls::{Electorate, Polls, Vote};
use super::session::{Fetching, Session};
use crate::message::{Message, Part, Want};
use crate::record::Checked;
use crate::{Io, grace};

const MAX_HURRIED: usize = 1024;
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

pub(super) struct SyncRound {
    group: GroupId,
    source: Group,
    /// Whether this node is a member of the source.
    is_witness: bool,
    sessions: BTreeMap<PublicKey, Session>,
    fetching: Fetching,
    /// They end with the pass, so no answer that it rests on is from before it began.
    polls: Polls,
    questions: u32,
}

impl SyncRound {
    pub fn new(electorate: &Electorate, source: &Group) -> Self {
        Self::over(electorate.group.arc.overlap(&source.arc), electorate, source)
    }

    /// With no spans, it only answers for the keys that it is hurried about.
    pub fn over(spans: Vec<Span>, electorate: &Electorate, source: &Group) -> Self {
        // An earlier incarnation of this node is neither itself nor a peer.
        let peers = source.keys().filter(|&key| key != electorate.me.key);
        Self {
            group: electorate.group.id,
            source: source.clone(),
            is_witness: source.members.contains(&electorate.me),
            sessions: peers.map(|key| (key, Session::new(spans.clone()))).collect(),
            fetching: Fetching::new(),
            polls: Polls::new(electorate.clone()),
            questions: 0,
        }
    }

    pub fn source(&self) -> &Group {
        &self.source
    }

    /// How many have been answered.
    pub fn questions(&self) -> u32 {
        self.questions
    }

    fn is_quorum(&self, counts: impl Fn(&Session) -> bool) -> bool {
        let peers = self.sessions.values().filter(|session| counts(session)).count();
        peers + usize::from(self.is_witness) >= self.source.quorums().quorum()
    }

    pub fn is_done(&self) -> bool {
        self.is_quorum(Session::is_done)
    }

    /// Whether a quorum of the source has answered anything.
    pub fn has_reached_quorum(&self) -> bool {
        self.is_quorum(|session| session.horizon.is_some())
    }

    /// Whether it is done with every member, and not just with a quorum.
    pub fn has_heard_all(&self) -> bool {
        self.sessions.values().all(Session::is_done)
    }

    /// A horizon that an honest source has claimed, or an earlier one.
    pub fn witnessed_horizon(&self) -> Stamp {
        let mut claims: Vec<_> = self.sessions.values().filter_map(|it| it.horizon).collect();
        claims.sort();
        claims.into_iter().nth_back(self.source.quorums().faults()).unwrap_or_default()
    }

    /// A client waits for this key, so it is polled at once.
    pub fn hurry(&mut self, key: Digest, env: &mut Env) {
        if self.polls.len() < MAX_HURRIED {
            self.polls.open(key, None, env);
        }
    }

    pub fn advance(&mut self, slow_until: Time, io: &mut Io) {
        let (group, source) = (self.group, self.source.id);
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

    /// Whether one of its polls waits for this answer.
    pub fn is_polling(&self, pulled: &Pulled) -> bool {
        self.polls.recall(pulled.id, pulled.from, pulled.source).is_some()
    }

    /// Returns the poll that the answer has ended, if any.
    pub fn handle(
        &mut self,
        pulled: Pulled,
        local_store: &mut LocalStore,
        config: &Config,
        env: &mut Env,
    ) -> Option<Polled> {
        let Some((key, member)) = self.polls.recall(pulled.id, pulled.from, pulled.source) else {
            self.handle_in_session(pulled, local_store, config, env);
            return None;
        };
        let Pulled { from, horizon, part, .. } = pulled;
        let vote = match part {
            Part::Same => Vote::Same,
            _ => Vote::Has(
                checked(key, from, part, local_store, config, env).map(Checked::into_record),
            ),
        };
        self.polls.hear(key, member, horizon, vote);
        let began = self.polls.conclude(key, local_store, config, env)?;
        self.sessions.values_mut().for_each(|session| session.finish_poll(key));
        self.fetching.remove(&key);
        Some(Polled { key, began })
    }

    fn handle_in_session(
        &mut self,
        Pulled { from, id, horizon, part, .. }: Pulled,
        local_store: &mut LocalStore,
        config: &Config,
        env: &mut Env,
    ) {
        let Some(session) = self.sessions.get_mut(&from) else { return };
        let question = session.take_question(id, &part, env);
        self.questions = self.questions.saturating_add(question.is_some().into());
        session.horizon = session.horizon.max(Some(horizon));
        match question {
            Some(Want::Survey(span)) => session.compare(span, part, horizon, local_store, env),
            Some(Want::Record(key)) => {
                let record = checked(key, from, part, local_store, config, env);
                let theirs = record.as_ref().and_then(|record| record.version_tag());
                record
                    .into_iter()
                    .for_each(|record| self.take(record, from, local_store, config, env));
                // [S40] It may have listed a tombstone for our value, and collected that since.
                if local_store
                    .entry(key, &env.disk)
                    .is_some_and(|ours| ours.is_doubted(theirs, horizon))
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

    /// \[S25\] One member's word is enough only for writes that no member can deny.
    fn take(
        &mut self,
        record: Checked,
        from: PublicKey,
        local_store: &mut LocalStore,
        config: &Config,
        env: &mut Env,
    ) {
        let key = record.key();
        let claimed =
            self.sessions.values().filter_map(|session| session.horizon).max().unwrap_or_default();
        let floor =
            grace::floor(env.date, config).max(claimed).max(local_store.horizons.of(Span::at(key)));
        match local_store.merge(record, config, &env.disk) {
            Some(merger) if merger.oldest_news.is_some_and(|oldest| oldest < floor) => {
                self.polls.open(key, Some(merger.record), env);
                self.sessions.entry(from).and_modify(|session| session.wait_for(key));
                return;
            }
            Some(merger) => local_store.store(key, Some(merger.record), config, &mut env.disk),
            None => {}
        }
        self.fetching.remove(&key);
    }
}

/// A wrong answer counts as "none". Only a liar gives one, and it could have said that.
fn checked(
    key: Digest,
    from: PublicKey,
    part: Part,
    local_store: &mut LocalStore,
    config: &Config,
    env: &mut Env,
) -> Option<Checked> {
    let Part::Record(Some(record)) = part else { return None };
    env.observe(Observation::Fetched(Layer::Dbqs, record.size()));
    let record = local_store.check(record, config).filter(|record| record.key() == key);
    if record.is_none() {
        env.observe(Observation::Misbehaviour(Misbehaviour::ForgedItem, from));
    }
    record
}
