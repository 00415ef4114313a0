//! A schedule that breaks agreement, in words. A block is written as `(view,n)#hash`.

use std::fmt;
use std::rc::Rc;

use rota_core::Digest;
use rota_hotstuff::{Message, Position, Qc, Tc};

use crate::cluster::Envelope;
use crate::member::{Event, Turn};
use crate::world::{Commit, Committer, World};

pub struct Counterexample {
    end: World,
    commits: [Rc<Commit>; 2],
    /// The turns of each move, last move first.
    moves: Vec<Vec<Rc<Turn>>>,
}

impl Counterexample {
    pub fn new(end: World, commits: [Rc<Commit>; 2]) -> Self {
        Self { moves: vec![end.turns.clone()], end, commits }
    }

    pub fn preceded_by(mut self: Box<Self>, world: &World) -> Box<Self> {
        self.moves.push(world.turns.clone());
        self
    }

    fn name(&self, hash: Digest) -> String {
        let position = self.end.adversary.block(hash).map(|block| block.position);
        name(position.unwrap_or_default(), hash)
    }
}

impl fmt::Display for Counterexample {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "Member {} is faulty.", self.end.adversary.seat)?;
        for (number, turns) in (1..).zip(self.moves.iter().rev().filter(|it| !it.is_empty())) {
            writeln!(f, "Move {number}")?;
            turns.iter().try_for_each(|turn| write_turn(f, turn))?;
        }
        writeln!(f, "Agreement is broken:")?;
        for Commit { by, chain } in self.commits.iter().map(Rc::as_ref) {
            let who = match *by {
                Committer::Member(seat) => format!("member {seat}"),
                Committer::Client => "a client with a quorum of tentative replies".into(),
                Committer::WhoeverIsShown(block) => {
                    format!("a replica that is shown the QC of {}", self.name(block))
                }
            };
            writeln!(f, "  {who} commits {}", list(chain.iter().map(|&hash| self.name(hash))))?;
        }
        Ok(())
    }
}

fn write_turn(f: &mut fmt::Formatter, turn: &Turn) -> fmt::Result {
    writeln!(f, "  member {}", turn.after.seat)?;
    for received in &turn.received {
        writeln!(f, "    gets from {}: {}", received.from, describe(received))?;
    }
    match turn.event {
        Event::TimerFires => writeln!(f, "    has waited too long")?,
        Event::DiskStalls => writeln!(f, "    syncs nothing from now on")?,
        Event::Crash => writeln!(f, "    crashes and restarts")?,
        Event::Advance | Event::Nothing => {}
    }
    // The search delivers neither requests to catch up nor honest answers to them.
    let matters =
        |it: &&Rc<Envelope>| !matches!(it.message, Message::Behind(_) | Message::CatchUp(_));
    turn.sent.iter().filter(matters).try_for_each(|it| writeln!(f, "    sends {}", describe(it)))
}

fn describe(envelope: &Envelope) -> String {
    match &envelope.message {
        Message::Proposal(block) => {
            let (name, parent) = (name(block.position, block.hash()), qc(&block.justify));
            format!("proposal {name} on {parent}{}", with_tc(&block.entry))
        }
        Message::Vote { position, .. } => format!("vote at {}", at(*position)),
        Message::Certified(certified) => qc(certified),
        Message::Timeout { progress, .. } => {
            format!("timeout of view {}, reporting {}", progress.view.0, qc(&progress.high))
        }
        Message::Behind(progress) => format!("request to catch up from {}", qc(&progress.high)),
        Message::CatchUp(news) => {
            let blocks = list(news.blocks.iter().map(|(_, qc)| name(qc.position, qc.block)));
            format!("catch-up of [{blocks}] with {}{}", qc(&news.high), with_tc(&news.entry))
        }
    }
}

fn at(position: Position) -> String {
    format!("({},{})", position.view.0, position.n)
}

fn name(position: Position, hash: Digest) -> String {
    format!("{}#{}", at(position), &format!("{hash:?}")[..4])
}

fn qc(qc: &Qc) -> String {
    if qc.position == Position::default() {
        return "the root".into();
    }
    format!("the QC of {} by {:?}", name(qc.position, qc.block), Vec::from_iter(qc.votes.keys()))
}

fn with_tc(tc: &Option<Tc>) -> String {
    let Some(tc) = tc else { return String::new() };
    let reports = tc.reports.iter().map(|(seat, &(high, _))| format!("{seat}: {}", at(high)));
    format!(", after the TC of view {} [{}]", tc.view.0, list(reports))
}

fn list(items: impl Iterator<Item = String>) -> String {
    Vec::from_iter(items).join(", ")
}
