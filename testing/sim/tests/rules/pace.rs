//! A leader that is slow without timing out is replaced, and one that is as quick as it can be is not.

use std::time::Duration;

use rota_dbft::GroupMessage;
use rota_node::Message;
use rota_sim::Host;

use crate::stage::{Stage, Tap, steady};

const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

fn in_group(message: &Message) -> Option<&GroupMessage> {
    match message {
        Message::Dbft(message) => Some(&message.body),
        _ => None,
    }
}

fn timeouts(tap: &Tap) -> usize {
    tap.count(|_, _, message| {
        matches!(in_group(message), Some(GroupMessage::Consensus { message, .. })
            if matches!(**message, rota_hotstuff::Message::Timeout { .. }))
    })
}

impl Stage {
    /// How many writes one caller makes in so many seconds.
    fn writes_in(&mut self, seconds: u64) -> usize {
        let end = self.world.now() + Duration::from_secs(seconds);
        std::iter::from_fn(|| (self.world.now() < end).then(|| self.increment().unwrap())).count()
    }

    fn delay_all_from(&mut self, from: Host, delay: Duration) {
        (0..self.world.hosts())
            .filter(|&to| to != from)
            .for_each(|to| self.world.delay(from, to, delay));
    }
}

#[test]
fn a_leader_that_keeps_inside_the_view_timeout_is_replaced_within_ten_seconds() {
    for delay in [ms(70), ms(110)] {
        let mut stage = Stage::with(4, steady());
        let fault_free = stage.writes_in(1);
        let tap = stage.lose(|_, _, _| false);
        stage.delay_all_from(stage.replicas()[0], delay);
        assert!(stage.writes_in(2) < fault_free / 2, "{delay:?}");
        assert_eq!(timeouts(&tap), 0, "the view timer would have replaced it anyway");
        stage.writes_in(8);
        assert!(stage.writes_in(1) > fault_free / 2, "{delay:?}");
    }
}

#[test]
fn distance_and_slow_disks_are_not_held_against_a_leader() {
    for (one_way, sync) in [(ms(25), ms(2)), (ms(0), ms(60))] {
        let mut stage = Stage::with(4, steady());
        stage.world.weather().sync = sync;
        (0..stage.world.hosts()).for_each(|host| stage.delay_all_from(host, one_way));
        let tap = stage.lose(|_, _, _| false);
        stage.writes_in(20);
        assert!(tap.count(|_, _, it| matches!(in_group(it), Some(GroupMessage::DryRun(_)))) > 20);
        assert_eq!(timeouts(&tap), 0);
    }
}

#[test]
fn a_client_that_passes_the_leader_over_does_not_make_it_look_slow() {
    let mut stage = Stage::with(4, steady());
    let (client, leader) = (stage.admin, stage.replicas()[0]);
    let tap = stage.lose(move |from, to, _| (from, to) == (client, leader));
    stage.writes_in(15);
    assert_eq!(timeouts(&tap), 0);
}

#[test]
fn a_follower_that_alone_finds_the_leader_slow_goes_on_voting() {
    let mut stage = Stage::with(4, steady());
    let [leader, follower, ..] = stage.replicas()[..] else { unreachable!() };
    // Feeding would end its complaint.
    let tap = stage.lose(|_, _, it| matches!(in_group(it), Some(GroupMessage::FeedMe)));
    stage.world.delay(leader, follower, ms(250));
    // The others' dry runs make it speak, and only a follower whose commands wait has any.
    stage.world.weather().sync = ms(15);
    stage.writes_in(20);
    let complains = |message: &Message| {
        matches!(in_group(message), Some(GroupMessage::DryVote { complaint: Some(_), .. }))
    };
    assert!(tap.count(|from, _, message| from == follower && complains(message)) > 0);
    assert_eq!(timeouts(&tap), 0);
}

#[test]
fn a_follower_that_the_leader_leaves_out_is_fed_so_that_clients_need_not_wait_for_it() {
    let mut stage = Stage::with(4, steady());
    let fault_free = stage.writes_in(1);
    let (client, replicas) = (stage.admin, stage.replicas());
    let (leader, follower) = (replicas[0], replicas[1]);
    let tap = stage.lose(move |from, to, message| {
        from == leader && [follower, client].contains(&to) && in_group(message).is_some()
    });
    assert!(stage.writes_in(2) < fault_free / 2);
    stage.writes_in(8);
    let fed = stage.writes_in(1);
    assert!(fed > fault_free / 2, "{fed} of {fault_free}");
    assert_eq!(timeouts(&tap), 0, "the leader has been replaced, which shows nothing");
}

#[test]
fn leaders_that_are_all_slow_are_put_up_with() {
    let mut stage = Stage::with(4, steady());
    let replicas = stage.replicas();
    for (&from, &to) in replicas.iter().flat_map(|from| replicas.iter().map(move |to| (from, to))) {
        let subject = rota_sim::Subject::Proposals;
        stage.world.sieve((from, to), subject, Duration::from_hours(1), Some(ms(120)));
    }
    let tap = stage.lose(|_, _, _| false);
    stage.writes_in(60);
    let early = timeouts(&tap);
    stage.writes_in(40);
    assert!(early > 0);
    assert_eq!(timeouts(&tap), early);
}
