//! What ends an epoch, what draws the next committee, and what liars learn of the key.

use std::time::Duration;

use rota_core::Settings;
use rota_ms::{EpochMessage, Operation};
use rota_node::Message;
use rota_sim::adversary::Liar;
use rota_sim::checks;

use crate::stage::Stage;

#[test]
fn an_epoch_ends_on_time_though_no_seat_runs_for_that_long() {
    let length = Duration::from_secs(12);
    let mut stage = Stage::with(4, Settings { epoch: length, ..Settings::brisk() });
    let first = stage.config().epoch();
    let began = stage.world.node(0).unwrap().epoch_began().unwrap();
    for turn in 0..20 {
        stage.restart([turn % 4]);
        stage.world.run_for(length / 6).unwrap();
        if turn == 0 {
            assert_eq!(stage.world.node(0).unwrap().epoch_began(), Some(began));
        }
    }
    assert_eq!(stage.config().epoch().0, first.0 + 3);
}

#[test]
fn no_honest_seat_deals_for_a_coin_that_liars_have_made_up() {
    let mut stage = Stage::new(6);
    let (seats, epoch) = (stage.committee(), stage.config().epoch());
    seats[..2].iter().for_each(|&seat| Liar::Grinder.take_over(seat, &mut stage.world));
    let tap = stage.lose(|_, _, _| false);
    stage.world.run_for(Duration::from_mins(1)).unwrap();

    let in_epoch = |is_wanted: fn(&EpochMessage) -> bool| {
        tap.count(|_, _, message| {
            matches!(message, Message::Ms(rota_ms::Message::InEpoch(_, it)) if is_wanted(it))
        })
    };
    let redraws = in_epoch(
        |message| matches!(message, EpochMessage::Submit(it) if matches!(it.body.operation, Operation::Witness(rota_ms::Claim::Redraw { .. }))),
    );
    assert!(redraws > 0, "the false coin was never taken");
    assert_eq!(in_epoch(|message| matches!(message, EpochMessage::Deal(_))), 0);
    assert_eq!(stage.config().epoch(), epoch);
}

#[test]
fn a_seat_that_has_restarted_since_the_toss_checks_the_coin_and_deals() {
    let mut stage = Stage::new(4);
    let epoch = stage.config().epoch();
    let is_deal = |message: &Message| {
        matches!(message, Message::Ms(rota_ms::Message::InEpoch(_, EpochMessage::Deal(_))))
    };
    stage.lose(move |_, _, message| is_deal(message));
    let dealing = Some(rota_ms::Stage::Attempt(0, rota_ms::Step::Dealing));
    stage.until(|world| (0..4).all(|node| world.node(node).unwrap().stage() == dealing));
    stage.world.run_for(Duration::from_millis(100)).unwrap();
    stage.world.heal();
    stage.restart(0..4);
    stage.until(|world| world.latest().unwrap().epoch() > epoch);
    assert_eq!(stage.config().header().sharing.attempt, 0);
}

#[test]
fn liars_compute_the_key_from_a_quorum_of_one_epochs_shares_and_from_no_fewer() {
    // A liar in each epoch, and a silent member whose points are revealed, are all that is tolerated.
    let mut stage = Stage::new(4);
    let next_epochs = |stage: &mut Stage| {
        let last = stage.config().epoch().0 + 3;
        stage.until(|world| world.latest().unwrap().epoch().0 == last);
    };
    stage.world.crash(3);
    for liar in [0, 1, 2] {
        Liar::Slow.take_over(liar, &mut stage.world);
        next_epochs(&mut stage);
        stage.world.release(liar);
        next_epochs(&mut stage);
    }
    assert!(checks::secrecy(&stage.world).unwrap() > 18 + 9);

    [0, 1].into_iter().for_each(|liar| Liar::Slow.take_over(liar, &mut stage.world));
    assert_eq!(checks::secrecy(&stage.world), Err("the liars can compute the service key".into()));
}
