//! What the caps on seats keep from a hostile domain.

use std::time::Duration;

use rota_core::{Settings, fixtures};
use rota_sim::adversary::Liar;
use rota_sim::{Verdict, World, checks};

/// What three liars of one domain learn in eight epochs, while one of the other three domains is down.
fn secrecy(has_domains: bool) -> Verdict<usize> {
    rota_core::memo::begin();
    let settings =
        Settings { epoch: Duration::from_secs(1), inactive_after: 2, ..Settings::brisk() };
    let labelled = fixtures::labelled_genesis(&[0, 1, 2, 3, 0, 0], settings, 0);
    let genesis = if has_domains { labelled.with_domains_on().unwrap() } else { labelled };
    let mut world = World::of_genesis(0, genesis);
    // It lets every message of the committee through, and only listens.
    [0, 4, 5].into_iter().for_each(|liar| Liar::Stale.take_over(liar, &mut world));
    world.crash(3);
    world.run_until("eight epochs", |world| world.configs().count() > 8).unwrap();
    assert!(!world.latest().unwrap().member(world.member(3).key).unwrap().active);
    checks::secrecy(&world)
}

#[test]
fn a_domain_that_cuts_another_off_computes_the_key_unless_domains_are_on() {
    assert_eq!(secrecy(false), Err("the liars can compute the service key".into()));
    assert!(secrecy(true).unwrap() >= 8);
}
