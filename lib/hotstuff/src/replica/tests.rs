//! What takes a liar, and so the crate's private types, to show.

use rota_core::{ClusterId, fixtures};

use super::*;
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
    let instance = Instance { cluster: ClusterId([0; 32]), id: Digest([1; 32]), members };
    let mut env = fixtures::env(0);
    let mut leader = Replica::open(instance.clone(), fixtures::key(1), &env).unwrap();
    let mut io = Io::new(&mut env);
    for liars_report in [Position { view: View::FIRST, n: u64::MAX }, Position::default()] {
        let report = |(seat, high): (Seat, Position)| {
            let said = Said(instance.id, Claim::Timeout { view: View::FIRST, high });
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
