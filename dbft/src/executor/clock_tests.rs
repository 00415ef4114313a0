//! The clock of version 2, and chores.

use std::time::Duration;

use rota_core::{ClusterVersion, Role, Verified, codec, fixtures};

use super::Chore;
use crate::kv::{self, LeaseId, Operation, Query, Reply};
use crate::request::{Command, Idle, Outcome};
use crate::workbench::Workbench;
use crate::{Item, Rejection, Service, Services, item_key};

const DAY: Duration = Duration::from_hours(24);
const MINUTE: Duration = Duration::from_mins(1);

fn grant(bench: &mut Workbench, id: u64, ttl: Duration) -> Outcome {
    bench.execute(codec::pack(&Operation::Grant { id: Some(LeaseId(id)), ttl }))
}

fn witness(bench: &mut Workbench, readings: &[(usize, Duration)]) {
    let words: Vec<_> = readings.iter().map(|&(n, passed)| bench.witness(n, passed)).collect();
    bench.block(&words);
}

/// `None` while the query waits.
fn remaining(bench: &mut Workbench, id: u64) -> Option<Result<Duration, kv::Error>> {
    let Outcome::Done(reply) = bench.query(codec::pack(&Query::Lease(LeaseId(id)))) else {
        return None;
    };
    Some(codec::unpack::<Result<_, _>>(&reply).unwrap().map(|reply| match reply {
        Reply::LeaseKeys(lease, _) => lease.remaining,
        other => panic!("{other:?}"),
    }))
}

/// It has a lease of a day, and its clock has taken one step of a minute.
fn lagging() -> Workbench {
    let mut bench = Workbench::at(ClusterVersion::V2, kv::SERVICE, Services::default());
    grant(&mut bench, 1, DAY);
    witness(&mut bench, &[(0, MINUTE), (1, MINUTE)]);
    bench
}

#[test]
fn a_grant_waits_until_a_lagging_clock_has_caught_up() {
    let mut bench = lagging();
    let sequence = bench.sequence;
    assert_eq!(grant(&mut bench, 2, MINUTE), Outcome::NotYet);
    // A liar says that no time has passed.
    witness(&mut bench, &[(0, Duration::ZERO), (1, 2 * MINUTE)]);
    assert_eq!(grant(&mut bench, 2, MINUTE), Outcome::NotYet);
    witness(&mut bench, &[(2, 2 * MINUTE)]);
    assert!(matches!(grant(&mut bench, 2, MINUTE), Outcome::Done(_)));
    assert_eq!(bench.sequence, sequence + 1);
    assert_eq!(remaining(&mut bench, 1), Some(Ok(DAY + Item::TICK - 3 * MINUTE)));
}

#[test]
fn a_reading_from_before_a_grant_does_not_count_against_it() {
    let mut bench = lagging();
    let stale = bench.witness(0, 5 * MINUTE);
    grant(&mut bench, 2, MINUTE);
    witness(&mut bench, &[1, 2, 3].map(|member| (member, Duration::ZERO)));
    grant(&mut bench, 2, MINUTE);
    bench.block(&[stale, bench.witness(3, DAY)]);
    assert_eq!(remaining(&mut bench, 2), Some(Ok(MINUTE)));
}

#[test]
fn one_members_readings_do_not_move_the_clock() {
    let mut bench = Workbench::at(ClusterVersion::V2, kv::SERVICE, Services::default());
    grant(&mut bench, 1, MINUTE);
    witness(&mut bench, &[(3, DAY), (3, 2 * DAY), (0, 2 * Item::TICK)]);
    assert_eq!(remaining(&mut bench, 1), Some(Ok(MINUTE - Item::TICK)));
}

#[test]
fn a_query_for_the_time_left_has_the_clock_roused() {
    let mut bench = lagging();
    assert_eq!(remaining(&mut bench, 1), None);
    let chores = bench.executor.take_awaited_clocks(bench.shop());
    bench.block(&chores.into_iter().map(Command::Chore).collect::<Vec<_>>());
    witness(&mut bench, &[0, 1, 2].map(|member| (member, MINUTE)));
    assert_eq!(remaining(&mut bench, 1), Some(Ok(DAY + Item::TICK - 2 * MINUTE)));
}

#[test]
fn a_lease_of_version_1_ends_on_time_after_the_raise() {
    let mut bench = Workbench::new(kv::SERVICE, Services::default());
    grant(&mut bench, 1, 3 * Item::TICK);
    bench.tick(&[0, 1]);
    let late_ticks = [0, 1].map(|member| bench.witness(member, Item::TICK));
    bench.block(&[Command::Raise(ClusterVersion::V2)]);
    bench.block(&late_ticks);
    (0..2).for_each(|_| _ = bench.tick(&[0, 1]));
    assert_eq!(remaining(&mut bench, 1), Some(Ok(Item::TICK)));
    bench.tick(&[0, 1]);
    assert_eq!(remaining(&mut bench, 1), Some(Err(kv::Error::NoLease)));
}

#[test]
fn nobody_can_rouse_a_clock_that_is_brisk() {
    let mut bench = Workbench::at(ClusterVersion::V2, kv::SERVICE, Services::default());
    grant(&mut bench, 1, DAY);
    let item = item_key(kv::SERVICE, "item");
    let round = bench.executor.clock(item, bench.shop()).unwrap().round;
    bench.block(&[Command::Chore(Chore::Rouse { item, round })]);
    assert!(matches!(grant(&mut bench, 2, MINUTE), Outcome::Done(_)));
}

#[test]
fn a_leader_that_holds_a_call_back_can_make_it_miss_the_clock_only_once() {
    let mut bench = lagging();
    let outcomes = [(); 3].map(|()| {
        let outcome = grant(&mut bench, 2, MINUTE);
        for passed in [Duration::ZERO, Duration::from_secs(8)] {
            witness(&mut bench, &[0, 1, 2].map(|member| (member, passed)));
        }
        outcome == Outcome::NotYet
    });
    assert_eq!(outcomes, [true, true, false]);
}

struct Alarm;

impl Service for Alarm {
    fn execute(&self, item: &mut Item, seconds: &[u8]) -> Result<Vec<u8>, Rejection> {
        item.wake_at(Some(Duration::from_secs(seconds[0].into())));
        Ok(vec![0; 100 << 10])
    }

    fn query(&self, item: &Item, _: &[u8]) -> Result<Vec<u8>, Rejection> {
        Ok(item.get("rang").unwrap_or_default().into())
    }

    fn wake(&self, item: &mut Item) -> Result<(), Rejection> {
        item.put("rang", "yes")
    }
}

#[test]
fn a_wake_that_had_to_wait_for_a_later_block_does_not_come_if_it_has_been_put_off() {
    for (seconds, rang) in [(1, "yes"), (99, "")] {
        let mut services = Services::default();
        services.add("alarm", Alarm);
        let mut bench = Workbench::at(ClusterVersion::V2, "alarm", services);
        bench.execute(vec![1]);
        let costly = bench.operation(vec![1]);
        let [first, second] = [0, 1].map(|member| bench.witness(member, Duration::from_secs(1)));
        bench.block(&[bench.bundle(9, 9, Role::Writer, &costly), first, second]);
        bench.execute(vec![seconds]);
        assert!(bench.run_slice());
        assert_eq!(bench.query(""), Outcome::Done(rang.into()));
    }
}

#[test]
fn an_idle_group_takes_one_checkpoint_on_the_word_of_enough_members() {
    let mut bench = Workbench::at(ClusterVersion::V2, kv::SERVICE, Services::default());
    let [first, second] = [0, 1].map(|member| {
        let idle = Idle { group: bench.group.id, checkpoint: Default::default() };
        let signed = Verified::sign(&fixtures::key(member), bench.genesis.cluster(), idle);
        Command::Idle(signed.into_signed())
    });
    let blocks = [[first.clone(), first.clone()], [first.clone(), second.clone()], [first, second]];
    let heights = blocks.map(|commands| {
        bench.block(&commands);
        bench.executor.last_checkpoint().0
    });
    assert_eq!(heights, [0, 2, 2]);
}
