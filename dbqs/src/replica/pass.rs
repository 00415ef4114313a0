//! Reconciles part of an arc with a quorum of one source group. Handover and anti-entropy are both
//! this. Nothing about a pass is stored: begun again, it costs only what still differs.

use std::collections::{BTreeMap, BTreeSet};

use rota_core::{
    Config, Digest, Env, Group, GroupId, Layer, MemberId, Misbehaviour, Observation, PublicKey,
    Span, Stamp, Time,
};

use super::polls::{Polls, Word};
use super::session::{Fetching, Session};
use super::shelf::Shelf;
use crate::item::Checked;
use crate::message::{Message, Part, Want};
use crate::{Io, grace};

const MAX_HURRIED: usize = 1024;
const MAX_REMEMBERED: usize = 1 << 16;

/// A source's answer to the question with this id.
pub(super) struct Pulled {
    pub from: PublicKey,
    pub id: u64,
    pub horizon: Stamp,
    pub part: Part,
}

pub(super) struct Pass {
    group: GroupId,
    source: Group,
    /// Whether this node is a member of the source.
    is_witness: bool,
    sessions: BTreeMap<PublicKey, Session>,
    fetching: Fetching,
    polls: Polls,
    reconciled: BTreeSet<Digest>,
    questions: u32,
    /// What the date of its first question allows.
    own_horizon: Option<Stamp>,
    has_slowed: bool,
}

impl Pass {
    pub fn new(me: MemberId, group: &Group, source: Group) -> Self {
        Self::over(group.arc.overlap(&source.arc), me, group, source)
    }

    /// With no spans, it only answers for the keys that it is hurried about.
    pub fn over(spans: Vec<Span>, me: MemberId, group: &Group, source: Group) -> Self {
        // An earlier incarnation of this node is neither itself nor a peer.
        let peers = source.keys().filter(|&key| key != me.key);
        Self {
            group: group.id,
            is_witness: source.members.contains(&me),
            sessions: peers.map(|key| (key, Session::new(spans.clone()))).collect(),
            source,
            fetching: Fetching::new(),
            polls: Polls::default(),
            reconciled: BTreeSet::new(),
            questions: 0,
            own_horizon: None,
            has_slowed: false,
        }
    }

    pub fn source(&self) -> &Group {
        &self.source
    }

    /// How many have been answered.
    pub fn questions(&self) -> u32 {
        self.questions
    }

    pub fn is_done(&self) -> bool {
        let done = self.sessions.values().filter(|session| session.is_done()).count();
        done + usize::from(self.is_witness) >= self.source.quorums().quorum()
    }

    /// Whether it is done with every member, and not just with a quorum.
    pub fn has_heard_all(&self) -> bool {
        self.sessions.values().all(Session::is_done)
    }

    pub fn has_reconciled(&self, key: Digest) -> bool {
        self.reconciled.contains(&key) || self.is_done()
    }

    /// For what it has reconciled. It is no lower than an honest source's, which may have collected its
    /// tombstones under a shorter grace. \[S25\] But what sources claim late in a slow pass may be past a
    /// write that came after its span was surveyed, so such a pass goes by its own first date.
    pub fn horizon(&self) -> Stamp {
        let mut claims: Vec<_> = self.sessions.values().map(|session| session.horizon).collect();
        claims.sort();
        let witnessed = claims.into_iter().nth_back(self.source.quorums().faults());
        witnessed.filter(|_| !self.has_slowed).max(self.own_horizon).unwrap_or_default()
    }

    /// A client waits for this key, so it is asked of the whole source at once.
    pub fn hurry(&mut self, key: Digest, env: &mut Env) {
        if self.polls.len() < MAX_HURRIED {
            self.polls.open(key, None, env);
        }
    }

    pub fn advance(&mut self, slow_until: Time, config: &Config, io: &mut Io) {
        let (group, source) = (self.group, self.source.id);
        self.has_slowed |= io.now < slow_until;
        // A predecessor knows nothing of what has been written since it ended.
        if source == group {
            self.own_horizon.get_or_insert(grace::horizon(io.date, config));
        }
        if source == group || !self.is_done() {
            for (&peer, session) in &mut self.sessions {
                for (id, want) in
                    session.advance(slow_until, &mut self.fetching, &mut self.polls, io)
                {
                    io.send(peer, Message::Pull { id, group, source, want });
                }
            }
        }
        let peers: Vec<_> = self.sessions.keys().copied().collect();
        for (silent, id, want) in self.polls.advance(&peers, io) {
            io.broadcast(silent, Message::Pull { id, group, source, want });
        }
    }

    pub fn handle(&mut self, pulled: Pulled, shelf: &mut Shelf, config: &Config, io: &mut Io) {
        let Pulled { from, id, horizon, part } = pulled;
        let Some(session) = self.sessions.get_mut(&from) else { return };
        let question = session.take_question(id, &part, io);
        self.questions = self.questions.saturating_add(question.is_some().into());
        session.horizon = session.horizon.max(horizon);
        match (question, self.polls.key_of(id)) {
            (Some(Want::Survey(span)), _) => session.compare(span, part, horizon, shelf, io),
            (Some(Want::Item(key)), _) => {
                if let Some(item) = checked(key, from, part, shelf, config, io) {
                    self.take(item, from, shelf, config, io);
                }
                if self.fetching.len() > MAX_REMEMBERED {
                    self.fetching.clear();
                }
            }
            (_, Some(key)) => {
                let word = match part {
                    Part::Same => Word::Same,
                    _ => Word::Has(
                        checked(key, from, part, shelf, config, io).map(Checked::into_item),
                    ),
                };
                self.polls.hear(key, from, horizon, word);
                if self.polls.conclude(
                    key,
                    (self.source.quorums(), self.is_witness),
                    shelf,
                    config,
                    io,
                ) {
                    self.finish_poll(key);
                }
            }
            _ => {}
        }
    }

    /// \[S25\] One member's word is enough only for writes that no member can deny.
    fn take(
        &mut self,
        item: Checked,
        from: PublicKey,
        shelf: &mut Shelf,
        config: &Config,
        env: &mut Env,
    ) {
        let key = item.key();
        let claimed =
            self.sessions.values().map(|session| session.horizon).max().unwrap_or_default();
        let floor =
            grace::floor(env.date, config).max(claimed).max(shelf.horizons.of(Span::at(key)));
        match shelf.merge(item, config, &env.disk) {
            Some(merger) if merger.oldest_news.is_some_and(|oldest| oldest < floor) => {
                self.polls.open(key, Some(merger.item), env);
                self.sessions.entry(from).and_modify(|session| session.wait_for(key));
                return;
            }
            Some(merger) => shelf.store(key, Some(merger.item), config, &mut env.disk),
            None => {}
        }
        self.fetching.remove(&key);
    }

    fn finish_poll(&mut self, key: Digest) {
        self.sessions.values_mut().for_each(|session| session.finish_poll(key));
        self.fetching.remove(&key);
        if self.reconciled.len() >= MAX_REMEMBERED {
            self.reconciled.clear();
        }
        self.reconciled.insert(key);
    }
}

/// A wrong answer counts as "none". Only a liar gives one, and it could have said that.
fn checked(
    key: Digest,
    from: PublicKey,
    part: Part,
    shelf: &mut Shelf,
    config: &Config,
    env: &mut Env,
) -> Option<Checked> {
    let Part::Item(Some(item)) = part else { return None };
    env.observe(Observation::Fetched(Layer::Dbqs, item.size()));
    let item = shelf.check(item, config).filter(|item| item.key() == key);
    if item.is_none() {
        env.observe(Observation::Misbehaviour(Misbehaviour::ForgedItem, from));
    }
    item
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use rota_core::fixtures::{self, SeededEntropy};
    use rota_core::{MemoryStore, Settings};

    use super::*;

    #[test]
    fn a_pass_that_has_slowed_adopts_no_horizon_from_its_sources() {
        let config = fixtures::genesis(4, Settings::default(), 0).config();
        let (group, claimed) = (config.group_for(Digest([0; 32])).unwrap(), Stamp(u64::MAX));
        for (slow_until, adopts) in [(Time::ZERO, true), (Time(Duration::from_secs(1)), false)] {
            let mut env =
                Env::new(Arc::new(MemoryStore::default()), SeededEntropy::boxed(0), Time::ZERO);
            let mut pass = Pass::new(group.members[0], &group, group.clone());
            for slow_until in [slow_until, Time::ZERO] {
                pass.advance(slow_until, &config, &mut Io::new(&mut env));
            }
            pass.sessions.values_mut().for_each(|session| session.horizon = claimed);
            assert_eq!(
                pass.horizon(),
                if adopts { claimed } else { grace::horizon(env.date, &config) }
            );
        }
    }
}
