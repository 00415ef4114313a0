//! A Config of 100,000 members in 10 domains, without a network.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use rota_core::{
    Body, Census, Epoch, Focus, Incarnation, Quorums, Ring, RingId, Settings, Width, codec,
    fixtures,
};
use rota_harness::measure::{at_most, largest, median, own_resident_mib};
use rota_ms::{ConfigMessage, Content, Update};

use crate::config::{LARGE, downloads_kib};
use crate::paper::Paper;

const DOMAINS: usize = 10;
const JOINS: usize = 200;
/// Evenly spaced excerpts, twice as many as it takes to cover the ring.
const PARTS: u64 = 128;
/// The variable that makes this part a node that downloads a Config from the folder that it names.
const PARTS_IN: &str = "SCALE_PARTS_IN";
const QUORUMS: Quorums = Quorums::tolerating(1);

fn admit(paper: &Paper, ring: &mut Ring, n: usize) -> RingId {
    let admission = fixtures::admission(&paper.genesis, n);
    ring.admit(&admission, Incarnation([0; 16]), Epoch(10_000)).position
}

/// The copies that members have to fetch once node `n` has joined, as a share of the ring.
fn moved_by_join(paper: &Paper, old: &Ring, n: usize) -> f64 {
    let mut new = old.clone();
    let position = admit(paper, &mut new, n);
    let mut leaders = BTreeSet::new();
    if !old.labels().is_empty() {
        new.label(position, fixtures::domain(n % DOMAINS));
        for it in new.regroupings(QUORUMS, &Census::of(&new), &BTreeSet::new()) {
            leaders.insert(it.leader);
            new.list(it.leader, it.replicas);
        }
    }
    leaders.extend(new.groups_near(position, QUORUMS).iter().map(|group| group.arc.end));
    // A join only splits an arc, so each group has one predecessor.
    let moved = |leader| {
        let [was, is] = [old, &new].map(|ring| ring.group_for(leader, QUORUMS).unwrap());
        is.arc.share() * is.keys().filter(|&key| !was.has_key(key)).count() as f64
    };
    leaders.into_iter().map(moved).sum()
}

/// What every seat does for each plan, and what every node does for each Config.
fn print_times(what: &str, ring: &Ring) {
    let ms = |work: &dyn Fn() -> usize| {
        let once = |_| {
            let began = Instant::now();
            std::hint::black_box(work());
            began.elapsed().as_secs_f64() * 1e3
        };
        median((0..9).map(once).collect())
    };
    let (census, member) = (Census::of(ring), ring.member(fixtures::member(9).key).unwrap());
    println!(
        "{what}: checking all groups takes {:.1} ms, and finding a member's own {:.1} ms",
        ms(&|| ring.regroupings(QUORUMS, &census, &BTreeSet::new()).len()),
        ms(&|| ring.groups_listing(member.position, QUORUMS).len()),
    );
}

/// The resident memory that a node gains by downloading `body`. It is a process of its own, in which
/// neither the garbage of building the body counts, nor is there any to reuse.
///
/// The allocator gives freed pages back after `purge_delay_ms`, or never if that is -1. Its default is
/// about as long as the download takes, which would leave it to chance whether they count.
fn held_mib(paper: &Paper, body: &Body, purge_delay_ms: i32) -> f64 {
    let (folder, signed) = (tempfile::tempdir().unwrap(), paper.sign(1, body.clone()));
    for part in 0..PARTS {
        let path = u64::MAX / PARTS * part;
        let content =
            Content::excerpt(body, Focus { path, width: Width::Wide, with_affairs: true });
        let update = Update { signed: signed.clone(), content };
        fs::write(folder.path().join(part.to_string()), codec::pack(&update)).unwrap();
    }
    let mut node = Command::new(std::env::current_exe().unwrap());
    node.env("MIMALLOC_PURGE_DELAY", purge_delay_ms.to_string());
    let output = node.arg("domains").env(PARTS_IN, folder.path()).output().unwrap();
    let mut lines = str::from_utf8(&output.stdout).unwrap().lines();
    lines.find_map(|line| line.parse().ok()).unwrap_or_else(|| panic!("{output:?}"))
}

/// The other half of [`held_mib`].
fn download(paper: &Paper, folder: &Path) {
    let (mut node, server) = (paper.party(3 * LARGE, 0), paper.party(0, 0));
    node.subscriber.want_all();
    let before = own_resident_mib();
    for part in 0..PARTS {
        let update = codec::unpack(&fs::read(folder.join(part.to_string())).unwrap()).unwrap();
        node.hear(&server.peer, ConfigMessage::Update(update).into());
    }
    assert!(node.subscriber.config().is_some_and(|it| it.is_whole() && it.size() == LARGE));
    println!("{}", own_resident_mib() - before);
}

pub fn run() -> bool {
    let mut paper = Paper::default();
    let genesis = fixtures::labelled_genesis(&[0, 1, 2, 3], Settings::default(), 0);
    paper.genesis = genesis.with_domains_on().unwrap();
    if let Some(folder) = std::env::var_os(PARTS_IN) {
        download(&paper, folder.as_ref());
        return true;
    }
    let mut body = paper.body(4);
    for n in 4..LARGE {
        let position = admit(&paper, &mut body.ring, n);
        body.ring.label(position, fixtures::domain(n % DOMAINS));
    }
    body.ring.spread(QUORUMS);
    let plain = body.clone().with_labels(Default::default());
    let memory = held_mib(&paper, &body, 0);
    println!("before freed pages are given back, it takes {:.1} MiB", held_mib(&paper, &body, -1));
    println!("without its labels, the Config takes a node {:.1} MiB", held_mib(&paper, &plain, 0));

    let downloads = downloads_kib(&paper, &body);
    println!("a new client's median download: {:.1} KiB", median(downloads.clone()));
    print_times("in 10 domains", &body.ring);

    let (mut switched, began) = (body.ring.clone(), Instant::now());
    switched.list_successors(QUORUMS);
    println!("listing all groups, as domains=on does once: {:.0?}", began.elapsed());

    let moved = |body: &Body| -> Vec<_> {
        (LARGE..LARGE + JOINS).map(|n| moved_by_join(&paper, &body.ring, n)).collect()
    };
    let (with, without) = (moved(&body), moved(&plain));
    let ratios: Vec<_> = with.iter().zip(&without).map(|(with, without)| with / without).collect();
    println!(
        "single joins, with domains over without: a median of {:.2}, {} of {JOINS} over 2, at most {:.2}",
        median(ratios.clone()),
        ratios.iter().filter(|&&ratio| ratio > 2.0).count(),
        largest(ratios.clone()),
    );

    for (index, member) in plain.ring.members().enumerate() {
        let is_lone = index % (LARGE / 3) == 1;
        body.ring.label(member.position, fixtures::domain(if is_lone { index } else { 0 }));
    }
    body.ring.spread(QUORUMS);
    let lopsided = "with all but three members in one domain";
    print_times(lopsided, &body.ring);
    let far = largest(downloads_kib(&paper, &body));
    println!("{lopsided}: a new client downloads at most {far:.1} KiB");

    let mean_ratio = with.iter().sum::<f64>() / without.iter().sum::<f64>();
    at_most("the Config's memory in a node (MiB)", memory, 48.0)
        & at_most("the largest download of 200 new clients (KiB)", largest(downloads), 64.0)
        & at_most("the mean data that a join moves, over without domains", mean_ratio, 2.0)
}
