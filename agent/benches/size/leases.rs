//! Leases that all end within one second, each with a key.

use std::time::{Duration, Instant};

use rota_harness::measure::at_most;

use crate::endpoint::Endpoint;
use crate::keys::{key, prefix};
use crate::stage::{Stage, judge, noise};

/// Granting has to be over, and the nodes calm again, before the leases end.
const TIME_FOR_A_GRANT: Duration = Duration::from_micros(600);
const TIME_TO_CALM: Duration = Duration::from_secs(20);
/// A time to live is in whole seconds, so the first lease ends this long before the last.
const SPREAD: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_mins(10);
const POLL: Duration = Duration::from_millis(100);

/// Returns when the last one ends.
fn grant(stage: &Stage, endpoint: &Endpoint, leases: usize) -> Instant {
    let end = Instant::now() + TIME_FOR_A_GRANT * leases as u32 + TIME_TO_CALM;
    let seconds = stage.drive(leases, 512, async |number| {
        let ttl = end.saturating_duration_since(Instant::now()).as_secs() as i64;
        endpoint.first().put_for(ttl, (key(number), noise(number, 256))).await.unwrap();
    });
    println!("{} granted {leases} leases in {seconds:.1} s", endpoint.name);
    end
}

/// The seconds from the end of the first lease until all keys are gone.
fn wait_until_gone(stage: &Stage, endpoint: &Endpoint, leases: usize, end: Instant) -> f64 {
    let (first_end, count) = (end - SPREAD, || stage.block_on(endpoint.first().count(prefix())));
    assert_eq!(count(), Ok(leases as i64), "they began to end before the measurement");
    std::thread::sleep(first_end.saturating_duration_since(Instant::now()));
    while count().unwrap() > 0 {
        assert!(first_end.elapsed() < TIMEOUT, "the leases do not end");
        std::thread::sleep(POLL);
    }
    let seconds = first_end.elapsed().as_secs_f64();
    println!("{}: {leases} leases were gone after {seconds:.1} s", endpoint.name);
    seconds
}

/// Returns just before they begin to end.
fn prepare(stage: &Stage, keyspace: &str, leases: usize) -> impl FnOnce() -> f64 {
    let gateway = Endpoint::gateway(stage, keyspace);
    let end = grant(stage, &gateway, leases);
    stage.wait_until_calm();
    std::thread::sleep((end - 3 * SPREAD).saturating_duration_since(Instant::now()));
    move || wait_until_gone(stage, &gateway, leases, end)
}

pub fn run(stage: &Stage) -> bool {
    let (_, small) = stage.alone(prepare(stage, "few-leases", 10_000));
    let (seconds, large) = stage.alone(prepare(stage, "leases", 100_000));
    let job = prepare(stage, "more-leases", 100_000);
    let (_, harm) = stage.beside_bystanders("more-leases", large, job);
    let holds = judge("100,000 leases that end together", [small, large], &harm)
        & at_most("  they are gone after (s)", seconds, 10.0);
    for etcd in Endpoint::etcds(stage) {
        wait_until_gone(stage, &etcd, 100_000, grant(stage, &etcd, 100_000));
    }
    holds
}
