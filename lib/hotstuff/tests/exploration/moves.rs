//! Every way to go on from a state.
//!
//! Most moves are rounds. In a round the network is partitioned: the faulty member and two honest
//! ones are on one *side*, or the faulty member and one. That side votes on a block or times out of a
//! view, and the others hear nothing. A certificate that results is not passed on until a later move
//! needs it, so each is hidden from every member for as long as it can be.
//!
//! In an *answer* one side is shown a QC, and replies tentatively to a client.
//!
//! The other moves are crashes and *strays*. A stray is any move that makes no certificate: one
//! message delivered out of turn, or a round of one honest member. So it takes a stray to bring the
//! third honest member into a round, or to show a member a QC that it has no need of.

use std::rc::Rc;

use rota_core::Seat;
use rota_hotstuff::View;

use crate::cluster::{self, Envelope};
use crate::member::{Event, Member, Turn};
use crate::search::Bounds;
use crate::world::World;

pub fn successors(world: &World, bounds: &Bounds) -> Vec<World> {
    let world = &World { turns: Vec::new(), ..world.clone() };
    let mut moves = Moves { world, bounds, found: Vec::new() };
    // Rounds go in the order of their views. A replica never returns to an earlier view, so a late
    // round could as well have come before the rounds of later views.
    for view in (world.view.0..=bounds.views.min(world.view.0 + 1)).map(View) {
        if world.adversary.qcs_in(view) < bounds.qcs_per_view {
            moves.voting_rounds(view);
        }
        if view.0 < bounds.views {
            moves.timeout_rounds(view);
        }
    }
    if world.answered.len() < bounds.answers {
        moves.answers();
    }
    moves.crashes();
    if moves.may_stray() {
        moves.stray_messages();
    }
    moves.found
}

struct Moves<'a> {
    world: &'a World,
    bounds: &'a Bounds,
    found: Vec<World>,
}

impl Moves<'_> {
    fn may_stray(&self) -> bool {
        self.world.strays < self.bounds.strays
    }

    /// The honest members on the faulty member's side, for each partition.
    fn sides(&self) -> Vec<Vec<Seat>> {
        let seats: Vec<_> = self.world.honest.keys().copied().collect();
        let all_but = |&cut_off| seats.iter().copied().filter(|&seat| seat != cut_off).collect();
        seats.iter().rev().map(all_but).chain(seats.iter().map(|&seat| vec![seat])).collect()
    }

    fn voting_rounds(&mut self, view: View) {
        let (world, adversary) = (self.world, &self.world.adversary);
        for (&hash, proposal) in &adversary.proposals {
            let is_of_view = proposal.proposed_block().is_some_and(|it| it.position.view == view);
            if is_of_view && (!adversary.is_certified(hash) || self.may_stray()) {
                self.vote_on(world, proposal);
            }
        }
        let Some(leader) = world.honest.get(&cluster::leader(view)) else {
            return adversary
                .forged_proposals(view)
                .iter()
                .for_each(|lie| self.vote_on(world, lie));
        };
        // An honest leader makes its own proposal, but the adversary picks the QC that it knows of.
        for parent in adversary.qcs.values() {
            let mut briefing = Vec::new();
            if leader.view() < view {
                let ended = View(view.0 - 1);
                briefing.push(adversary.forged_timeout(ended, &cluster::root()));
                let others = adversary.timeouts_of(ended).filter(|it| it.from != leader.seat);
                briefing.extend(others.cloned());
            }
            briefing.push(parent.chain.clone());
            let turn = leader.turn(briefing, Event::Advance);
            let extends_parent = |sent: &&Rc<Envelope>| {
                (sent.proposed_block()).is_some_and(|it| {
                    it.position.view == view && it.justify.block == parent.qc.block
                })
            };
            if let Some(proposal) = turn.sent.iter().find(extends_parent) {
                let mut briefed = world.clone();
                briefed.apply(&turn);
                self.vote_on(&briefed, proposal);
            }
        }
    }

    /// A round for each side that `proposal` can be sent to.
    fn vote_on(&mut self, world: &World, proposal: &Rc<Envelope>) {
        let block = proposal.proposed_block().expect("only proposals are voted on");
        let followers = world.honest.values().filter(|member| member.seat != proposal.from);
        let answers: Vec<_> = followers.map(|member| answer(world, member, proposal)).collect();
        if !self.may_stray() && !answers.iter().any(|answer| answer.has_voted()) {
            return;
        }
        for side in self.sides() {
            let answers = answers.iter().filter(|answer| side.contains(&answer.after.seat));
            let may_be_stray = side.len() == 1 && self.may_stray();
            if !may_be_stray && !answers.clone().all(|answer| answer.has_voted()) {
                continue;
            }
            let mut next = world.clone();
            if answers.clone().any(|answer| answer.has_voted()) {
                next.adversary.overhear(proposal);
            }
            answers.for_each(|answer| next.apply(answer));
            // A leader that is cut off does not learn of the QC, though the adversary may form it.
            if side.contains(&proposal.from) {
                let hash = block.hash();
                let mut votes = vec![next.adversary.forged_vote(block.position, hash)];
                let on_side = next.adversary.votes_for(hash).filter(|it| side.contains(&it.from));
                votes.extend(on_side.cloned());
                next.turn(proposal.from, votes, Event::Advance);
            }
            self.end_round(next, block.position.view, &side);
        }
    }

    fn timeout_rounds(&mut self, view: View) {
        let summons = self.world.adversary.tcs.get(&View(view.0 - 1)).map(|tc| &tc.summons);
        for side in self.sides() {
            let mut next = self.world.clone();
            for &seat in &side {
                let current = next.honest[&seat].view();
                let has_timed_out = next.adversary.timeouts.contains_key(&(view, seat));
                if current == view && !has_timed_out {
                    next.turn(seat, Vec::new(), Event::TimerFires);
                } else if let Some(summons) = summons.filter(|_| current < view) {
                    next.turn(seat, vec![summons.clone()], Event::TimerFires);
                }
            }
            self.end_round(next, view, &side);
        }
    }

    /// The faulty member replies whatever suits it, so two honest members' replies make a quorum.
    fn answers(&mut self) {
        for known in self.world.adversary.certified() {
            for side in self.sides().into_iter().filter(|side| side.len() == 2) {
                let mut next = self.world.clone();
                let mut reply = |seat| {
                    let turn = next.turn(seat, vec![known.chain.clone()], Event::Nothing);
                    turn.after.vouches_for(known.qc.block)
                };
                if let Some(chain) = reply(side[0]).and(reply(side[1]))
                    && !next.answered.contains(&chain)
                {
                    next.answered.push(chain);
                    self.found.push(next);
                }
            }
        }
    }

    /// A round of two that makes no certificate is dropped, since it is the same as two strays.
    fn end_round(&mut self, next: World, view: View, side: &[Seat]) {
        if self.has_new_certificate(&next) {
            self.found.push(World { view, ..next });
        } else if side.len() == 1 {
            self.end_stray(next);
        }
    }

    fn has_new_certificate(&self, next: &World) -> bool {
        next.adversary.certificates() > self.world.adversary.certificates()
    }

    fn end_stray(&mut self, next: World) {
        if self.may_stray() && next.fingerprint() != self.world.fingerprint() {
            self.found.push(World { strays: next.strays + 1, ..next });
        }
    }

    /// Any proposal, vote or timeout that has been sent, or any forged news, to any member.
    fn stray_messages(&mut self) {
        let adversary = &self.world.adversary;
        let mut messages = adversary.forged_news(self.world.view);
        let sent = adversary.proposals.values().chain(adversary.votes.values());
        messages.extend(sent.chain(adversary.timeouts.values()).cloned());
        for message in messages {
            for &seat in self.world.honest.keys() {
                let mut next = self.world.clone();
                next.turn(seat, vec![message.clone()], Event::Advance);
                self.end_stray(next);
            }
        }
    }

    /// A crash may come at once, or some moves after the member's disk has stalled.
    fn crashes(&mut self) {
        let (world, may_crash) = (self.world, self.world.crashes < self.bounds.crashes);
        for member in world.honest.values() {
            let mut add = |event, cost| {
                let mut next = World { crashes: world.crashes + cost, ..world.clone() };
                next.turn(member.seat, Vec::new(), event);
                self.found.push(next);
            };
            if member.is_stalled() {
                add(Event::Crash, 0);
            } else if may_crash {
                if member.has_run() {
                    add(Event::Crash, 1);
                }
                add(Event::DiskStalls, 1);
            }
        }
    }
}

/// A follower's turn on a proposal. If it lacks the parent, it is also sent the chain up to that.
fn answer(world: &World, member: &Member, proposal: &Rc<Envelope>) -> Rc<Turn> {
    let parent = proposal.proposed_block().map(|block| block.justify.block);
    let missing = parent.filter(|&parent| !member.holds(parent));
    let chain = missing.map(|parent| world.adversary.qcs[&parent].chain.clone());
    member.turn([proposal.clone()].into_iter().chain(chain).collect(), Event::Advance)
}
