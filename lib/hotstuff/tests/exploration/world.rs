//! One state of the whole system, and the only thing that is checked in it: agreement.

use std::collections::BTreeMap;
use std::rc::Rc;

use rota_core::{Digest, Seat};
use rota_hotstuff::View;

use crate::adversary::Adversary;
use crate::cluster::{Envelope, SEATS};
use crate::member::{Event, Member, Turn};

/// Who has committed a chain.
#[derive(Clone, Copy)]
pub enum Committer {
    Member(Seat),
    /// Any replica that is behind, once the adversary shows it the QC of this block. That counts as
    /// much as a commit, and spares the search the moves in which the QC is shown.
    WhoeverIsShown(Digest),
    /// A client that has a quorum of tentative replies for the chain's last block.
    Client,
}

/// The hashes of committed blocks, from height 1.
pub struct Commit {
    pub by: Committer,
    pub chain: Vec<Digest>,
}

#[derive(Clone)]
pub struct World {
    pub honest: BTreeMap<Seat, Rc<Member>>,
    pub adversary: Adversary,
    /// The view of the latest round that made a certificate.
    pub view: View,
    pub crashes: usize,
    pub strays: usize,
    /// The chains whose last blocks a client has had a quorum of tentative replies for.
    pub answered: Vec<Vec<Digest>>,
    /// The longest chain that has ever been committed, even if a crash has undone that since.
    pub longest: Option<Rc<Commit>>,
    /// The turns of the move that led here.
    pub turns: Vec<Rc<Turn>>,
}

impl World {
    pub fn new(faulty: Seat) -> Self {
        let honest = SEATS.into_iter().filter(|&seat| seat != faulty);
        Self {
            honest: honest.map(|seat| (seat, Member::new(seat))).collect(),
            adversary: Adversary::new(faulty),
            view: View::FIRST,
            crashes: 0,
            strays: 0,
            answered: Vec::new(),
            longest: None,
            turns: Vec::new(),
        }
    }

    /// Gives an honest member a turn. The adversary sees what it sends, and nobody else does yet.
    pub fn turn(&mut self, seat: Seat, received: Vec<Rc<Envelope>>, event: Event) -> Rc<Turn> {
        let turn = self.honest[&seat].turn(received, event);
        self.apply(&turn);
        turn
    }

    pub fn apply(&mut self, turn: &Rc<Turn>) {
        self.honest.insert(turn.after.seat, turn.after.clone());
        // Last first, since a leader sends its own vote before the proposal that explains it.
        turn.sent.iter().rev().for_each(|sent| self.adversary.overhear(sent));
        self.turns.push(turn.clone());
    }

    /// Fails with two commits that have different blocks at one height.
    pub fn check_agreement(&mut self) -> Result<(), [Rc<Commit>; 2]> {
        let members = self.honest.values().map(|it| (Committer::Member(it.seat), &it.committed));
        let shown = (self.adversary.qcs.iter())
            .map(|(&block, known)| (Committer::WhoeverIsShown(block), &known.commits));
        let answered = self.answered.iter().map(|chain| (Committer::Client, chain));
        for (by, chain) in members.chain(shown).chain(answered) {
            let commit = || Rc::new(Commit { by, chain: chain.clone() });
            match &self.longest {
                Some(longest) if longest.chain.starts_with(chain) => {}
                Some(longest) if !chain.starts_with(&longest.chain) => {
                    return Err([longest.clone(), commit()]);
                }
                _ => self.longest = Some(commit()),
            }
        }
        Ok(())
    }

    /// Two worlds with one fingerprint have the same futures.
    pub fn fingerprint(&self) -> Digest {
        let members: Vec<_> = self.honest.values().map(|member| member.fingerprint()).collect();
        let tip = self.longest.as_ref().and_then(|longest| longest.chain.last());
        let progress = (self.view, self.crashes, self.strays, tip, &self.answered);
        Digest::of("world", &(members, self.adversary.fingerprint(), progress))
    }
}
