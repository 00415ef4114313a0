//! Long work and slow requests, in a whole cluster.

use std::time::Duration;

use rota_core::{Disk, Table};
use rota_dbft::GroupMessage;
use rota_kv::{Changes, Cursor, Delete, Keys, Operation, Put, Query, Reply, Txn};
use rota_node::{Failure, Message};
use rota_sim::workload::keys;

use crate::stage::{A_WHILE, Stage, steady};

impl Stage {
    fn run(&mut self, txn: Txn) -> Result<u64, Failure> {
        self.kv(keys::execute(0, &Operation::Txn(txn))).map(|reply| match reply {
            Reply::Txn(result) => result.revision,
            other => panic!("{other:?}"),
        })
    }

    fn put_many(&mut self, hundreds: u8, value_bytes: usize) {
        for hundred in 0..hundreds {
            let put = |txn: Txn, n| txn.then(Put::new([hundred, n], vec![n; value_bytes]));
            self.run((0..100).fold(Txn::new(), put)).unwrap();
        }
    }

    fn stored_bytes(&self, host: rota_sim::Host) -> usize {
        let store = self.world.store(host);
        let tables = [Table::Nodes, Table::Blocks].map(|table| {
            let keys = Disk::new(store.clone()).keys(table, b"").into_iter();
            keys.map(|key| store.get(table, &key).unwrap().map_or(0, |it| it.len())).sum::<usize>()
        });
        tables.into_iter().sum()
    }
}

#[test]
fn a_large_delete_is_whole_and_reaches_a_watch_through_a_restart_and_a_handover() {
    let mut stage = Stage::with(4, steady());
    stage.put_many(20, 1);
    let revision = stage.run(Txn::new().then(Delete::new(Keys::prefix("")))).unwrap();
    stage.restart(0..4);
    assert_eq!(stage.count_keys(), Ok(0));
    stage.replace(stage.replicas()[0]);

    let (mut from, mut deleted) = (Cursor { revision, index: 0 }, 0);
    while from.revision == revision {
        let query = Changes { keys: Keys::prefix(""), from, through: 0, is_resumed: true };
        let Ok(Reply::Changes { events, next }) = stage.kv(keys::query(0, &Query::Changes(query)))
        else {
            panic!()
        };
        (from, deleted) = (next, deleted + events.len());
    }
    assert_eq!(deleted, 2000);
}

#[test]
fn the_space_of_what_was_deleted_and_compacted_returns_with_no_further_write() {
    let mut stage = Stage::with(4, steady());
    stage.put_many(100, 200);
    stage.run(Txn::new().then(Delete::new(Keys::prefix("")))).unwrap();
    let revision = stage.run(Txn::new().then(Put::new("last", ""))).unwrap();
    let full = stage.stored_bytes(0);
    stage.kv(keys::execute(0, &Operation::Compact { revision })).unwrap();
    stage.world.run_for(3 * A_WHILE).unwrap();
    assert!(stage.stored_bytes(0) < full / 8, "{} of {full}", stage.stored_bytes(0));
}

#[test]
fn so_does_the_space_of_a_few_large_values() {
    let mut stage = Stage::with(4, steady());
    for key in 0..24 {
        stage.run(Txn::new().then(Put::new([key], vec![key; 1_000_000]))).unwrap();
    }
    stage.run(Txn::new().then(Delete::new(Keys::prefix("")))).unwrap();
    let revision = stage.run(Txn::new().then(Put::new("last", ""))).unwrap();
    stage.world.run_for(3 * A_WHILE).unwrap();
    let full = stage.stored_bytes(0);
    stage.kv(keys::execute(0, &Operation::Compact { revision })).unwrap();
    stage.world.run_for(3 * A_WHILE).unwrap();
    assert!(stage.stored_bytes(0) < full / 2, "{} of {full}", stage.stored_bytes(0));
}

#[test]
fn a_slow_request_is_waited_for_and_not_sent_again() {
    let mut stage = Stage::with(4, steady());
    stage.increment().unwrap();
    let is_consensus = |message: &Message| matches!(message, Message::Dbft(it) if matches!(it.body, GroupMessage::Consensus { .. }));
    let (tap, admin) = (stage.lose(move |_, _, message| is_consensus(message)), stage.admin);
    let increment = keys::execute(0, &Operation::Increment { key: "n".into(), by: 1 });
    stage.world.begin(admin, increment, 3 * A_WHILE);
    stage.world.run_for(Duration::from_secs(5)).unwrap();
    let is_order = |message: &Message| matches!(message, Message::Dbft(it) if matches!(it.body, GroupMessage::Order(_)));
    assert_eq!(tap.count(|from, _, message| from == admin && is_order(message)), 4);

    // Replicas that have lost it say no more, and are sent it again.
    stage.restart(0..4);
    stage.world.heal();
    stage.wait();
    assert_eq!(stage.increment(), Ok(Reply::Number(3)));
}
