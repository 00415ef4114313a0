//! A client that goes through a proxy.

use rota_core::Consistency::Strong;
use rota_core::{Limits, Role};
use rota_dbqs::{Message as Dbqs, Reply};
use rota_node::{Failure, Message, RelayMessage};
use rota_sim::Host;
use rota_sim::adversary::{Act, Adversary, FalseProxy};
use rota_sim::workload::keys;

use crate::stage::{A_WHILE, Stage, columns, is_anti_entropy, row, steady};

fn through(founders: usize, proxies: &[Host]) -> (Stage, Host) {
    let mut stage = Stage::with(founders, steady());
    let client = stage.world.add_client_via(Role::Writer, Limits::default(), proxies).unwrap();
    stage.policy(&[client]);
    (stage, client)
}

/// Passes nothing on.
struct Inventor;

impl Adversary for Inventor {
    fn receive(&mut self, from: Host, message: Message, act: &mut Act) -> Option<Message> {
        let Message::Relay(out) = &message else { return Some(message) };
        FalseProxy::default().answer_for_all(from, out, act).is_none().then_some(message)
    }
}

#[test]
fn a_client_talks_to_its_proxy_alone_whatever_it_stores() {
    let (mut stage, client) = through(6, &[5]);
    let tap = stage.lose(|_, _, _| false);
    stage.put_column(client, Strong, "a", 1).unwrap();
    assert_eq!(stage.get_row(client, Strong), Ok(columns(&[("a", 1)])));
    let increment = keys::execute(0, &rota_kv::Operation::Increment { key: "n".into(), by: 1 });
    stage.world.call(client, increment, A_WHILE).unwrap().unwrap();
    assert_eq!(tap.count(|from, to, _| from == client && to != 5 || to == client && from != 5), 0);
}

#[test]
fn invented_acknowledgements_count_for_nothing_and_the_client_moves_to_another_proxy() {
    let (mut stage, client) = through(4, &[0, 1]);
    stage.world.corrupt(0, "inventions", Box::new(Inventor));
    stage.put_column(client, Strong, "a", 1).unwrap();
    assert!(stage.world.counted("inventions") > 0);
    assert!(stage.copies() >= 3);
}

#[test]
fn a_client_whose_only_proxy_is_down_finds_another() {
    let (mut stage, client) = through(4, &[0]);
    stage.world.crash(0);
    stage.put_column(client, Strong, "a", 1).unwrap();
}

#[test]
fn a_node_outside_the_group_adds_nothing_to_a_quorum() {
    let (mut stage, _) = through(6, &[0]);
    let group = stage.config().group_for(row(Strong).key()).unwrap();
    let (inside, outside): (Vec<_>, Vec<_>) =
        (0..6).partition(|&node| group.has_key(stage.world.member(node).key));
    let (admin, silent) = (stage.admin, inside[..2].to_vec());
    let tap = stage.lose(move |from, to, message| {
        from == admin && silent.contains(&to) && matches!(message, Message::Dbqs(_))
    });
    let call = rota_dbqs::table::Call::delete_row(row(Strong));
    let call = stage.world.begin(admin, rota_node::Call::Dbqs(rota_dbqs::Call::Row(call)), A_WHILE);
    stage.world.run_for(A_WHILE / 4).unwrap();
    let ids = tap.collect(|_, _, message| match message {
        Message::Dbqs(Dbqs::Requests(requests)) => Some(requests[0].id),
        _ => None,
    });
    for node in outside {
        stage.world.forge(
            node,
            admin,
            Message::Dbqs(Dbqs::Replies(vec![(*ids.last().unwrap(), Reply::Stored)])),
        );
    }
    stage.wait();
    assert!(matches!(stage.world.take_result(admin, call), Some(Err(Failure::TimedOut { .. }))));
}

#[test]
fn a_proxy_hands_a_write_off_to_a_member_that_was_down_and_then_forgets_it() {
    let (mut stage, client) = through(4, &[0]);
    let tap = stage.lose(|_, _, message| is_anti_entropy(message));
    stage.world.crash(1);
    stage.put_column(client, Strong, "a", 1).unwrap();
    stage.wait();
    assert_eq!(stage.copies(), 3);
    stage.world.start(1);
    stage.wait();
    assert_eq!(stage.copies(), 4);

    let hints = || {
        tap.count(|_, _, message| matches!(message, Message::Relay(RelayMessage::Forward(it)) if it.hint.is_some()))
    };
    let before = hints();
    stage.wait();
    assert_eq!(hints(), before);
}

#[test]
fn a_proxy_cannot_have_a_client_refused_by_changing_its_credential() {
    struct Swapper;

    impl Adversary for Swapper {
        fn send(&mut self, _: Host, mut message: Message, _: &mut Act) -> Option<Message> {
            if let Message::Relay(RelayMessage::Forward(forward)) = &mut message {
                forward.credential.body.first_epoch.0 += 1;
            }
            Some(message)
        }
    }

    let (mut stage, client) = through(4, &[0, 1]);
    stage.world.corrupt(0, "swaps", Box::new(Swapper));
    stage.put_column(client, Strong, "a", 1).unwrap();
}
