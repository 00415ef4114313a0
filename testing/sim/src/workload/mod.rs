//! Clients that keep calling, and a record of what they saw.
//!
//! A `crowd` makes one kind of call. `objects`, `rows`, `aging`, `attested`, `keys`, `watcher`, `backups` and `services` each
//! choose calls and judge the results. `history` asks whether one order of events explains them, and `copies` whether the disks do. `vandal`
//! and `backdater` are faulty clients.

mod aging;
#[cfg(feature = "attested")]
pub mod attested;
mod backdater;
mod backups;
mod copies;
mod crowd;
pub mod history;
pub mod keys;
pub mod modes;
pub mod objects;
pub mod rows;
pub(crate) mod services;
mod vandal;
mod watcher;

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use rota_core::{Limits, PublicKey, Role, Time};

use self::aging::Aging;
use self::backdater::Backdater;
use self::backups::Backups;
use self::crowd::{Callers, Crowd, Outcome, TIMEOUT, Traffic};
use self::keys::KeyValues;
use self::objects::Objects;
use self::rows::Rows;
use self::vandal::Vandal;
use self::watcher::Watcher;
use crate::{Host, Verdict, World};

const CLIENTS: usize = 2;
const INSPECT_EVERY: Duration = Duration::from_millis(400);

#[derive(Default)]
pub struct Workload {
    objects: Option<Crowd<Objects>>,
    rows: Option<Crowd<Rows>>,
    aging: Option<Crowd<Aging>>,
    next_inspection: Time,
    keys: Option<Crowd<KeyValues>>,
    watcher: Option<Crowd<Watcher>>,
    /// Those that no faulty client knows of.
    others: Vec<Box<dyn Callers>>,
    vandal: Option<Vandal>,
    backdater: Option<Backdater>,
}

pub fn bytes(value: u64) -> Bytes {
    value.to_be_bytes().to_vec().into()
}

fn add_writers(world: &mut World) -> Verdict<Vec<Host>> {
    (0..CLIENTS).map(|_| world.add_client(Role::Writer)).collect()
}

fn keys_of<'a>(clients: impl IntoIterator<Item = &'a Host>, world: &World) -> BTreeSet<PublicKey> {
    clients.into_iter().map(|&client| world.member(client).key).collect()
}

impl Workload {
    /// Callers that fight over objects and keyspaces, and a watcher.
    pub fn new(world: &mut World, has_vandal: bool) -> Verdict<Self> {
        let vandal = has_vandal.then(|| Vandal::new(world)).transpose()?;
        let clients = add_writers(world)?;
        let writers = keys_of(clients.iter().chain(vandal.as_ref().map(|it| &it.host)), world);
        Ok(Self {
            objects: Some(Crowd::new("object calls", Objects::new(&writers)?, &clients.repeat(2))),
            keys: Some(Crowd::new("key-value calls", KeyValues::default(), &clients.repeat(2))),
            watcher: Some(Crowd::new("watches", Watcher::default(), &clients[..1])),
            vandal,
            ..Self::default()
        })
    }

    /// A few slow callers on objects and keyspaces, for a story that has to run many seeds.
    pub fn light(world: &mut World, admin: Host) -> Verdict<Self> {
        let (clients, pause) =
            ([world.add_client(Role::Writer)?, admin], Duration::from_millis(600));
        let objects =
            Crowd::new("object calls", Objects::new(&keys_of(&clients, world))?, &clients);
        let keys = Crowd::new("key-value calls", KeyValues::default(), &clients[..1]);
        let (objects, keys) = (objects.paced(pause, TIMEOUT), keys.paced(pause, TIMEOUT));
        Ok(Self { objects: Some(objects), keys: Some(keys), ..Self::default() })
    }

    /// Callers that leave objects and rows alone for long enough to grow old, and a faulty writer.
    pub fn aging(world: &mut World, admin: Host, grace: Duration) -> Verdict<Self> {
        let (backdater, clients) = (Backdater::new(world)?, add_writers(world)?);
        rows::policy(world, admin, &keys_of(clients.iter().chain([&backdater.host]), world))?;
        let traffic = Aging::new(&clients, backdater.host, world)?;
        // A write that takes longer may be denied before it completes.
        let crowd = Crowd::new("calls on aging items", traffic, &clients.repeat(2));
        let aging = Some(crowd.paced(grace / 16, grace / 4));
        Ok(Self { aging, backdater: Some(backdater), ..Self::default() })
    }

    /// Adds callers on tables, half of whom go through `proxies`. The vandal turns to the tables.
    pub fn add_tables(&mut self, world: &mut World, admin: Host, proxies: &[Host]) -> Verdict {
        let clients = [
            world.add_client(Role::Writer)?,
            world.add_client_via(Role::Writer, Limits::default(), proxies)?,
        ];
        let writers = clients.iter().chain(self.vandal.as_ref().map(|vandal| &vandal.host));
        rows::policy(world, admin, &keys_of(writers, world))?;
        self.rows = Some(Crowd::new("calls on rows", Rows::default(), &clients.repeat(3)));
        Ok(())
    }

    /// Adds an admin who takes snapshots and reads them.
    pub fn add_backups(&mut self, world: &World, admin: Host) {
        let crowd = Crowd::new("calls for backups", Backups::new(world.genesis.version), &[admin]);
        self.others.push(Box::new(crowd));
    }

    /// The client that keeps to no protocol, if there is one.
    pub fn faulty_client(&self) -> Option<Host> {
        let vandal = self.vandal.as_ref().map(|vandal| vandal.host);
        vandal.or(self.backdater.as_ref().map(|backdater| backdater.host))
    }

    pub fn counts(&mut self) -> Vec<(&'static str, usize)> {
        let tricks = self.vandal.iter().map(|it| it.tricks);
        let tricks = tricks.chain(self.backdater.iter().map(|it| it.tricks));
        let mut counts = vec![("faulty clients' tricks", tricks.sum())];
        counts.extend(self.watcher.iter().map(|it| ("watched events", it.traffic.events())));
        let frozen = self.objects.iter().map(|it| it.traffic.frozen);
        counts.extend(frozen.map(|frozen| ("writes held off by a co-writer", frozen)));
        counts.extend(self.crowds().map(|crowd| crowd.count()));
        counts
    }

    /// All but the watcher, whose calls have no end to wait for.
    fn crowds(&mut self) -> impl Iterator<Item = &mut dyn Callers> {
        fn erased(crowd: &mut Option<impl Callers + 'static>) -> Option<&mut dyn Callers> {
            crowd.as_mut().map(|crowd| crowd as _)
        }
        let Self { objects, rows, aging, keys, others, .. } = self;
        let known = [erased(objects), erased(rows), erased(aging), erased(keys)];
        known.into_iter().flatten().chain(others.iter_mut().map(|crowd| &mut **crowd as _))
    }

    fn collect(&mut self, world: &mut World) -> Verdict<bool> {
        self.watcher.as_mut().map(|watcher| watcher.collect(world)).transpose()?;
        self.crowds().try_fold(false, |is_busy, crowd| Ok(crowd.collect(world)? | is_busy))
    }

    /// Returns when the next is due.
    fn start_calls(&mut self, world: &mut World) -> Option<Time> {
        let mut pauses = Vec::new();
        if let (Some(vandal), Some(objects)) = (&mut self.vandal, &mut self.objects) {
            let rows = self.rows.as_mut().map(|rows| (&mut rows.traffic, rows.ticks));
            vandal.act((&mut objects.traffic, objects.ticks), rows, world);
            pauses.push(vandal.next_trick);
        }
        if let (Some(backdater), Some(aging)) = (&mut self.backdater, &mut self.aging) {
            pauses.push(backdater.act(&mut aging.traffic, world));
        }
        pauses.extend(self.watcher.as_mut().and_then(|watcher| watcher.start_calls(world)));
        pauses.extend(self.crowds().filter_map(|crowd| crowd.start_calls(world)));
        pauses.into_iter().min()
    }

    pub fn run_for(&mut self, world: &mut World, duration: Duration) -> Verdict {
        let end = world.now() + duration;
        while world.now() < end {
            self.collect(world)?;
            let until = self.start_calls(world).map_or(end, |next| next.min(end));
            let progress =
                |world: &World| (world.ended_calls(), world.latest().map(|it| it.epoch()));
            let before = progress(world);
            while world.step(until)? && progress(world) == before {}
            // A handover leaves a group at its weakest just as it settles.
            if let Some(aging) = &mut self.aging
                && (progress(world).1 != before.1 || world.now() >= self.next_inspection)
            {
                self.next_inspection = world.now() + INSPECT_EVERY;
                aging.traffic.inspect(world)?;
            }
        }
        Ok(())
    }

    /// Lets the reads and writes under way end.
    pub fn drain(&mut self, world: &mut World) -> Verdict {
        let end = world.now() + 2 * TIMEOUT;
        while self.collect(world)? {
            if !world.step(end)? {
                return Err("a call outlived its deadline".into());
            }
        }
        Ok(())
    }

    /// Reads everything back from a calm cluster, and judges the whole history.
    pub fn verify(&mut self, world: &mut World) -> Verdict {
        self.drain(world)?;
        self.crowds().try_for_each(|crowd| crowd.verify(world))?;
        if let Some(rows) = &self.rows {
            Rows::converge(world, &[rows.client(0), rows.client(1)])?;
        }
        let (Some(keys), Some(watcher)) = (&self.keys, &mut self.watcher) else { return Ok(()) };
        let (revision, contents) =
            keys.traffic.last_seen(watcher::KEYSPACE).ok_or("the audit saw nothing")?;
        let end = world.now() + Duration::from_mins(1);
        while watcher.traffic.revision() < revision && world.now() < end {
            let pause = watcher.start_calls(world);
            world.step(pause.unwrap_or(end))?;
            watcher.collect(world)?;
        }
        watcher.traffic.agrees_with(revision, &contents)
    }
}
