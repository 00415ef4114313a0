//! A faulty writer that lies about when it writes, and a reader that helps it.
//!
//! It signs for any epoch and with old stamps, also once its credential has expired or been revoked. It keeps
//! copies of what others have written, and submits them when they may have been deleted. Either of the two
//! sends these to any members, or to the liars alone.

use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};
use rota_core::{
    Author, CertificateBody, Digest, Disk, Epoch, Limits, Role, Time, VerifiedCertificate, fixtures,
};
use rota_dbqs::table::{Cell, Columns, Row};
use rota_dbqs::{Action, Count, Record, Request};
use rota_node::Message;

use super::aging::{Aging, COLUMN, Name};
use super::bytes;
use crate::{Host, Verdict, World};

pub(super) struct Backdater {
    pub host: Host,
    accomplice: Host,
    /// The second is good for the first epochs only.
    credentials: [VerifiedCertificate; 2],
    copies: Vec<Record>,
    next_trick: Time,
    pub tricks: usize,
}

impl Backdater {
    pub fn new(world: &mut World) -> Verdict<Self> {
        let (host, accomplice) = (world.add_client(Role::Writer)?, world.add_client(Role::Reader)?);
        let grant = fixtures::client(host, Role::Writer, Limits::default());
        let lasting = fixtures::certificate(&world.genesis, grant);
        let brief = CertificateBody { last_epoch: Some(Epoch(3)), ..lasting.body.clone() };
        let brief =
            VerifiedCertificate::sign(&fixtures::authority(), world.genesis.cluster(), brief);
        let (credentials, copies) = ([lasting, brief], Vec::new());
        Ok(Self { host, accomplice, credentials, copies, next_trick: Time::ZERO, tricks: 0 })
    }

    /// Returns when its next trick is due.
    pub fn act(&mut self, aging: &mut Aging, world: &mut World) -> Time {
        if world.now() >= self.next_trick {
            self.next_trick = world.now() + Duration::from_millis(world.rng.random_range(1..500));
            let trick = match world.rng.random_range(0..4) {
                0 => self.copy(world),
                1 => self.replay(world),
                _ => self.write(aging, world),
            };
            self.tricks += usize::from(trick.is_some());
        }
        self.next_trick
    }

    /// Takes what a read could have got.
    fn copy(&mut self, world: &mut World) -> Option<()> {
        let &node = world.nodes().collect::<Vec<_>>().choose(&mut world.rng)?;
        let disk = Disk::new(world.store(node));
        let items = rota_dbqs::stored_records(&disk).sample(&mut world.rng, 4);
        self.copies.extend(items);
        Some(())
    }

    fn replay(&self, world: &mut World) -> Option<()> {
        let item = self.copies.choose(&mut world.rng)?.clone();
        let members = choose_members(item.key(), world)?;
        self.submit(item, &members, world)
    }

    fn write(&self, aging: &mut Aging, world: &mut World) -> Option<()> {
        let (slot, name, value) = aging.target(&mut world.rng)?;
        let credential = self.credentials.choose(&mut world.rng)?;
        let author = Author {
            cluster: world.genesis.cluster(),
            key: fixtures::key(self.host),
            credential: (**credential).clone(),
        };
        let latest = world.latest()?.clone();
        // What a stamp between these two can do with a liar's help is among a writer's rights.
        let (now, long_ago) = (world.date(), world.date() - 4 * latest.settings().tombstone_grace);
        let (epoch, stamp) = match world.rng.random_range(0..10) {
            0..2 => (Epoch::FIRST, now),
            2 => (latest.epoch(), now),
            3..7 => (latest.epoch(), long_ago),
            _ => (latest.epoch().next(), long_ago),
        };
        let item = match name {
            Name::Object(name) => {
                Record::object(&author, name, Count { epoch, counter: stamp.0 }, Some(bytes(value)))
            }
            Name::Row(name) => {
                let columns = vec![(COLUMN.into(), Cell { stamp, value: Some(bytes(value)) })];
                Record::Row(Box::new(Row::signed(&author, epoch, name, Columns(columns))))
            }
        };
        let members = choose_members(item.key(), world)?;
        let may_take_it = |&member: &Host| {
            let config = world.node(member).and_then(|node| node.config());
            world.is_faulty(member)
                || config.is_none_or(|it| it.standing_of(author.key.public(), credential).is_ok())
        };
        aging.plant(slot, value, members.iter().any(may_take_it));
        self.submit(item, &members, world)
    }

    fn submit(&self, item: Record, members: &[Host], world: &mut World) -> Option<()> {
        let group = world.latest()?.group_for(item.key())?.id;
        let action = match item {
            Record::Row(row) if world.rng.random() => Action::Repair(row),
            item => Action::Write(item),
        };
        let message = rota_dbqs::Message::Requests(vec![Request { id: 0, group, action }]);
        let sender = if world.rng.random_bool(0.7) { self.accomplice } else { self.host };
        members.iter().for_each(|&to| world.forge(sender, to, Message::Dbqs(message.clone())));
        Some(())
    }
}

/// Of the group for `key`: the liars, the others, or any.
fn choose_members(key: Digest, world: &mut World) -> Option<Vec<Host>> {
    let group = world.latest()?.group_for(key)?;
    let mut members: Vec<_> = group.keys().filter_map(|key| world.host_of(key)).collect();
    match world.rng.random_range(0..3) {
        0 => members.retain(|&member| world.is_liar(member)),
        1 => members.retain(|&member| !world.is_faulty(member)),
        _ => members.retain(|_| world.rng.random()),
    }
    Some(members)
}
