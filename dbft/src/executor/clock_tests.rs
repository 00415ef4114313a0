//! The clock of version 2, and chores.

use std::time::Duration;

use rota_core::{ClusterVersion, Role, Verified, codec, fixtures};

use crate::request::{Chore, Command, Idle, Outcome, item_key};
use crate::service::{Rejection, Service, State};
use crate::workbench::Workbench;

const DAY: Duration = Duration::from_hours(24);
const MINUTE: Duration = Duration::from_mins(1);

/// Grants leases, and says how long each has left.
struct Leases;

impl Service for Leases {
    fn execute(&self, state: &mut State, grant: &[u8]) -> Result<Vec<u8>, Rejection> {
        let (id, ttl): (u8, Duration) = codec::unpack(grant)?;
        state.put([id], codec::pack(&(state.now() + State::TICK + ttl, ttl)))?;
        self.wake(state).map(|()| Vec::new())
    }

    fn query(&self, state: &State, id: &[u8]) -> Result<Vec<u8>, Rejection> {
        let term = state.get(id).ok_or(Rejection::new("ended"))?;
        let (deadline, ttl): (Duration, Duration) = codec::unpack(&term)?;
        Ok(codec::pack(&ttl.min(deadline - state.now())).into())
    }

    fn wake(&self, state: &mut State) -> Result<(), Rejection> {
        let mut deadlines = Vec::new();
        for (id, term) in state.prefix(b"").collect::<Vec<_>>() {
            match codec::unpack::<(Duration, Duration)>(&term)? {
                (deadline, _) if deadline > state.last_step() => deadlines.push(deadline),
                _ => state.delete(id)?,
            }
        }
        state.wake_at(deadlines.into_iter().min());
        Ok(())
    }
}

fn grant(bench: &mut Workbench, id: u8, ttl: Duration) -> Outcome {
    bench.execute(codec::pack(&(id, ttl)))
}

/// `None` while the query waits.
fn remaining(bench: &mut Workbench, id: u8) -> Option<Result<Duration, String>> {
    match bench.query(vec![id]) {
        Outcome::Done(reply) => Some(Ok(codec::unpack(&reply).unwrap())),
        Outcome::Rejected(reason) => Some(Err(reason)),
        _ => None,
    }
}

fn witness(bench: &mut Workbench, readings: &[(usize, Duration)]) {
    let words: Vec<_> = readings.iter().map(|&(n, passed)| bench.witness(n, passed)).collect();
    bench.block(&words);
}

/// It has a lease of a day, and its clock has taken one step of a minute.
fn lagging() -> Workbench {
    let mut bench = Workbench::of(ClusterVersion::V2, "leases", Leases);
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
    assert_eq!(remaining(&mut bench, 1), Some(Ok(DAY + State::TICK - 3 * MINUTE)));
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
    let mut bench = Workbench::of(ClusterVersion::V2, "leases", Leases);
    grant(&mut bench, 1, MINUTE);
    witness(&mut bench, &[(3, DAY), (3, 2 * DAY), (0, 2 * State::TICK)]);
    assert_eq!(remaining(&mut bench, 1), Some(Ok(MINUTE - State::TICK)));
}

#[test]
fn a_query_for_the_time_left_has_the_clock_roused() {
    let mut bench = lagging();
    assert_eq!(remaining(&mut bench, 1), None);
    let chores = bench.executor.take_awaited_clocks(bench.context());
    bench.block(&chores.into_iter().map(Command::Chore).collect::<Vec<_>>());
    witness(&mut bench, &[0, 1, 2].map(|member| (member, MINUTE)));
    assert_eq!(remaining(&mut bench, 1), Some(Ok(DAY + State::TICK - 2 * MINUTE)));
}

#[test]
fn a_lease_of_version_1_ends_on_time_after_the_raise() {
    let mut bench = Workbench::of(ClusterVersion::V1, "leases", Leases);
    grant(&mut bench, 1, 3 * State::TICK);
    bench.tick(&[0, 1]);
    let late_ticks = [0, 1].map(|member| bench.witness(member, State::TICK));
    bench.block(&[Command::Raise(ClusterVersion::V2)]);
    bench.block(&late_ticks);
    (0..2).for_each(|_| _ = bench.tick(&[0, 1]));
    assert_eq!(remaining(&mut bench, 1), Some(Ok(State::TICK)));
    bench.tick(&[0, 1]);
    assert_eq!(remaining(&mut bench, 1), Some(Err("ended".into())));
}

#[test]
fn nobody_can_rouse_a_clock_that_is_brisk() {
    let mut bench = Workbench::of(ClusterVersion::V2, "leases", Leases);
    grant(&mut bench, 1, DAY);
    let item = item_key("leases", "item");
    let round = bench.executor.clock(item, bench.context()).unwrap().round;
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
    fn execute(&self, state: &mut State, seconds: &[u8]) -> Result<Vec<u8>, Rejection> {
        state.wake_at(Some(Duration::from_secs(seconds[0].into())));
        Ok(vec![0; 100 << 10])
    }

    fn query(&self, state: &State, _: &[u8]) -> Result<Vec<u8>, Rejection> {
        Ok(state.get("rang").unwrap_or_default().into())
    }

    fn wake(&self, state: &mut State) -> Result<(), Rejection> {
        state.put("rang", "yes")
    }
}

#[test]
fn a_wake_that_had_to_wait_for_a_later_block_does_not_come_if_it_has_been_put_off() {
    for (seconds, rang) in [(1, "yes"), (99, "")] {
        let mut bench = Workbench::of(ClusterVersion::V2, "alarm", Alarm);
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
    let mut bench = Workbench::of(ClusterVersion::V2, "leases", Leases);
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
