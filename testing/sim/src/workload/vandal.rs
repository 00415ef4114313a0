//! A client that holds a writer's credential, shares the others' objects and keyspaces, and keeps to
//! no protocol.

use std::time::Duration;

use rand::RngExt;
use rand::seq::IteratorRandom;
use rota_core::{Author, Epoch, Group, Role, Stamp, Time, Verified, codec, fixtures};
use rota_dbft::{Bundle, Command, GroupMessage, RequestId};
use rota_dbqs::table::{Cell, Columns, Row};
use rota_dbqs::{Count, Record};
use rota_kv::{self as kv, Operation, Txn};
use rota_node::Message;

use super::objects::Objects;
use super::rows::{self, COLUMNS, ROWS, Rows};
use super::{bytes, keys};
use crate::{Host, Verdict, World};

const MAX_PAUSE: Duration = Duration::from_millis(400);

pub(super) struct Vandal {
    pub host: Host,
    author: Author,
    pub next_trick: Time,
    pub tricks: usize,
}

impl Vandal {
    pub fn new(world: &mut World) -> Verdict<Self> {
        let host = world.add_client(Role::Writer)?;
        let author = fixtures::author(&world.genesis, host, Role::Writer);
        Ok(Self { host, author, next_trick: Time::ZERO, tricks: 0 })
    }

    /// Each comes with the present in its history.
    pub fn act(
        &mut self,
        (objects, tick): (&mut Objects, i64),
        rows: Option<(&mut Rows, i64)>,
        world: &mut World,
    ) {
        if world.now() >= self.next_trick {
            self.next_trick = world.now() + world.rng.random_range(Duration::ZERO..MAX_PAUSE);
            self.tricks += 1;
            if let Some((rows, tick)) = rows {
                self.split(rows, tick, world)
            } else if world.rng.random() {
                self.write(objects, tick, world)
            } else {
                self.order(world)
            };
        }
    }

    /// Two values under one count, each for some of the replicas only. The count may be old, the
    /// highest of the epoch, or of an epoch that has not come.
    fn write(&self, objects: &mut Objects, tick: i64, world: &mut World) -> Option<()> {
        let config = world.latest()?.clone();
        let count = match world.rng.random_range(0..8) {
            0 => Count { epoch: config.epoch(), counter: u64::MAX },
            1 => Count { epoch: Epoch(u64::MAX), counter: u64::MAX },
            2 => Count { epoch: config.epoch().next(), counter: 0 },
            _ => Count {
                epoch: Epoch(world.rng.random_range(0..=config.epoch().0)),
                counter: some_past_date(world).0,
            },
        };
        let object = world.rng.random_range(0..objects.len());
        for _ in 0..2 {
            let (name, value) = objects.lurk(object, tick);
            let group = config.group_for(name.key())?;
            let item = Record::object(&self.author, name, count, Some(bytes(value)));
            let request = rota_dbqs::Request {
                id: 0,
                group: group.id,
                action: rota_dbqs::Action::Write(item),
            };
            self.tell_some(
                &group,
                &Message::Dbqs(rota_dbqs::Message::Requests(vec![request])),
                world,
            );
        }
        Some(())
    }

    /// Two values for a column under one stamp, each for some of the replicas only. One from the far
    /// future, or with a bad signature, must never be read.
    fn split(&self, rows: &mut Rows, tick: i64, world: &mut World) -> Option<()> {
        let (row, column) = (world.rng.random_range(0..ROWS), world.rng.random_range(0..COLUMNS));
        let (config, trick) = (world.latest()?.clone(), world.rng.random_range(0..6));
        let stamp = match trick {
            0 => world.date() + Duration::from_hours(1),
            1 => some_past_date(world),
            _ => world.date(),
        };
        for _ in 0..2 {
            let value = if trick == 0 { u64::MAX } else { rows.lurk(row, column, tick) };
            let columns =
                Columns(vec![(column.to_string(), Cell { stamp, value: Some(bytes(value)) })]);
            let mut write =
                Box::new(Row::signed(&self.author, config.epoch(), rows::nth(row), columns));
            if trick == 2 {
                write.cells_mut().for_each(|cell| cell.value = Some(bytes(u64::MAX)));
            }
            let group = config.group_for(write.name().key())?;
            let action = match world.rng.random() {
                true => rota_dbqs::Action::Write(Record::Row(write)),
                false => rota_dbqs::Action::Repair(write),
            };
            let requests = vec![rota_dbqs::Request { id: 0, group: group.id, action }];
            self.tell_some(&group, &Message::Dbqs(rota_dbqs::Message::Requests(requests)), world);
        }
        Some(())
    }

    /// An increment under a sequence number that no item will reach, which must never run; or an
    /// empty transaction under any, which may.
    fn order(&self, world: &mut World) -> Option<()> {
        let name = rota_dbft::ItemName::new(kv::SERVICE, &keys::name(world.rng.random_range(0..2)));
        let group = world.latest()?.group_for(name.key())?;
        let (seen, operation) = match world.rng.random() {
            true => (u64::MAX, Operation::Increment { key: vec![0].into(), by: 1 }),
            false => (world.rng.random_range(0..40), Operation::Txn(Txn::new())),
        };
        let id = RequestId { session: [0; 12], number: u64::MAX - world.rng.random_range(0..4) };
        let action = rota_dbft::Action::Execute { seen, operation: codec::pack(&operation) };

        let requests = vec![rota_dbft::Request { id, name, action }];
        let Author { cluster, key, credential } = &self.author;
        let bundle =
            Bundle { group: group.id, credential: credential.clone(), serial: u64::MAX, requests };
        let mut signed = Verified::sign(key, *cluster, bundle).into_signed();
        // [S51] Now and then the signature is bad, though the connection is the vandal's own.
        signed.body.serial -= u64::from(self.tricks.is_multiple_of(4));
        let command = Command::Bundle(Box::new(signed));
        let body = GroupMessage::Order(codec::pack(&command));
        self.tell_some(&group, &Message::Dbft(rota_dbft::Message { group: group.id, body }), world);
        Some(())
    }

    fn tell_some(&self, group: &Group, message: &Message, world: &mut World) {
        let some = world.rng.random_range(1..group.members.len());
        for key in group.keys().sample(&mut world.rng, some) {
            world.host_of(key).inspect(|&to| world.forge(self.host, to, message.clone()));
        }
    }
}

/// During the run, or long before it.
fn some_past_date(world: &mut World) -> Stamp {
    let (date, start) = (world.date(), world.date() - world.now().0);
    let first = if world.rng.random_bool(0.7) { start.0 } else { 0 };
    Stamp(world.rng.random_range(first..=date.0))
}
