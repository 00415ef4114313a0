//! Key leases and their clocks, in virtual time.

use std::time::Duration;

use rota_core::{Settings, Time};
use rota_dbft::{Command, GroupMessage};
use rota_kv::{LeaseId, Operation, Put, Query, Reply, Txn};
use rota_node::Message;
use rota_sim::adversary::Liar;
use rota_sim::workload::keys;

use crate::stage::{Stage, steady};

const SECOND: Duration = Duration::from_secs(1);

/// Little but the clocks takes the simulator's time.
fn quiet() -> Settings {
    Settings { probe_interval: 60 * SECOND, lease: Duration::from_hours(48), ..steady() }
}

impl Stage {
    /// Returns the moment before the grant.
    fn lease(&mut self, id: u64, seconds: u32) -> Time {
        let (began, id) = (self.world.now(), LeaseId(id));
        self.kv(keys::execute(0, &Operation::Grant { id: Some(id), ttl: seconds * SECOND }))
            .unwrap();
        let put = Txn::new().then(Put::new(id.0.to_string(), "").lease(id));
        self.kv(keys::execute(0, &Operation::Txn(put))).unwrap();
        began
    }

    fn has_key_of(&mut self, id: u64) -> bool {
        self.kv(keys::query(0, &Query::Get(id.to_string().into()))) != Ok(Reply::Value(None))
    }

    /// How long after `began` the lease's key is seen to be gone.
    fn life_of(&mut self, id: u64, began: Time, mut meanwhile: impl FnMut(&mut Self)) -> Duration {
        while self.has_key_of(id) {
            assert!(self.world.now() - began < 1000 * SECOND, "the lease never ends");
            meanwhile(self);
        }
        self.world.now() - began
    }

    fn rest(&mut self, duration: Duration) {
        self.world.run_for(duration).unwrap();
    }
}

fn is_proposal_of_work(message: &Message) -> bool {
    let Message::Dbft(rota_dbft::Message { body: GroupMessage::Consensus { message, .. }, .. }) =
        message
    else {
        return false;
    };
    matches!(&**message, rota_hotstuff::Message::Proposal(block) if Command::list(&block.payload).is_some())
}

#[test]
fn a_lease_of_a_day_costs_less_than_a_commit_a_minute_and_knows_its_time() {
    let mut stage = Stage::with(4, quiet());
    let began = stage.lease(1, 86_400);
    stage.rest(3 * SECOND);
    let (tap, follower) = (stage.lose(|_, _, _| false), stage.replicas()[1]);
    stage.rest(3010 * SECOND);
    let commits = tap.count(|_, to, message| to == follower && is_proposal_of_work(message));
    assert!((1..50).contains(&commits), "{commits}");

    stage.rest(100 * SECOND);
    let Ok(Reply::LeaseKeys(lease, _)) = stage.kv(keys::query(0, &Query::Lease(LeaseId(1)))) else {
        panic!()
    };
    let known = lease.remaining + (stage.world.now() - began);
    assert!((86_400 * SECOND..86_401 * SECOND).contains(&known), "{known:?}");
}

#[test]
fn a_lease_ends_less_than_a_second_late_though_commits_are_slow_and_others_are_renewed() {
    for is_renewing in [false, true] {
        let mut stage = Stage::with(4, quiet());
        stage.world.weather().sync = Duration::from_millis(20);
        stage.lease(2, 10);
        let began = stage.lease(1, 150);
        let life = stage.life_of(1, began, |stage| {
            if is_renewing && stage.world.now() - began < 149 * SECOND {
                stage.kv(keys::execute(0, &Operation::Renew(LeaseId(2)))).unwrap();
                stage.rest(SECOND);
            }
            stage.rest(SECOND / 20);
        });
        assert!((150 * SECOND..151 * SECOND).contains(&life), "{life:?}");
    }
}

#[test]
fn a_lease_that_begins_on_a_lagging_clock_lasts_its_time_whatever_a_liar_says() {
    for liar in [None, Some(0), Some(1)] {
        let mut stage = Stage::with(4, quiet());
        liar.inspect(|&at| Liar::Timekeeper.take_over(stage.replicas()[at], &mut stage.world));
        let long = stage.lease(1, 200);
        for id in 2..7 {
            stage.rest(17 * SECOND);
            let began = stage.lease(id, 3);
            let life = stage.life_of(id, began, |stage| stage.rest(SECOND / 20));
            assert!((3 * SECOND..4 * SECOND).contains(&life), "{life:?}");
        }
        let life = stage.life_of(1, long, |stage| stage.rest(SECOND / 4));
        assert!((200 * SECOND..202 * SECOND).contains(&life), "{life:?}");
    }
}

fn is_reading(message: &Message) -> bool {
    matches!(message, Message::Dbft(rota_dbft::Message { body: GroupMessage::Order(command), .. })
        if matches!(rota_core::codec::unpack(command), Ok(Command::Readings(_))))
}

#[test]
fn a_grant_that_commits_after_a_stall_lasts_its_time() {
    // The stall finds the clock brisk, or roused after it has lagged.
    for idle in [0, 60] {
        let mut stage = Stage::with(4, quiet());
        stage.lease(1, 1000);
        stage.rest(idle * SECOND);
        stage.lose(|_, _, message| is_reading(message));
        stage.world.begin(stage.admin, keys::query(0, &Query::Lease(LeaseId(1))), SECOND / 5);
        stage.rest(SECOND / 10);
        stage.world.partition(&[0, 1]);
        stage.rest(10 * SECOND);
        stage.world.heal();
        // The grant overtakes the readings, which know of the stall.
        stage.lose(move |_, _, message| idle == 0 && is_reading(message));
        stage.lease(2, 5);
        let granted = stage.world.now();
        stage.lose(|_, _, _| false);
        let life = stage.life_of(2, granted, |stage| stage.rest(SECOND / 20));
        assert!(life > 5 * SECOND - SECOND / 10, "{life:?} after {idle} s");
    }
}

#[test]
fn a_lease_ends_and_not_early_however_often_its_replicas_restart() {
    for (period, at_once) in [(1, 4), (7, 4), (1, 1), (7, 1)] {
        let mut stage = Stage::with(4, quiet());
        let (began, mut nodes) = (stage.lease(1, 60), (0..4).cycle());
        let life = stage.life_of(1, began, |stage| {
            stage.rest(period * SECOND);
            stage.restart(nodes.by_ref().take(at_once).collect::<Vec<_>>());
        });
        let most = if at_once == 1 { 75 } else { 240 };
        assert!(
            (60 * SECOND..most * SECOND).contains(&life),
            "{life:?} with {at_once} in {period} s"
        );
    }
}

#[test]
fn an_outage_takes_less_than_a_fifth_of_what_a_lease_has_left() {
    let mut stage = Stage::with(4, quiet());
    stage.lease(1, 100);
    stage.rest(20 * SECOND);
    stage.world.partition(&[0, 1]);
    stage.rest(300 * SECOND);
    stage.world.heal();
    let life = stage.life_of(1, stage.world.now(), |stage| stage.rest(SECOND));
    assert!((64 * SECOND..100 * SECOND).contains(&life), "{life:?}");
}
