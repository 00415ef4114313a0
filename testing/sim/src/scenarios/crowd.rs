//! Two thousand nodes under load, some of which join, are revoked, crash and return in every epoch.

use std::time::Duration;

use rand::seq::IteratorRandom;
use rota_core::{Grant, Role, Settings, fixtures};
use rota_node::Call;

use super::Report;
use crate::workload::Workload;
use crate::{Host, Verdict, World, checks};

const FOUNDERS: usize = 2000;
const ROUNDS: usize = 3;
/// Of each kind, in each round.
const CHANGES: usize = 10;

pub fn run(seed: u64) -> Verdict<Report> {
    // Members are probed in four shares.
    let settings = Settings {
        probe_share: 512,
        lease: Duration::from_mins(10),
        min_epoch: Duration::from_secs(3),
        ..Settings::brisk()
    };
    let mut world = World::new(seed, FOUNDERS, settings);
    let (admin, mut workload) = (world.add_client(Role::Admin)?, Workload::new(&mut world, false)?);
    let mut victims = (0..FOUNDERS).sample(&mut world.rng, 2 * ROUNDS * CHANGES);
    for _ in 0..ROUNDS {
        let [revoked, crashed] = [(); 2].map(|()| victims.split_off(victims.len() - CHANGES));
        let joiners: Vec<_> = (0..CHANGES).map(|_| world.admit()).collect();
        for &node in &revoked {
            let certificate = fixtures::certificate(
                &world.genesis,
                Grant::Revoke { key: world.member(node).key },
            );
            world.begin(
                admin,
                Call::Submit(Box::new(certificate.into_signed())),
                Duration::from_mins(1),
            );
        }
        crashed.iter().for_each(|&node| world.crash(node));

        let wanted = [(&joiners, Some(true)), (&revoked, None), (&crashed, Some(false))];
        let keys = |(nodes, active): (&Vec<Host>, _)| {
            (nodes.iter().map(|&node| world.member(node).key).collect::<Vec<_>>(), active)
        };
        let (wanted, end) = (wanted.map(keys), world.now() + Duration::from_mins(1));
        while !world.latest().is_some_and(|config| {
            wanted.iter().all(|(keys, active)| {
                keys.iter().all(|&key| config.member(key).map(|m| m.active) == *active)
            })
        }) {
            checks::ensure(world.now() < end, || "a round's changes take over a minute".into())?;
            workload.run_for(&mut world, Duration::from_millis(500))?;
        }
        crashed.iter().for_each(|&node| world.start(node));
    }
    workload.drain(&mut world)?;
    // Looking at every node after every event would take hours.
    for _ in 0..120 {
        if !checks::has_converged(&world) {
            world.run_for(Duration::from_millis(500))?;
        }
    }
    checks::ensure(checks::has_converged(&world), || "the cluster does not converge".into())?;
    workload.verify(&mut world)?;
    Ok(Report::new(&world, [workload.counts(), vec![("echoes", world.counted("echoes"))]].concat()))
}
