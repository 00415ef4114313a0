//! A Config that is too large for one message.

#![allow(clippy::unwrap_used)]

mod paper;

use std::time::Duration;

use paper::{Paper, Party};
use rota_core::{Body, Delta, Epoch, Focus, PublicKey, RingId, Width};
use rota_ms::{ConfigMessage, Content, Subscriber, Update};

const MEMBERS: usize = 5000;

fn scene() -> (Paper, Body, Party, Party) {
    let paper = Paper::default();
    let (body, mut server, asker) =
        (paper.body(MEMBERS), paper.party(0, 0), paper.party(MEMBERS + 100, 1));
    server.hear(&asker.peer, paper.whole(1, &body));
    (paper, body, server, asker)
}

fn epoch_if_whole(party: &Party) -> Option<u64> {
    party.subscriber.config().filter(|config| config.is_whole()).map(|config| config.epoch().0)
}

#[test]
fn a_node_acts_on_no_part_and_finishes_its_download_though_epochs_pass() {
    let (paper, mut body, mut server, mut node) = scene();
    node.subscriber.want_all();
    let mut epoch = 1;
    while node.subscriber.config().is_none() {
        assert_eq!(node.ask(&mut server, Subscriber::advance).len(), 1);
        epoch += 1;
        paper.admit(&mut body, MEMBERS + epoch as usize);
        server.hear(&node.peer, paper.whole(epoch, &body));
    }
    assert_eq!((epoch, epoch_if_whole(&node)), (6, Some(1)));
    let delta = node.ask(&mut server, Subscriber::search);
    assert!(delta.iter().all(|&bytes| bytes < 2000));
    assert_eq!(node.subscriber.config().unwrap().body(), &body);
}

#[test]
fn a_download_that_nobody_can_finish_gives_way_to_a_later_one() {
    let (paper, body, mut server, mut node) = scene();
    node.subscriber.want_all();
    node.ask(&mut server, Subscriber::advance);
    let mut restarted = paper.party(1, 0);
    restarted.hear(&node.peer, paper.whole(2, &body));
    for _ in 0..12 {
        node.ask(&mut restarted, Subscriber::advance);
        node.env.now = node.env.now + Duration::from_secs(1);
    }
    assert_eq!(epoch_if_whole(&node), Some(2));
}

#[test]
fn a_liar_cannot_keep_a_node_downloading_a_config_that_nobody_else_keeps() {
    let (paper, body, mut liar, mut node) = scene();
    node.subscriber.want_all();
    node.ask(&mut liar, Subscriber::advance);
    let mut honest = paper.party(1, 0);
    honest.hear(&node.peer, paper.whole(18, &body));
    node.ask(&mut honest, Subscriber::search);
    (0..4).for_each(|_| drop(node.ask(&mut honest, Subscriber::advance)));
    assert_eq!(epoch_if_whole(&node), Some(18));
}

#[test]
fn keys_that_crowd_one_branch_hold_up_no_download() {
    let (paper, mut node) = (Paper::default(), Paper::default().party(100, 1));
    let (mut body, mut server) = (paper.body(4), paper.party(0, 0));
    let key = |n: u16| {
        PublicKey(std::array::from_fn(|at| if at < 2 { 0xff } else { n.to_be_bytes()[at % 2] }))
    };
    body.revoked = (0..3000).map(|n| (key(n), Epoch(1))).collect();
    server.hear(&node.peer, paper.whole(1, &body));
    node.subscriber.want_all();
    (0..40).for_each(|_| drop(node.ask(&mut server, Subscriber::advance)));
    assert_eq!(epoch_if_whole(&node), Some(1));
}

#[test]
fn a_client_that_needs_much_of_the_ring_takes_all_of_it() {
    let (_, _, mut server, mut client) = scene();
    client.ask(&mut server, Subscriber::advance);
    let mut sizes = Vec::new();
    for position in (0..40).map(|n| RingId(u64::MAX / 40 * n)) {
        while let Some(gap) = client.subscriber.config().unwrap().gap_at(position) {
            sizes.extend(client.ask(&mut server, |subscriber, io| subscriber.want(gap, io)));
        }
    }
    assert_eq!(sizes.iter().filter(|&&bytes| bytes < 10_000).count(), 16);
    assert_eq!(epoch_if_whole(&client), Some(1));
}

#[test]
fn a_forged_part_and_a_delta_to_a_part_are_not_taken() {
    let (paper, body, mut server, mut client) = scene();
    client.ask(&mut server, Subscriber::advance);
    let held = client.subscriber.config().unwrap().body().held();
    let mut other = body.clone();
    paper.admit(&mut other, MEMBERS);
    let forged =
        (paper.sign(1, body.clone()), Content::Excerpt(other.excerpt(Focus::new(0, Width::Wide))));
    let delta = Content::Delta(Epoch(1), Delta::between(&body, &body).unwrap());
    for (signed, content) in [forged, (paper.sign(2, body), delta)] {
        client
            .hear(&server.peer, ConfigMessage::Update(Box::new(Update { signed, content })).into());
        let config = client.subscriber.config().unwrap();
        assert_eq!((config.epoch(), config.body().held()), (Epoch(1), held));
    }
}
