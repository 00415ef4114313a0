//! What the faulty member sends. It uses its own key and signatures that it has seen, and no others.

use std::rc::Rc;

use rota_core::Digest;
use rota_hotstuff::{Block, Claim, Height, Message, Position, Progress, Qc, Tc, View};

use crate::adversary::Adversary;
use crate::cluster::Envelope;

impl Adversary {
    /// Every proposal that it can make as the leader of `view`: at each position that the view has
    /// used, the next, and the one after; on top of each QC; with each TC, or none.
    pub fn forged_proposals(&self, view: View) -> Vec<Rc<Envelope>> {
        let used = self.certified().map(|known| known.qc.position).filter(|it| it.view == view);
        let next = used.map(|position| position.n + 1).max().unwrap_or(0);
        let entries: Vec<_> = self.entries().collect();
        let mut proposals = Vec::new();
        for position in (0..=next + 1).map(|n| Position { view, n }) {
            // Which payload a block has does not matter, so long as its rivals have others.
            let blocks = self.proposals.values().filter_map(|it| it.proposed_block());
            let rivals = blocks.filter(|block| block.position == position).count();
            for parent in self.qcs.values() {
                for entry in &entries {
                    proposals.push(self.send(Message::Proposal(Block {
                        position,
                        height: parent.height.next(),
                        justify: parent.qc.clone(),
                        entry: entry.clone(),
                        payload: format!("lie {rivals}").into(),
                    })));
                }
            }
        }
        proposals
    }

    /// No TC, each known TC, and the last of those with a boast of a QC that does not exist.
    fn entries(&self) -> impl Iterator<Item = Option<Tc>> {
        let known = self.tcs.values().map(|known| known.tc.clone());
        let boastful = known.clone().next_back().map(|mut tc| {
            tc.reports.extend([self.report(tc.view, Position { view: tc.view, n: u64::MAX })]);
            tc
        });
        std::iter::once(None).chain(known.chain(boastful).map(Some))
    }

    pub fn forged_vote(&self, position: Position, block: Digest) -> Rc<Envelope> {
        self.send(Message::Vote { position, signature: self.sign(Claim::Vote { position, block }) })
    }

    pub fn forged_timeout(&self, view: View, high: &Qc) -> Rc<Envelope> {
        let signature = self.sign(Claim::Timeout { view, high: high.position });
        let progress = Progress { view, high: high.clone(), height: Height::default() };
        self.send(Message::Timeout { progress, signature })
    }

    /// Each QC and TC, valid or not, in each kind of message that can carry one, bar proposals.
    pub fn forged_news(&self, view: View) -> Vec<Rc<Envelope>> {
        let mut news = Vec::new();
        for known in self.qcs.values() {
            let progress = Progress { view, high: known.qc.clone(), height: Height::default() };
            news.extend([
                known.chain.clone(),
                self.send(Message::Certified(known.qc.clone())),
                self.send(Message::Behind(progress)),
                self.forged_timeout(view, &known.qc),
            ]);
            let tcs = self.entries().flatten();
            news.extend(tcs.map(|tc| self.catch_up(Vec::new(), &known.qc, Some(tc))));
        }
        news
    }
}
