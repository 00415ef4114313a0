//! What the adversary knows: every message that an honest member has sent to another, and the
//! certificates that their signatures make together with its own.
//!
//! It does not count signatures. It forms a certificate from however many it has, and shows that to a
//! *witness*, a real replica with an empty disk, to learn whether the code accepts it.

use std::collections::BTreeMap;
use std::rc::Rc;

use rota_core::{Digest, Seat, Signature, memo};
use rota_hotstuff::{Block, CatchUp, Claim, Height, Message, Position, Progress, Qc, Tc, View};

use crate::cluster::{self, Envelope, INSTANCE};
use crate::member::{Event, Member, Turn};

pub struct KnownQc {
    pub qc: Qc,
    /// Of the block that it certifies.
    pub height: Height,
    /// A catch-up message with the QC, its block and all that block's ancestors.
    pub chain: Rc<Envelope>,
    pub is_accepted: bool,
    /// What a replica that had nothing before commits when it receives `chain`.
    pub commits: Vec<Digest>,
}

pub struct KnownTc {
    pub tc: Tc,
    /// A catch-up message with the TC, and the highest QC that it reports.
    pub summons: Rc<Envelope>,
    pub is_accepted: bool,
}

#[derive(Clone)]
pub struct Adversary {
    /// The faulty member's.
    pub seat: Seat,
    witness: Rc<Member>,
    /// By block: the honest leaders' proposals, and those of its own that have won a vote.
    pub proposals: BTreeMap<Digest, Rc<Envelope>>,
    /// By block and voter.
    pub votes: BTreeMap<(Digest, Seat), Rc<Envelope>>,
    /// Each member's first timeout of each view.
    pub timeouts: BTreeMap<(View, Seat), Rc<Envelope>>,
    /// By block: its first QC that was accepted, or else the latest attempt at one.
    pub qcs: BTreeMap<Digest, Rc<KnownQc>>,
    /// Likewise for each view's timeout certificate.
    pub tcs: BTreeMap<View, Rc<KnownTc>>,
}

impl Adversary {
    pub fn new(seat: Seat) -> Self {
        let (proposals, votes, timeouts, qcs, tcs) = Default::default();
        let witness = Member::new(seat);
        let mut adversary = Self { seat, witness, proposals, votes, timeouts, qcs, tcs };
        adversary.learn_qc(&cluster::root());
        adversary
    }

    pub fn sign(&self, claim: Claim) -> Signature {
        let id = Digest::of("claim", &claim);
        memo::pure("sign", &(self.seat, id), || INSTANCE.sign(cluster::key(self.seat), claim))
    }

    pub fn send(&self, message: Message) -> Rc<Envelope> {
        Envelope::new(self.seat, message)
    }

    pub fn block(&self, hash: Digest) -> Option<&Block> {
        self.proposals.get(&hash)?.proposed_block()
    }

    pub fn is_certified(&self, block: Digest) -> bool {
        self.qcs.get(&block).is_some_and(|known| known.is_accepted)
    }

    /// The QCs that the code accepts, without the root's.
    pub fn certified(&self) -> impl Iterator<Item = &KnownQc> {
        self.qcs.values().map(Rc::as_ref).filter(|it| it.is_accepted && it.height > Height(0))
    }

    pub fn qcs_in(&self, view: View) -> usize {
        self.certified().filter(|known| known.qc.position.view == view).count()
    }

    /// How many QCs and TCs it has that the code accepts.
    pub fn certificates(&self) -> usize {
        self.certified().count() + self.tcs.values().filter(|known| known.is_accepted).count()
    }

    pub fn votes_for(&self, block: Digest) -> impl Iterator<Item = &Rc<Envelope>> {
        self.votes.range((block, 0)..=(block, Seat::MAX)).map(|(_, vote)| vote)
    }

    pub fn timeouts_of(&self, view: View) -> impl Iterator<Item = &Rc<Envelope>> {
        self.timeouts.range((view, 0)..=(view, Seat::MAX)).map(|(_, timeout)| timeout)
    }

    pub fn fingerprint(&self) -> Digest {
        let messages = self.proposals.values().chain(self.votes.values());
        let ids: Vec<_> = (messages.chain(self.timeouts.values()))
            .chain(self.qcs.values().map(|known| &known.chain))
            .chain(self.tcs.values().map(|known| &known.summons))
            .map(|envelope| envelope.id)
            .collect();
        Digest::of("adversary", &ids)
    }

    pub fn overhear(&mut self, envelope: &Rc<Envelope>) {
        match &envelope.message {
            Message::Proposal(block) => {
                self.learn_qc(&block.justify);
                self.proposals.insert(block.hash(), envelope.clone());
            }
            Message::Vote { position, signature } => {
                self.learn_vote(envelope, *position, signature)
            }
            Message::Timeout { progress, .. } => {
                self.learn_qc(&progress.high);
                self.timeouts.entry((progress.view, envelope.from)).or_insert(envelope.clone());
                self.form_tc(progress.view);
            }
            Message::Certified(high)
            | Message::Behind(Progress { high, .. })
            | Message::CatchUp(CatchUp { high, .. }) => self.learn_qc(high),
        }
    }

    fn learn_vote(&mut self, vote: &Rc<Envelope>, position: Position, signature: &Signature) {
        // A vote does not name its block, so the signature has to tell.
        let is_its_block = |&block: &Digest| {
            self.block(block).is_some_and(|block| block.position == position)
                && INSTANCE.signed(vote.from, Claim::Vote { position, block }, signature)
        };
        let Some(block) = self.proposals.keys().copied().find(is_its_block) else { return };
        self.votes.insert((block, vote.from), vote.clone());
        // A leader's own vote stays on its machine. It is kept here only to be handed back.
        let leader = cluster::leader(position.view);
        if vote.from == leader {
            return;
        }
        let seen = self.votes_for(block).filter_map(|vote| match vote.message {
            Message::Vote { signature, .. } if vote.from != leader => Some((vote.from, signature)),
            _ => None,
        });
        let mut votes: BTreeMap<_, _> = seen.collect();
        votes.insert(self.seat, self.sign(Claim::Vote { position, block }));
        self.learn_qc(&Qc { position, block, votes });
    }

    fn learn_qc(&mut self, qc: &Qc) {
        if !self.is_certified(qc.block) {
            let known = memo::pure("qc", &(self.seat, qc), || Rc::new(self.assess_qc(qc)));
            self.qcs.insert(qc.block, known);
        }
    }

    fn assess_qc(&self, qc: &Qc) -> KnownQc {
        let certified = |qc: &Qc| Some((self.block(qc.block)?.clone(), qc.clone()));
        let mut blocks: Vec<_> =
            std::iter::successors(certified(qc), |(block, _)| certified(&block.justify)).collect();
        blocks.reverse();
        let height = Height(blocks.len() as u64);
        let chain = self.catch_up(blocks, qc, None);
        // A replica that has accepted the QC passes it on to one that is behind.
        let behind = Progress { view: View(0), high: cluster::root(), height };
        let verdict = self.ask_witness(vec![chain.clone(), self.send(Message::Behind(behind))]);
        let is_accepted = (verdict.sent.iter())
            .any(|sent| matches!(&sent.message, Message::CatchUp(answer) if answer.high == *qc));
        let commits = verdict.after.committed.clone();
        KnownQc { qc: qc.clone(), height, chain, is_accepted, commits }
    }

    /// The faulty member's own report is stale: it claims to have seen no QC at all.
    fn form_tc(&mut self, view: View) {
        if self.tcs.get(&view).is_some_and(|known| known.is_accepted) {
            return;
        }
        let (mut tc, mut highest) = (Tc { view, reports: BTreeMap::new() }, cluster::root());
        tc.reports.extend([self.report(view, Position::default())]);
        for timeout in self.timeouts_of(view) {
            if let Message::Timeout { progress: Progress { high, .. }, signature } =
                &timeout.message
            {
                tc.reports.insert(timeout.from, (high.position, *signature));
                if high.position > highest.position {
                    highest = high.clone();
                }
            }
        }
        let summons = self.catch_up(Vec::new(), &highest, Some(tc.clone()));
        let is_accepted = self.ask_witness(vec![summons.clone()]).after.view() > view;
        self.tcs.insert(view, Rc::new(KnownTc { tc, summons, is_accepted }));
    }

    /// The faulty member's entry in a TC.
    pub fn report(&self, view: View, high: Position) -> (Seat, (Position, Signature)) {
        (self.seat, (high, self.sign(Claim::Timeout { view, high })))
    }

    pub fn catch_up(&self, blocks: Vec<(Block, Qc)>, high: &Qc, entry: Option<Tc>) -> Rc<Envelope> {
        self.send(Message::CatchUp(CatchUp { blocks, has_more: false, high: high.clone(), entry }))
    }

    fn ask_witness(&self, messages: Vec<Rc<Envelope>>) -> Rc<Turn> {
        self.witness.turn(messages, Event::Nothing)
    }
}
