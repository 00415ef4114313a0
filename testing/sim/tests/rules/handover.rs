//! The rules of quorum storage.

use std::time::Duration;

use rota_core::{Grant, Setting, Settings, Table, codec};
use rota_dbqs::{Action, Message as Dbqs, Part, Reply, Request, Want};
use rota_node::{Health, Message};
use rota_sim::workload::bytes;
use rota_sim::{Host, World};

use crate::stage::Stage;

fn is_pull(message: &Message) -> bool {
    matches!(message, Message::Dbqs(Dbqs::Pull { .. }))
}

fn is_survey(message: &Message) -> bool {
    matches!(message, Message::Dbqs(Dbqs::Pull { want: Want::Survey(_), .. }))
}

fn is_reply(message: &Message) -> bool {
    matches!(message, Message::Dbqs(Dbqs::Replies(_)))
}

fn is_write(message: &Message) -> bool {
    matches!(message, Message::Dbqs(Dbqs::Requests(requests)) if matches!(requests[..], [Request { action: Action::Write(_), .. }]))
}

fn is_config(message: &Message) -> bool {
    matches!(message, Message::Ms(message) if message.is_about_configs())
}

fn has_handovers(world: &World) -> bool {
    !world.latest().unwrap().body().handovers.is_empty()
}

/// Of a cluster of four, node 0 gives way to a newcomer, which is returned. Every group changes.
fn replace_one(stage: &mut Stage) -> Host {
    stage.submit(Grant::Revoke { key: stage.world.member(0).key });
    stage.join()
}

#[test]
fn a_write_is_acknowledged_only_once_it_is_durable() {
    let mut stage = Stage::new(4);
    stage.world.weather().sync = Duration::from_millis(200);
    let (stores, key): (Vec<_>, _) =
        ((0..4).map(|node| stage.world.store(node)).collect(), stage.object().key());
    stage.lose(move |from, _, message| {
        if matches!(message, Message::Dbqs(Dbqs::Replies(replies)) if matches!(replies[..], [(_, Reply::Stored)])) {
            assert!(stores[from].get(Table::Index, &key.0).unwrap().is_some());
        }
        false
    });
    stage.put(1).unwrap();
}

#[test]
fn a_value_that_one_read_has_seen_is_seen_by_every_later_read() {
    let mut stage = Stage::new(4);
    stage.put(1).unwrap();
    stage.lose(|_, to, message| is_pull(message) || is_write(message) && to != 0);
    assert!(stage.put(2).is_err());
    for absent in [3, 0] {
        stage.lose(move |from, _, message| is_pull(message) || is_reply(message) && from == absent);
        assert_eq!(stage.get(), Ok(Some(bytes(2))));
    }
}

#[test]
fn one_member_answering_thrice_is_no_quorum() {
    let mut stage = Stage::new(4);
    stage.world.weather().duplicates = 1.0;
    stage.lose(|from, _, message| is_reply(message) && from > 1);
    assert!(stage.put(1).is_err());
}

#[test]
fn a_newcomer_is_silent_until_it_has_reconciled_while_those_that_stay_answer() {
    let mut stage = Stage::new(4);
    stage.put(1).unwrap();
    stage.lose(|_, _, message| is_pull(message));
    let newcomer = replace_one(&mut stage);
    // Until its members know, the old group answers.
    stage.until(|world| {
        world.nodes().all(|node| {
            world
                .node(node)
                .unwrap()
                .config()
                .is_some_and(|it| it.has_member(world.member(newcomer)))
        })
    });
    let tap = stage.lose(|_, _, message| is_pull(message));
    assert_eq!(stage.get(), Ok(Some(bytes(1))));
    stage.wait();
    assert!(
        tap.count(
            |_, to, message| to == newcomer && matches!(message, Message::Dbqs(Dbqs::Requests(_)))
        ) > 0
    );
    assert_eq!(tap.count(|from, _, message| from == newcomer && is_reply(message)), 0);

    // A key that a client waits for jumps the queue, however long the rest takes.
    stage.lose(|from, _, message| is_survey(message) || is_reply(message) && from == 1);
    assert_eq!(stage.get(), Ok(Some(bytes(1))));
    assert!(has_handovers(&stage.world));
}

#[test]
fn when_f_falls_everyone_is_a_newcomer() {
    let mut stage = Stage::with(7, Settings { f: 2, ..Settings::brisk() });
    stage.put(1).unwrap();
    stage.lose(|_, _, message| is_pull(message));
    stage.submit(Grant::Set { serial: 1, settings: vec![Setting::F(1)] });
    stage.wait();
    assert_eq!(stage.config().settings().f, 1);
    assert!(stage.get().is_err());
    stage.calm_down();
    assert_eq!(stage.get(), Ok(Some(bytes(1))));
}

#[test]
fn members_that_stay_reconcile_before_they_report() {
    let mut stage = Stage::new(4);
    stage.lose(|from, _, message| is_pull(message) && (1..=2).contains(&from));
    replace_one(&mut stage);
    stage.wait();
    assert!(has_handovers(&stage.world));
    stage.calm_down();
}

#[test]
fn leaver_keeps_its_arc_until_the_successor_settles() {
    let mut stage = Stage::new(4);
    stage.put_chunks(0..20);
    stage.lose(|_, _, message| is_pull(message));
    replace_one(&mut stage);
    stage.wait();
    assert_eq!((stage.world.health(0), stage.items(0).len()), (Some(Health::Leaving), 20));
    stage.calm_down();
    assert_eq!((stage.world.health(0), stage.items(0).len()), (Some(Health::Left), 0));
}

#[test]
fn a_member_of_an_ended_group_serves_either_clients_or_successors_and_never_both() {
    let mut stage = Stage::with(4, Settings { lease: Duration::from_mins(5), ..Settings::brisk() });
    let admin = stage.admin;
    stage.put(1).unwrap();
    stage.submit(Grant::Revoke { key: stage.world.member(0).key });
    // Neither the client nor node 1 hears that the group has ended.
    let is_kept_back = move |to, message: &Message| {
        let is_signing = matches!(
            message,
            Message::Ms(rota_ms::Message::InEpoch(_, rota_ms::EpochMessage::Concluded(_)))
        );
        (to == admin || to == 1) && (is_config(message) || is_signing)
    };
    stage.wait();
    stage.lose(move |_, to, message| is_kept_back(to, message));
    let newcomer = stage.join();
    stage.world.run_for(Duration::from_millis(100)).unwrap();
    stage.world.crash(newcomer);
    stage.world.start(newcomer);
    let tap = stage.lose(move |_, to, message| is_kept_back(to, message));
    assert!(stage.get().is_err());
    let senders = |is_wanted: fn(&Message) -> bool| {
        let senders = tap.collect(|from, _, message| is_wanted(message).then_some(from));
        senders.into_iter().collect::<std::collections::BTreeSet<_>>()
    };
    assert_eq!(senders(is_reply), [1].into());
    let sources = senders(|message| matches!(message, Message::Dbqs(Dbqs::Pulled { .. })));
    assert!(!sources.is_empty() && !sources.contains(&1));
}

#[test]
fn a_node_takes_nothing_from_others_without_a_lease() {
    let mut stage = Stage::new(4);
    stage.put(1).unwrap();
    let newcomer = stage.admin + 1;
    stage.lose(move |from, to, message| {
        (from == newcomer || to == newcomer)
            && matches!(
                message,
                Message::Ms(
                    rota_ms::Message::Lease(_)
                        | rota_ms::Message::InEpoch(_, rota_ms::EpochMessage::LeaseShare { .. })
                )
            )
    });
    assert_eq!(replace_one(&mut stage), newcomer);
    stage.wait();
    assert_eq!(
        (stage.world.health(newcomer), stage.items(newcomer)),
        (Some(Health::Unleased), vec![])
    );
    stage.calm_down();
    assert_eq!(stage.items(newcomer), [stage.object().key()]);
}

#[test]
fn anti_entropy_costs_what_differs_and_not_what_is_stored() {
    let mut stage = Stage::with(4, Settings { inactive_after: 1000, ..Settings::brisk() });
    stage.put_chunks(0..6000);
    stage.world.crash(3);
    stage.put_chunks(6000..6003);
    let tap = stage.lose(|_, _, _| false);
    stage.world.start(3);
    stage.until(|world| world.health(3) == Some(Health::Ready));
    stage.world.run_for(Duration::from_millis(50)).unwrap();
    assert_eq!(stage.items(3).len(), 6003);
    let sizes = tap.collect(|_, to, message| {
        (to == 3 && matches!(message, Message::Dbqs(_))).then(|| codec::encode(message).len())
    });
    // Listing every key once would take 200 KB.
    assert!(sizes.iter().sum::<usize>() < 60_000, "{}", sizes.iter().sum::<usize>());
}

#[test]
fn a_leased_client_finds_the_successor_of_a_group_that_has_been_switched_off() {
    let mut stage =
        Stage::with(4, Settings { lease: Duration::from_hours(1), ..Settings::brisk() });
    let joiners: Vec<_> = (0..4).map(|_| stage.world.admit()).collect();
    stage.world.partition(&joiners);
    let sleeper = stage.world.add_client(rota_core::Role::Reader).unwrap();
    let get = rota_node::Call::Dbqs(rota_dbqs::Call::GetObject(stage.object()));
    stage.put(1).unwrap();
    assert!(stage.world.call(sleeper, get.clone(), crate::stage::A_WHILE).unwrap().is_ok());
    stage.world.partition(&[sleeper]);
    (0..4).for_each(|founder| stage.submit(Grant::Revoke { key: stage.world.member(founder).key }));
    stage.until(|world| (0..4).all(|founder| world.health(founder) == Some(Health::Left)));
    (0..4).for_each(|founder| stage.world.crash(founder));
    stage.world.heal();
    assert!(stage.world.call(sleeper, get, crate::stage::A_WHILE).unwrap().is_ok());
}

#[test]
fn acknowledgements_from_a_group_and_from_its_successor_do_not_add_up() {
    let mut stage = Stage::new(4);
    let put = rota_node::Call::Dbqs(rota_dbqs::Call::PutChunk(rota_dbqs::Chunk::new(bytes(1))));
    stage.lose(|from, _, message| is_reply(message) && from != 1 && from != 2);
    let id = stage.world.begin(stage.admin, put, Duration::from_secs(20));
    replace_one(&mut stage);
    stage.world.run_for(Duration::from_secs(20)).unwrap();
    assert!(stage.world.take_result(stage.admin, id).unwrap().is_err());
}

#[test]
fn a_delete_that_a_replica_missed_stays_a_delete_however_long_that_was_away() {
    let mut stage = Stage::with(4, Settings { inactive_after: 100_000, ..Settings::brisk() });
    stage.put(1).unwrap();
    stage.wait();
    stage.world.crash(3);
    stage.call(rota_node::Call::Dbqs(rota_dbqs::Call::PutObject(stage.object(), None))).unwrap();
    stage.world.run_for(Duration::from_mins(2)).unwrap();
    stage.world.start(3);
    stage.world.crash(0);
    assert_eq!(stage.get(), Ok(None));
}

/// With a chunk that node 3 lacks.
fn behind_by_a_chunk() -> Stage {
    let mut stage = Stage::with(4, crate::stage::steady());
    stage.world.crash(3);
    stage.put_chunks(0..1);
    stage.world.run_for(Duration::from_secs(30)).unwrap();
    stage
}

fn brings_an_item(message: &Message) -> bool {
    matches!(message, Message::Dbqs(Dbqs::Pulled { part: Part::Record(Some(_)), .. }))
}

#[test]
fn an_item_on_its_way_over_a_slow_link_is_not_asked_for_again() {
    let mut stage = behind_by_a_chunk();
    let tap = stage.lose(|_, _, _| false);
    stage.world.start(3);
    let asks = |_, _, message: &Message| {
        matches!(message, Message::Dbqs(Dbqs::Pull { want: Want::Record(_), .. }))
    };
    stage.until(|_| tap.count(asks) > 0);
    (0..3).for_each(|source| stage.world.delay(source, 3, Duration::from_secs(6)));
    stage.world.run_for(Duration::from_secs(5)).unwrap();
    assert!(stage.items(3).is_empty());
    stage.world.run_for(Duration::from_secs(30)).unwrap();
    assert_eq!((stage.items(3).len(), tap.count(|_, _, message| brings_an_item(message))), (1, 1));
}

#[test]
fn an_item_that_is_lost_on_its_way_is_asked_for_again() {
    let mut stage = behind_by_a_chunk();
    stage.lose(|_, _, message| brings_an_item(message));
    stage.world.start(3);
    stage.world.run_for(Duration::from_secs(10)).unwrap();
    assert!(stage.items(3).is_empty());
    stage.world.heal();
    stage.until(|world| world.health(3) == Some(Health::Ready));
    assert_eq!(stage.items(3).len(), 1);
}
