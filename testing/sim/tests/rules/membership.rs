//! The rules of the membership service.

use std::collections::BTreeSet;
use std::time::Duration;

use rota_core::{Role, Settings};
use rota_ms::{ConfigMessage, EpochMessage};
use rota_node::{Call, Health, Message};
use rota_sim::{World, checks};

use crate::stage::{A_WHILE, Stage};

fn in_epoch(message: &Message) -> Option<&EpochMessage> {
    match message {
        Message::Ms(rota_ms::Message::InEpoch(_, message)) => Some(message),
        _ => None,
    }
}

macro_rules! is {
    ($pattern:pat $(if $guard:expr)?) => {
        |_, _, message: &Message| matches!(in_epoch(message), Some($pattern) $(if $guard)?)
    };
}

fn epoch_of(world: &World, host: usize) -> Option<u64> {
    Some(world.node(host)?.config()?.epoch().0)
}

#[test]
fn no_coin_share_leaves_before_stop_has_committed() {
    let mut stage = Stage::new(4);
    let tap = stage.lose(is!(EpochMessage::Consensus(_)));
    stage.wait();
    assert!(tap.count(is!(EpochMessage::Submit(_))) > 0);
    assert_eq!(tap.count(is!(EpochMessage::CoinShare { .. })), 0);
}

#[test]
fn a_restarted_dealer_deals_the_same_polynomial() {
    let mut stage = Stage::new(4);
    let tap = stage.lose(is!(EpochMessage::Dealt { .. }));
    let commitments = || {
        tap.collect(|from, _, message| match in_epoch(message)? {
            EpochMessage::Deal(deal) if from == 0 && deal.attempt == 0 => {
                Some(deal.commitment.0.clone())
            }
            _ => None,
        })
    };
    stage.until(|_| !commitments().is_empty());
    let before = commitments().len();
    stage.world.crash(0);
    stage.world.start(0);
    stage.until(|_| commitments().len() > before);
    assert_eq!(commitments().into_iter().collect::<BTreeSet<_>>().len(), 1);
}

#[test]
fn a_restarted_dealer_submits_the_same_log() {
    let mut stage = Stage::new(4);
    let is_log = |message: &Message| matches!(in_epoch(message), Some(EpochMessage::Submit(r)) if format!("{:?}", r.body).contains("Log { attempt: 0"));
    let mut logs = BTreeSet::new();
    // With another receiver silent, a second log would reveal a second point.
    for silent in [1, 2] {
        let tap = stage.lose(move |from, to, message| match in_epoch(message) {
            Some(EpochMessage::Dealt { .. }) => from == silent || to != 0,
            Some(EpochMessage::Consensus(_)) => silent == 2,
            _ => is_log(message),
        });
        let sent = || {
            tap.collect(|from, _, message| {
                (from == 0 && is_log(message)).then(|| format!("{message:?}"))
            })
        };
        stage.until(|_| !sent().is_empty());
        logs.extend(sent());
        stage.world.crash(0);
        stage.world.start(0);
    }
    assert_eq!(logs.len(), 1);
}

#[test]
fn a_member_that_was_cut_off_during_resharing_gets_its_share_from_the_header() {
    let mut stage = Stage::with(4, Settings { inactive_after: 1000, ..Settings::brisk() });
    let epoch = stage.config().epoch().0;
    stage.world.partition(&[3]);
    stage.until(|world| epoch_of(world, 0) == Some(epoch + 2));
    assert_eq!(checks::secrets(&stage.world, 3), [format!("{epoch}.share")]);

    // Every lease now needs its share.
    stage.world.heal();
    stage.world.crash(2);
    let client = stage.world.add_client(Role::Reader).unwrap();
    assert!(stage.world.call(client, Call::Status, A_WHILE).unwrap().is_ok());
    assert_eq!(checks::secrets(&stage.world, 3), [format!("{}.share", epoch + 2)]);
}

#[test]
fn a_committee_that_no_successor_answers_reshares_to_itself() {
    let mut stage = Stage::new(7);
    let old = stage.config();
    stage.lose(is!(EpochMessage::Deal(deal) if deal.attempt < 3));
    stage.until(|world| world.latest().unwrap().epoch() > old.epoch());
    let new = stage.config();
    assert_eq!(
        (new.header().sharing.attempt, &new.header().committee),
        (3, &old.header().committee)
    );
    stage.calm_down();
}

#[test]
fn the_next_config_is_signed_only_after_a_quorum_has_concluded() {
    let mut stage = Stage::new(4);
    let tap = stage.lose(|from, _, message| {
        from > 1 && matches!(in_epoch(message), Some(EpochMessage::Concluded(_)))
    });
    stage.wait();
    let partials = tap.collect(|from, _, message| match in_epoch(message)? {
        EpochMessage::Concluded(concluded) if from <= 1 => Some(concluded.partial),
        _ => None,
    });
    assert!(!partials.is_empty() && partials.iter().all(Option::is_none));
}

#[test]
fn no_lease_is_signed_once_a_quorum_has_concluded() {
    let mut stage = Stage::new(4);
    let tap = stage.lose(is!(EpochMessage::Concluded(_)));
    stage.until(|_| tap.count(is!(EpochMessage::Concluded(_))) > 40);
    let tap = stage.lose(is!(EpochMessage::Concluded(_)));
    stage.wait();
    assert!(tap.count(is!(EpochMessage::SignLease { .. })) > 0);
    assert_eq!(tap.count(is!(EpochMessage::LeaseShare { .. })), 0);
}

#[test]
fn a_member_that_is_cut_off_signs_no_lease() {
    let mut stage = Stage::new(5);
    let (member, outsider) =
        (stage.committee()[0], (0..5).find(|n| !stage.committee().contains(n)).unwrap());
    stage.world.partition(&[member, outsider]);
    stage.world.run_for(Duration::from_millis(100)).unwrap();
    let tap = stage.lose(|_, _, _| false);
    stage.wait();
    let from_member = |from, _, message: &Message| {
        from == member && matches!(in_epoch(message), Some(EpochMessage::LeaseShare { .. }))
    };
    assert!(
        tap.count(|from, to, m| (from, to) == (outsider, member)
            && matches!(in_epoch(m), Some(EpochMessage::SignLease { .. })))
            > 0
    );
    assert_eq!(tap.count(from_member), 0);
}

#[test]
fn many_clients_share_few_lease_signatures() {
    let mut stage = Stage::new(4);
    let tap = stage.lose(|_, _, _| false);
    let clients: Vec<_> = (0..40).map(|_| stage.world.add_client(Role::Reader).unwrap()).collect();
    for client in clients {
        assert!(stage.world.call(client, Call::Status, A_WHILE).unwrap().is_ok());
    }
    let roots = tap.collect(|_, _, message| match in_epoch(message)? {
        EpochMessage::SignLease { root } => Some(*root),
        _ => None,
    });
    assert!(roots.into_iter().collect::<BTreeSet<_>>().len() < 20);
}

#[test]
fn the_multicast_trees_alone_reach_everyone_though_a_member_is_mute() {
    let mut stage = Stage::new(30);
    let (epoch, mute) = (stage.config().epoch().0, stage.committee()[1]);
    stage.lose(move |from, _, message| {
        let is_fetch =
            matches!(message, Message::Ms(rota_ms::Message::Config(ConfigMessage::Fetch { .. })));
        is_fetch
            || from == mute && matches!(message, Message::Ms(rota_ms::Message::Announce { .. }))
    });
    stage.until(|world| world.nodes().all(|node| epoch_of(world, node) == Some(epoch + 1)));
}

#[test]
fn a_node_that_lost_its_disk_answers_and_votes_nowhere_until_a_config_names_it() {
    let mut stage = Stage::new(4);
    stage.put(1).unwrap();
    stage.world.wipe(0);
    stage.world.start(0);
    let tap = stage.lose(|from, _, message| {
        from == 0 && matches!(in_epoch(message), Some(EpochMessage::Submit(_)))
    });
    stage.until(|world| world.health(0) == Some(Health::Replacing));
    stage.put(2).unwrap();
    stage.wait();
    let speaks = |from, _, message: &Message| {
        from == 0
            && (matches!(message, Message::Dbqs(_))
                || matches!(in_epoch(message), Some(EpochMessage::Consensus(_))))
    };
    assert_eq!(tap.count(speaks), 0);
    stage.calm_down();
    assert_eq!(stage.items(0), [stage.object().key()]);
}

#[test]
fn a_replayed_config_never_takes_a_node_back() {
    let mut stage = Stage::new(4);
    let tap = stage.lose(|_, _, _| false);
    let reader = stage.world.add_client(Role::Reader).unwrap();
    stage.wait();
    let mut updates = tap.collect(|_, to, message| {
        let is_update =
            matches!(message, Message::Ms(rota_ms::Message::Config(ConfigMessage::Update(_))));
        (to == reader && is_update).then(|| message.clone())
    });
    let epoch = epoch_of(&stage.world, 0);
    stage.world.inject(1, 0, updates.remove(0));
    stage.lose(|_, to, _| to == 0);
    stage.world.run_for(Duration::from_millis(100)).unwrap();
    assert!(epoch > Some(1) && epoch_of(&stage.world, 0) >= epoch);
}

#[test]
fn a_seat_that_missed_the_end_of_the_log_catches_up_when_it_is_needed() {
    let mut stage = Stage::new(4);
    let epoch = stage.config().epoch();
    let tap = stage.lose(|from, to, message| {
        from == 3 || to == 3 || matches!(in_epoch(message), Some(EpochMessage::Concluded(_)))
    });
    stage.until(|_| tap.count(is!(EpochMessage::Concluded(_))) > 40);
    stage.world.crash(2);
    stage.world.crash(3);
    stage.world.heal();
    stage.world.start(3);
    let restarted = stage.world.now();
    stage.until(|world| world.latest().unwrap().epoch() > epoch);
    assert!(
        stage.world.now() - restarted < stage.config().settings().epoch,
        "it waited for its own timer"
    );
}

#[test]
fn a_seat_that_was_paused_past_its_epoch_erases_its_share_and_signs_nothing_more() {
    let mut stage = Stage::new(7);
    let (epoch, sleeper) = (stage.config().epoch(), stage.committee()[1]);
    stage.world.pause(sleeper, 2 * A_WHILE);
    stage.world.run_for(2 * A_WHILE - Duration::from_millis(1)).unwrap();
    assert!(checks::secrets(&stage.world, sleeper).contains(&format!("{epoch}.share")));
    stage.world.run_for(Duration::from_millis(300)).unwrap();
    assert!(!checks::secrets(&stage.world, sleeper).contains(&format!("{epoch}.share")));
    let tap = stage.lose(|_, _, _| false);
    stage.wait();
    let signs = |from, _, message: &Message| {
        let is_share = matches!(
            in_epoch(message),
            Some(
                EpochMessage::LeaseShare { .. }
                    | EpochMessage::CoinShare { .. }
                    | EpochMessage::Concluded(_)
            )
        );
        from == sleeper && is_share && matches!(message, Message::Ms(m) if m.epoch() == Some(epoch))
    };
    assert_eq!(tap.count(signs), 0);
}

#[test]
fn a_lease_of_a_later_epoch_does_not_vouch_for_an_older_config() {
    let mut stage = Stage::new(4);
    let admin = stage.admin;
    stage.put(1).unwrap();
    let tap = stage.lose(move |_, to, message| {
        to == admin && matches!(message, Message::Ms(message) if message.is_about_configs())
    });
    stage.world.run_for(2 * stage.config().settings().lease).unwrap();
    assert!(
        tap.count(|_, to, m| to == admin && matches!(m, Message::Ms(rota_ms::Message::Lease(_))))
            > 1
    );
    assert!(stage.get().is_err());
}

#[test]
fn a_lease_is_timed_from_its_nonce_and_not_from_its_arrival() {
    let mut stage =
        Stage::with(4, Settings { epoch: Duration::from_hours(1), ..Settings::brisk() });
    let (admin, lease) = (stage.admin, stage.config().settings().lease);
    let is_grant = move |to, message: &Message| {
        to == admin && matches!(message, Message::Ms(rota_ms::Message::Lease(_)))
    };
    let tap = stage.lose(move |_, to, message| is_grant(to, message));
    let grants = || tap.collect(|from, to, m| is_grant(to, m).then(|| (from, m.clone())));
    stage.until(|_| !grants().is_empty());
    stage.world.run_for(lease * 2 / 5).unwrap();
    let (from, grant) = grants().remove(0);
    stage.world.inject(from, admin, grant);
    stage.world.run_for(lease * 2 / 5).unwrap();
    stage.put(1).unwrap();
    stage.world.run_for(lease * 3 / 10).unwrap();
    assert!(stage.put(2).is_err());
}
