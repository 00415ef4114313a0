//! What takes a liar, and so the crate's private types, to show.

use rota_core::{ClusterId, fixtures};

use super::*;
use crate::ScopedClaim;
use crate::types::CatchUp;

struct Busy;

impl App for Busy {
    fn propose(&mut self, _: &[Bytes]) -> Option<Bytes> {
        Some(Bytes::from_static(b"work"))
    }

    fn validate(&mut self, _: &[u8]) -> bool {
        true
    }

    fn execute(&mut self, _: &[u8], _: &mut Env) {}

    fn waiting_since(&self) -> Option<Time> {
        None
    }
}

#[test]
fn a_timeout_that_boasts_of_a_qc_cannot_stall_the_next_leader() {
    let members = (0..4).map(|n| fixtures::member(n).key).collect();
    let instance = Instance::new(ClusterId([0; 32]), Digest([1; 32]), members, Default::default());
    let mut env = fixtures::env(0);
    let mut leader = Replica::open(instance.clone(), fixtures::key(1), &env).unwrap();
    let mut io = Io::new(&mut env);
    for liars_report in [Position { view: View::FIRST, n: u64::MAX }, Position::default()] {
        let report = |(seat, high): (Seat, Position)| {
            let said = ScopedClaim(instance.id, Claim::Timeout { view: View::FIRST, high });
            (seat, (high, fixtures::key(seat.into()).sign(instance.cluster, &said)))
        };
        let reports = [(0, liars_report), (2, Position::default()), (3, Position::default())];
        let entry = Some(Tc { view: View::FIRST, reports: reports.map(report).into() });
        let news =
            CatchUp { blocks: Vec::new(), has_more: false, high: Qc::root(&instance), entry };
        leader.handle(fixtures::member(0).key, Message::CatchUp(news), &mut Busy, &mut io);
    }
    leader.advance(&mut Busy, &mut io);
    assert!(io.into_outbox().iter().any(|sent| matches!(sent.message, Message::Proposal(_))));
}

/// Seat 1 of four, and what the others sign for it.
struct Follower {
    instance: Instance,
    env: Env,
    replica: Replica,
}

impl Follower {
    fn new() -> Self {
        let members = (0..4).map(|n| fixtures::member(n).key).collect();
        let instance =
            Instance::new(ClusterId([0; 32]), Digest([1; 32]), members, Default::default());
        let env = fixtures::env(0);
        Self {
            replica: Replica::open(instance.clone(), fixtures::key(1), &env).unwrap(),
            instance,
            env,
        }
    }

    fn first(&self, payload: &'static str) -> Block {
        let (position, justify) = (Position { view: View::FIRST, n: 0 }, Qc::root(&self.instance));
        Block { position, height: Height(1), justify, entry: None, payload: payload.into() }
    }

    /// An empty one, on a QC that `voters` have signed for `instance`.
    fn child(&self, parent: &Block, instance: Digest, voters: &[Seat]) -> Block {
        let (position, block) = (parent.position, parent.hash());
        let said = ScopedClaim(instance, Claim::Vote { position, block });
        let vote =
            |&seat: &Seat| (seat, fixtures::key(seat.into()).sign(self.instance.cluster, &said));
        let justify = Qc { position, block, votes: voters.iter().map(vote).collect() };
        let (position, height) = (position.next(), parent.height.next());
        Block { position, height, justify, entry: None, payload: Bytes::new() }
    }

    fn votes_for(&mut self, block: &Block) -> bool {
        let (mut io, proposal) = (Io::new(&mut self.env), Message::Proposal(block.clone()));
        self.replica.handle(fixtures::member(0).key, proposal, &mut Busy, &mut io);
        io.into_outbox().iter().any(|sent| matches!(sent.message, Message::Vote { .. }))
    }
}

#[test]
fn a_qc_takes_a_quorum_of_votes_in_its_own_instance() {
    let mut follower = Follower::new();
    let (first, id) = (follower.first("work"), follower.instance.id);
    assert!(follower.votes_for(&first));
    assert!(!follower.votes_for(&follower.child(&first, id, &[0, 2])));
    assert!(!follower.votes_for(&follower.child(&first, id, &[0, 2, 4])));
    assert!(!follower.votes_for(&follower.child(&first, Digest([2; 32]), &[0, 2, 3])));
    assert!(follower.votes_for(&follower.child(&first, id, &[0, 2, 3])));
}

#[test]
fn a_vote_binds_a_replica_after_its_restart() {
    let mut follower = Follower::new();
    assert!(follower.votes_for(&follower.first("work")));
    follower.replica =
        Replica::open(follower.instance.clone(), fixtures::key(1), &follower.env).unwrap();
    assert!(!follower.votes_for(&follower.first("other work")));
}

#[test]
fn a_leader_gets_no_votes_for_empty_blocks_once_the_work_has_committed() {
    let mut follower = Follower::new();
    let mut block = follower.first("work");
    let votes = [(); 3].map(|()| {
        let has_voted = follower.votes_for(&block);
        block = follower.child(&block, follower.instance.id, &[0, 2, 3]);
        has_voted
    });
    assert_eq!(votes, [true, true, false]);
}

#[test]
fn a_leaders_own_vote_counts_only_once_it_has_come_back() {
    let Follower { instance, mut env, .. } = Follower::new();
    let mut leader = Replica::open(instance.clone(), fixtures::key(0), &env).unwrap();
    let mut io = Io::new(&mut env);
    leader.advance(&mut Busy, &mut io);
    let (position, block) = leader.safety.last_vote().unwrap();
    let said = ScopedClaim(instance.id, Claim::Vote { position, block });
    let is_certified = [1, 2, 0].map(|seat| {
        let signature = fixtures::key(seat).sign(instance.cluster, &said);
        leader.handle(
            fixtures::member(seat).key,
            Message::Vote { position, signature },
            &mut Busy,
            &mut io,
        );
        leader.safety.high().position == position
    });
    assert_eq!(is_certified, [false, false, true]);
}
