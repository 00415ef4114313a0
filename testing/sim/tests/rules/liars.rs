//! One liar does no harm, and f+1 do harm that the checkers see.

use std::time::Duration;

use clap::ValueEnum;
use rota_core::{Grant, Settings, fixtures};
use rota_dbqs::{Action, Record};
use rota_kv::{Operation, Reply};
use rota_node::{Call, Health, Message};
use rota_sim::adversary::{Liar, Twin};
use rota_sim::workload::{Workload, bytes, keys};
use rota_sim::{Verdict, World};

use crate::stage::{A_WHILE, Stage, steady};

/// The liar leads the keyspace's group. Every call must succeed, and no honest node be replaced.
fn work_beside(liar: Liar) {
    let settings = Settings { epoch: Duration::from_secs(2), ..Settings::brisk() };
    let mut stage = Stage::with(4, settings);
    let [leader, leaver, ..] = stage.replicas()[..] else { panic!() };
    liar.take_over(leader, &mut stage.world);
    let grant = Operation::Grant { id: None, ttl: Duration::from_secs(1) };
    assert!(stage.kv(keys::execute(0, &grant)).is_ok(), "{liar:?}");
    for round in 1..=12 {
        if round == 5 {
            stage.replace(leaver);
        }
        assert_eq!(stage.increment(), Ok(Reply::Number(round)), "{liar:?}");
        assert_eq!(stage.put(round as u64), Ok(()), "{liar:?}");
        assert_eq!(stage.get(), Ok(Some(bytes(round as u64))), "{liar:?}");
        assert_eq!(stage.count_keys(), Ok(1), "{liar:?}");
        stage.world.run_for(Duration::from_millis(300)).unwrap();
    }
    stage.calm_down();
    let members = stage.world.configs().flat_map(|config| config.members());
    let inactive = members.filter(|member| !member.active).map(|member| member.key());
    assert!(inactive.into_iter().all(|key| key == stage.world.member(leader).key), "{liar:?}");
    assert!(stage.world.counted(liar.deeds()) > 0, "{liar:?} told no lie");
}

#[test]
fn no_liar_stops_a_call_or_a_handover_or_has_an_honest_node_replaced() {
    Liar::value_variants().iter().for_each(|&liar| work_beside(liar));
}

/// Two of four are twins, so each honest node has a quorum without the other.
fn split_brain(settings: Settings) -> (Stage, [usize; 2]) {
    let mut stage = Stage::with(4, settings);
    let other = stage.world.add_client(rota_core::Role::Admin).unwrap();
    let [first, second, left, right] = stage.replicas()[..] else { panic!() };
    for host in [first, second] {
        let side_of = move |host, _| {
            (host != first && host != second).then_some(host == right || host == other)
        };
        Twin::take_over(host, side_of, &mut stage.world);
    }
    let clients = [stage.admin, other];
    stage.lose(move |from, to, _| {
        let sides = [[left, clients[0]], [right, clients[1]]];
        [(from, to), (to, from)].iter().any(|(a, b)| sides[0].contains(a) && sides[1].contains(b))
    });
    (stage, clients)
}

#[track_caller]
fn assert_caught(verdict: Verdict, words: &str) {
    assert!(verdict.as_ref().is_err_and(|violation| violation.contains(words)), "{verdict:?}");
}

#[test]
fn with_too_many_twins_a_group_is_seen_to_have_two_logs() {
    let (mut stage, clients) = split_brain(steady());
    for client in clients {
        let call = keys::execute(0, &Operation::Increment { key: "n".into(), by: 1 });
        stage.world.begin(client, call, A_WHILE);
    }
    assert_caught(stage.world.run_for(A_WHILE), "two logs");
}

#[test]
fn with_too_many_twins_an_epoch_is_seen_to_have_two_configs() {
    let (mut stage, clients) = split_brain(steady());
    for client in clients {
        let grant = Grant::Revoke { key: fixtures::member(100 + client).key };
        let certificate = fixtures::certificate(&stage.world.genesis, grant).into_signed();
        stage.world.begin(client, Call::Submit(Box::new(certificate)), A_WHILE);
    }
    let violations = std::iter::repeat_with(|| stage.world.run_for(A_WHILE)).take(100);
    let mut violations = violations.take_while(Result::is_err);
    assert_caught(
        violations.find(|v| !format!("{v:?}").contains("two logs")).unwrap(),
        "two Configs",
    );
}

fn writes_an_object(message: &Message) -> bool {
    let Message::Dbqs(rota_dbqs::Message::Requests(requests)) = message else { return false };
    requests.iter().any(|request| matches!(request.action, Action::Write(Record::Object(..))))
}

#[test]
fn with_too_many_stale_replicas_a_history_is_seen_not_to_be_linearizable() {
    let run = |liars| {
        rota_core::memo::begin();
        let mut world = World::new(0, 4, steady());
        let mut workload = Workload::new(&mut world, false)?;
        world.run_until("the start", |world| {
            world.nodes().all(|n| world.health(n) == Some(Health::Ready))
        })?;
        (0..liars).for_each(|host| Liar::Stale.take_over(host, &mut world));
        // The last two take turns at missing writes.
        for deaf in [2, 3].repeat(8) {
            world.filter(move |_, to, envelope| to != deaf || !writes_an_object(&envelope.message));
            workload.run_for(&mut world, Duration::from_secs(1))?;
        }
        world.heal();
        workload.verify(&mut world)
    };
    assert_eq!(run(1), Ok(()));
    assert_caught(run(2), "not linearizable");
}
