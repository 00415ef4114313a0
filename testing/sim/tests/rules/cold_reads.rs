//! \[S58\] A read that would wait for the device is parked while a job reads, and then runs again from the start.

use std::time::Duration;

use rota_core::{Consistency, Role};
use rota_dbqs::{Call as Storage, Chunk, table};
use rota_kv::{Keys, Query, Range, Reply};
use rota_node::{Answer, Call, Message};
use rota_sim::workload::{bytes, keys};
use rota_sim::{Host, World};

use crate::stage::{A_WHILE, Stage, row, steady};

/// Longer than several writes take, and shorter than a client waits before it asks again.
const SLOW: Duration = Duration::from_millis(120);

impl Stage {
    fn chill(&mut self, latency: Duration) {
        (0..4).for_each(|node| self.world.set_cold(node, 100, latency));
    }

    /// With 200 keys, an object, a row and a chunk, and nothing in its nodes' caches.
    fn restarted_with_data() -> Self {
        let mut stage = Self::with(4, steady());
        stage.policy(&[]);
        stage.fill(0..200);
        stage.put(1).unwrap();
        stage.put_column(stage.admin, Consistency::Strong, "a", 1).unwrap();
        stage.put_chunks(1..2);
        stage.wait();
        stage.restart(0..4);
        stage.calm_down();
        stage
    }

    /// Returns once a job reads for the call.
    fn park(&mut self, client: Host, call: Call) -> u64 {
        let before = self.world.counted(World::FETCHES);
        let id = self.world.begin(client, call, A_WHILE);
        self.until(|world| world.counted(World::FETCHES) >= before + 3);
        id
    }

    fn result_of(&mut self, client: Host, id: u64) -> Answer {
        self.world.run_for(A_WHILE).unwrap();
        self.world.take_result(client, id).unwrap().unwrap()
    }
}

fn entries(answer: Answer) -> usize {
    match keys::reply(answer).unwrap().0 {
        Ok(Reply::Page(page)) => page.entries.len(),
        other => panic!("{other:?}"),
    }
}

#[test]
fn writes_go_on_while_reads_of_each_kind_wait_for_the_device() {
    let mut stage = Stage::restarted_with_data();
    let reader = stage.world.add_client(Role::Reader).unwrap();
    stage.world.call(reader, Call::Status, A_WHILE).unwrap().unwrap();
    stage.increment().unwrap();
    stage.chill(SLOW);
    let is_the_value = |answer| matches!(answer, Answer::Value(it) if it == Some(bytes(1)));
    let key = Query::Range(Range::new(Keys::one(100u32.to_be_bytes())));
    let reads: [(Call, &dyn Fn(Answer) -> bool); 4] = [
        (keys::query(0, &key), &|answer| entries(answer) == 1),
        (Call::Dbqs(Storage::GetObject(stage.object())), &is_the_value),
        (
            Call::Dbqs(Storage::Row(table::Call::get(row(Consistency::Strong)))),
            &|answer| matches!(answer, Answer::Found(rota_dbqs::Found::Columns(it)) if it.0.len() == 1),
        ),
        (Call::Dbqs(Storage::GetChunk(Chunk::new(bytes(1)).key())), &is_the_value),
    ];
    for (call, is_right) in reads {
        stage.increment().unwrap();
        let before = stage.world.counted(World::FETCHES);
        let id = stage.world.begin(reader, call.clone(), A_WHILE);
        stage.until(|world| world.counted(World::FETCHES) > before);
        stage.increment().unwrap();
        assert!(stage.world.take_result(reader, id).is_none(), "{call:?} has not waited");
        assert!(is_right(stage.result_of(reader, id)), "{call:?}");
    }
}

#[test]
fn a_scan_of_cold_leaves_misses_no_key_and_takes_few_attempts() {
    let mut stage = Stage::restarted_with_data();
    stage.chill(Duration::ZERO);
    let is_ordered = |_: Host, _: Host, message: &Message| matches!(message, Message::Dbft(it) if matches!(it.body, rota_dbft::GroupMessage::Order(_)));
    let tap = stage.lose(|_, _, _| false);
    assert_eq!(stage.count_keys(), Ok(200));
    assert_eq!(tap.count(is_ordered), 0);
    // The keys lie in about 40 leaves, on each of three or four replicas.
    let fetches = stage.world.counted(World::FETCHES);
    assert!((3..=4 * 16).contains(&fetches), "{fetches}");
}

#[test]
fn a_parked_read_does_not_bring_back_a_value_that_has_been_overwritten() {
    let mut stage = Stage::restarted_with_data();
    let reader = stage.world.add_client(Role::Reader).unwrap();
    stage.chill(SLOW);
    let id = stage.park(reader, Call::Dbqs(Storage::GetObject(stage.object())));
    (0..4).for_each(|node| stage.world.set_cold(node, 0, Duration::ZERO));
    stage.put(2).unwrap();
    assert!(matches!(stage.result_of(reader, id), Answer::Value(it) if it == Some(bytes(2))));
}
