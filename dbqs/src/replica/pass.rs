//! Reconciles part of an arc with a quorum of one source group. Handover and anti-entropy are both
//! this. Nothing about a pass is stored: begun again, it costs only what still differs.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rota_core::{
    Config, Digest, Group, GroupId, Layer, MemberId, Misbehaviour, Observation, PublicKey, Time,
};

use super::session::{Fetching, Session};
use super::shelf::Shelf;
use crate::Io;
use crate::message::{Message, Part, Want};

const MAX_HURRIED: usize = 1024;
const MAX_REMEMBERED: usize = 1 << 16;
const ASK_AGAIN: Duration = Duration::from_millis(500);

/// A key that a client waits for. It is asked of the whole source at once.
#[derive(Default)]
struct Hurried {
    id: Option<u64>,
    answered: BTreeSet<PublicKey>,
    next_send: Time,
}

pub(super) struct Pass {
    group: GroupId,
    source: Group,
    /// How many members besides this node make a quorum of the source.
    needed: usize,
    sessions: BTreeMap<PublicKey, Session>,
    fetching: Fetching,
    hurried: BTreeMap<Digest, Hurried>,
    reconciled: BTreeSet<Digest>,
    questions: u32,
}

impl Pass {
    pub fn new(me: MemberId, group: &Group, source: Group) -> Self {
        let spans = group.arc.overlap(&source.arc);
        // An earlier incarnation of this node is neither itself nor a peer.
        let peers = source.keys().filter(|&key| key != me.key);
        Self {
            group: group.id,
            needed: source.quorums().quorum() - usize::from(source.members.contains(&me)),
            sessions: peers.map(|key| (key, Session::new(spans.clone()))).collect(),
            source,
            fetching: Fetching::new(),
            hurried: BTreeMap::new(),
            reconciled: BTreeSet::new(),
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

    pub fn is_done(&self) -> bool {
        self.sessions.values().filter(|session| session.is_done()).count() >= self.needed
    }

    pub fn has_reconciled(&self, key: Digest) -> bool {
        self.reconciled.contains(&key) || self.is_done()
    }

    pub fn hurry(&mut self, key: Digest) {
        if self.hurried.len() < MAX_HURRIED {
            self.hurried.entry(key).or_default();
        }
    }

    pub fn advance(&mut self, io: &mut Io) {
        if self.is_done() {
            return;
        }
        let (group, source) = (self.group, self.source.id);
        for (&key, hurried) in &mut self.hurried {
            if io.every(ASK_AGAIN, &mut hurried.next_send) {
                let id = *hurried.id.get_or_insert_with(|| u64::from_le_bytes(io.entropy.array()));
                let silent = self.sessions.keys().filter(|peer| !hurried.answered.contains(peer));
                io.broadcast(
                    silent.copied(),
                    Message::Pull { id, group, source, want: Want::Item(key) },
                );
            }
        }
        for (&peer, session) in &mut self.sessions {
            for (id, want) in session.advance(&mut self.fetching, io) {
                io.send(peer, Message::Pull { id, group, source, want });
            }
        }
    }

    pub fn handle(
        &mut self,
        from: PublicKey,
        id: u64,
        part: Part,
        shelf: &mut Shelf,
        config: &Config,
        io: &mut Io,
    ) {
        let Some(session) = self.sessions.get_mut(&from) else { return };
        let hurried = self.hurried.iter_mut().find(|(_, hurried)| hurried.id == Some(id));
        let question = session.take_question(id);
        self.questions = self.questions.saturating_add(question.is_some().into());
        let key = match (hurried, question) {
            (Some((&key, hurried)), _) => {
                hurried.answered.insert(from);
                if hurried.answered.len() >= self.needed {
                    self.finish_hurried(key);
                }
                key
            }
            (None, Some(Want::Item(key))) => key,
            (None, Some(Want::Survey(span))) => {
                return session.compare(span, part, shelf, &io.disk);
            }
            (None, None) => return,
        };
        // A wrong answer counts as an answer. Only a liar gives one, and it could have said "none".
        if let Part::Item(Some(item)) = part {
            io.observe(Observation::Fetched(Layer::Dbqs, item.bytes().len()));
            if let Some(item) = shelf.check(item, config).filter(|item| item.key() == key) {
                shelf.keep(item, &mut io.disk);
                self.fetching.remove(&key);
                return;
            }
            io.observe(Observation::Misbehaviour(Misbehaviour::ForgedItem, from));
        }
        if self.fetching.len() > MAX_REMEMBERED {
            self.fetching.clear();
        }
    }

    fn finish_hurried(&mut self, key: Digest) {
        self.hurried.remove(&key);
        if self.reconciled.len() >= MAX_REMEMBERED {
            self.reconciled.clear();
        }
        self.reconciled.insert(key);
    }
}
