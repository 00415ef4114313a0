//! Attested storage under load: with f/2 liars in the masking state and through the switch, with f after
//! it, and through the replacement of a member.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use rand::RngExt;
use rand::seq::SliceRandom;
use rota_core::{Grant, Role, Settings, Statement, fixtures};
use rota_node::modes::attested::{Body, Call as Order, State, Switch};
use rota_node::{Answer, Call, Message};

use super::Report;
use crate::adversary::{FalseAttestor, Liar};
use crate::checks::{self, ensure};
use crate::workload::attested::AttestedLoad;
use crate::{Host, Verdict, Weather, World};

const A_WHILE: Duration = Duration::from_secs(1);

fn state(world: &mut World, client: Host) -> Verdict<State> {
    match world.call(client, Call::Attested(Order::State), Duration::from_mins(1))? {
        Ok(Answer::Receipt(receipt)) => Ok(receipt.answer.attestation.state),
        other => Err(format!("asking for the state ended with {other:?}: {}", world.describe())),
    }
}

fn take_over(host: Host, world: &mut World) {
    match world.rng.random_range(0..6) {
        0 => Liar::Mute.take_over(host, world),
        1 => Liar::Garbler.take_over(host, world),
        _ => world.corrupt(host, FalseAttestor::DEEDS, Box::<FalseAttestor>::default()),
    }
}

/// \[S30\] Gathers those who give their share of the signature on a switch.
fn watch_for_a_switch(world: &mut World) -> Rc<RefCell<BTreeSet<Host>>> {
    let attestors = world.latest().and_then(|config| config.header().attestors.as_ref());
    let switch = attestors.map(|it| Switch { period: it.period }.digest(world.genesis.cluster()));
    let signers = Rc::<RefCell<BTreeSet<Host>>>::default();
    let seen = signers.clone();
    world.filter(move |from, _, envelope| {
        if let Message::Attested(message) = &envelope.message
            && matches!(message.body, Body::Partial { subject, .. } if Some(subject) == switch)
        {
            seen.borrow_mut().insert(from);
        }
        true
    });
    signers
}

pub fn run(seed: u64) -> Verdict<Report> {
    let settings = Settings {
        f: 2,
        f_ms: 2,
        f_attested: 2,
        epoch: Duration::from_mins(1),
        inactive_after: 1000,
        ..Settings::brisk()
    };
    let mut world = World::new(seed, 7, settings);
    let admin = world.add_client(Role::Admin)?;
    state(&mut world, admin)?;
    let (delay, loss) =
        (Duration::from_millis(world.rng.random_range(1..=12)), world.rng.random_range(0.0..0.02));
    *world.weather() =
        Weather { delay, loss, duplicates: 0.01, stragglers: 0.005, ..Weather::default() };
    let mut nodes: Vec<_> = world.nodes().collect();
    nodes.shuffle(&mut world.rng);

    let mut load = AttestedLoad::new(&mut world)?;
    take_over(nodes[0], &mut world);
    let signers = watch_for_a_switch(&mut world);
    load.run_for(&mut world, 2 * A_WHILE)?;
    ensure(signers.borrow().iter().all(|&host| world.is_liar(host)), || {
        "an honest member signs a switch that nobody has ordered".into()
    })?;
    world.heal();
    ensure(state(&mut world, admin)? == State::Masking, || "a liar has switched the group".into())?;

    let degrade =
        world.begin(admin, Call::Attested(Order::Degrade("a test".into())), Duration::from_mins(1));
    let mut outcome = None;
    load.run_until(&mut world, |world| {
        outcome = world.take_result(admin, degrade);
        outcome.is_some()
    })?;
    ensure(matches!(outcome, Some(Ok(_))), || format!("the switch ended with {outcome:?}"))?;
    take_over(nodes[1], &mut world);
    load.run_for(&mut world, A_WHILE)?;

    let (leaver, joiner) = (world.member(nodes[2]).key, world.admit());
    let revocation =
        fixtures::certificate(&world.genesis, Grant::Revoke { key: leaver }).into_signed();
    world.begin(admin, Call::Submit(Box::new(revocation)), Duration::from_mins(1));
    let has_joined = |world: &mut World| {
        let attestors = world.latest().and_then(|config| config.header().attestors.as_ref());
        attestors.is_some_and(|it| {
            it.seat(world.member(joiner).key).is_some() && it.predecessor.is_none()
        })
    };
    load.run_until(&mut world, has_joined)?;
    world.crash(nodes[3]);
    world.start(nodes[3]);
    load.run_for(&mut world, A_WHILE)?;

    *world.weather() = Weather::default();
    checks::calm_cluster(&mut world)?;
    load.verify(&mut world)?;
    ensure(state(&mut world, admin)? == State::Dissemination, || {
        "a handover has undone the switch".into()
    })?;
    let (calls, timeouts) = load.counts();
    Ok(Report::new(
        &world,
        vec![
            ("attested calls", calls),
            ("calls timed out", timeouts),
            (FalseAttestor::DEEDS, world.counted(FalseAttestor::DEEDS)),
        ],
    ))
}
