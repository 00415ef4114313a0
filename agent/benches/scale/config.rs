//! A Config of 100,000 members, without a network.

use std::time::Instant;

use rota_core::{Body, Config, Delta, Digest, codec};
use rota_harness::measure::{at_most, median, own_resident_mib};
use rota_ms::Subscriber;

use crate::paper::{Paper, Party};

pub const LARGE: usize = 100_000;
const CHANGES: usize = 100;
/// As many as a new client asks at once.
const SEEDS: usize = 8;

/// To decode a delta, apply it and check the result's digest. A third
/// each of the changes are joins, removals and members that become inactive.
fn delta_ms(paper: &Paper, mut body: Body) -> f64 {
    let apply = |round: usize| {
        let mut next = body.clone();
        for n in round * CHANGES..(round + 1) * CHANGES {
            let mut member =
                next.ring.member(rota_core::fixtures::member(4 + n).key).unwrap().clone();
            member.active = false;
            match n % 3 {
                0 => paper.admit(&mut next, LARGE + n),
                1 => next.ring.edit([(member.position, None)]),
                _ => next.ring.put(member),
            }
        }
        let frame = codec::pack(&Delta::between(&body, &next).unwrap());
        let (header, began) = (paper.sign(2, next).header, Instant::now());
        let config =
            Config::new(header, codec::unpack::<Delta>(&frame).unwrap().apply(&body)).unwrap();
        let took = began.elapsed();
        body = config.body().clone();
        took.as_secs_f64() * 1e3
    };
    median((0..31).map(apply).collect())
}

fn server(paper: &Paper, body: &Body) -> Party {
    let mut server = paper.party(0, 0);
    server.hear(&server.peer.clone(), paper.whole(1, body));
    server
}

/// What each of 200 new clients downloads before its first read.
pub fn downloads_kib(paper: &Paper, body: &Body) -> Vec<f64> {
    let mut server = server(paper, body);
    let first_read = |n: usize| {
        let (mut client, key) = (paper.party(2 * LARGE + n, SEEDS), Digest::of("key", &n));
        let mut sizes = client.ask(&mut server, Subscriber::advance);
        while let Some(gap) = client.subscriber.config().unwrap().gap_at(key) {
            sizes.extend(client.ask(&mut server, |subscriber, io| subscriber.want(gap, io)));
        }
        sizes.iter().sum::<usize>() as f64 / 1024.0
    };
    (0..200).map(first_read).collect()
}

pub fn run() -> bool {
    let (paper, before) = (Paper::default(), own_resident_mib());
    let large = paper.body(LARGE);
    paper.sign(1, large.clone());
    let memory = own_resident_mib() - before;

    let downloads = downloads_kib(&paper, &large);
    println!("a new client's median download: {:.1} KiB", median(downloads.clone()));

    let mut server = server(&paper, &large);
    let (mut node, began, mut parts) = (paper.party(3 * LARGE, 1), Instant::now(), Vec::new());
    node.subscriber.want_all();
    while node.subscriber.config().is_none() {
        parts.extend(node.ask(&mut server, Subscriber::advance));
    }
    let (mib, took) = (parts.iter().sum::<usize>() as f64 / f64::from(1 << 20), began.elapsed());
    println!(
        "a new node's download: {mib:.1} MiB in {} parts, {took:.1?} at both ends",
        parts.len()
    );

    let (small, large) = (delta_ms(&paper, paper.body(LARGE / 10)), delta_ms(&paper, large));
    println!("a delta: {small:.2} ms with 10,000 members, {large:.2} ms with 100,000");
    at_most("the one over the other", large / small, 3.0)
        & at_most("the Config's memory (MiB)", memory, 40.0)
        & at_most(
            "the largest download of 200 new clients (KiB)",
            rota_harness::measure::largest(downloads),
            64.0,
        )
}
