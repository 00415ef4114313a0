//! Objects and rows that are left alone for long enough to grow old, and whose tombstones are collected.
//!
//! Each has one honest writer, and one call at a time. So what a read may return is known without a
//! search: the last acknowledged write, a later one that timed out, or one that the faulty writer has
//! planted. That is weaker than linearizability, which a write that never completed does not keep once it
//! is older than the grace.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;
use rota_core::{Consistency, Digest, Epoch, PublicKey, Refusal, Stamp};
use rota_dbqs::table::{self, RowName};
use rota_dbqs::{Call as Storage, Found, ObjectName};
use rota_node::{Answer, Call, Failure};

use super::copies::LastWrite;
use super::{Outcome, Traffic, bytes, keys_of, rows};
use crate::{Host, Verdict, World};

pub(super) const COLUMN: &str = "value";
const BUSY_ITEMS: usize = 20;
/// These shared objects get a new name for each write, so a replica that misses it has no trace of them.
const RENAMED: Range<usize> = 1..5;
/// They are written once, in some seeds, so that an arc's digest tree has more than one level.
const IDLE_ITEMS: usize = 90;

#[derive(Clone, Debug)]
pub(super) enum Name {
    Object(ObjectName),
    Row(RowName),
}

impl Name {
    fn key(&self) -> Digest {
        match self {
            Self::Object(name) => name.key(),
            Self::Row(name) => name.key(),
        }
    }
}

pub(super) fn value_of(bytes: bytes::Bytes) -> u64 {
    bytes[..].try_into().map_or(0, u64::from_be_bytes)
}

struct Slot {
    name: Name,
    /// `None` if only the faulty writer may write it.
    writer: Option<Host>,
    is_open_to_faulty_writer: bool,
    is_busy: bool,
    /// What a read may return. The first is the last acknowledged write.
    written: Vec<Option<u64>>,
    /// The faulty writer's values, and whether a read may return each.
    planted: BTreeMap<u64, bool>,
    /// Of the last write: the date before it began, and the date and epoch once it was seen to have ended.
    dates: (Stamp, Option<(Stamp, Epoch)>),
}

#[derive(Debug)]
pub(super) enum Intent {
    Write(usize, Option<u64>),
    Read(usize),
}

pub(super) struct Aging {
    slots: Vec<Slot>,
    /// Of any item.
    writers: BTreeSet<PublicKey>,
    next_value: u64,
    last_written: Option<usize>,

    /// As of the last inspection.
    date: Stamp,
}

impl Aging {
    pub fn new(clients: &[Host], faulty_writer: Host, world: &mut World) -> Verdict<Self> {
        let items = BUSY_ITEMS + if world.rng.random_bool(0.25) { IDLE_ITEMS } else { 0 };
        let slot = |number: usize| {
            let client = clients[number % clients.len()];
            let object = |writers: &[Host]| {
                let name = ObjectName::new(number.to_string(), keys_of(writers, world));
                name.map(Name::Object).map_err(|error| error.to_string())
            };
            let row = Name::Row(rows::name(Consistency::Strong, &number.to_string()));
            let (name, writer, is_open_to_faulty_writer) = match number {
                0 => (object(&[faulty_writer])?, None, true),
                1..9 => (object(&[client, faulty_writer])?, Some(client), true),
                9..15 => (row, Some(client), number < 11),
                _ => (object(&[client])?, Some(client), false),
            };
            let (written, planted) = (vec![None], BTreeMap::new());
            let dates = (Stamp(0), None);
            Ok(Slot {
                name,
                writer,
                is_open_to_faulty_writer,
                is_busy: false,
                written,
                planted,
                dates,
            })
        };
        let slots = (0..items).map(slot).collect::<Verdict<_>>()?;
        let mut aging = Self {
            slots,
            writers: keys_of(clients.iter().chain([&faulty_writer]), world),
            next_value: 0,
            last_written: None,

            date: world.date(),
        };
        for slot in BUSY_ITEMS..items {
            let (intent, writer) =
                (Intent::Write(slot, Some(aging.fresh())), clients[slot % clients.len()]);
            let outcome = world.call(writer, aging.call(&intent), Duration::from_secs(1))?;
            aging.record(intent, (0, 0), outcome)?;
        }
        Ok(aging)
    }

    fn fresh(&mut self) -> u64 {
        self.next_value += 1;
        self.next_value
    }

    fn rename(&mut self, number: usize) {
        let (fresh, slot) = (self.fresh(), &mut self.slots[number]);
        let Name::Object(old) = &slot.name else { return };
        let writers = self.writers.iter().copied().filter(|&key| old.has_writer(key));
        let new = ObjectName::new(format!("{number}.{fresh}"), writers.collect());
        slot.name = Name::Object(new.expect("it differs from a valid name in a number"));
        (slot.written, slot.planted) = (vec![None], BTreeMap::new());
    }

    /// An item that the faulty writer is a writer of, often a new one, and a new value for it.
    pub fn target(&mut self, rng: &mut ChaCha8Rng) -> Option<(usize, Name, u64)> {
        let open: Vec<_> =
            (0..BUSY_ITEMS).filter(|&slot| self.slots[slot].is_open_to_faulty_writer).collect();
        let slot = if rng.random() { rng.random_range(RENAMED) } else { *open.choose(rng)? };
        Some((slot, self.slots[slot].name.clone(), self.fresh()))
    }

    /// `may_be_read` is false if all who were sent the value knew that its credential was void.
    pub fn plant(&mut self, slot: usize, value: u64, may_be_read: bool) {
        self.slots[slot].planted.insert(value, may_be_read);
    }

    /// Holds the disks against each busy item whose last write is beyond doubt.
    pub fn inspect(&mut self, world: &World) -> Verdict {
        self.date = world.date();
        for (number, slot) in self.slots[..BUSY_ITEMS].iter_mut().enumerate() {
            let (earliest, ended) = &mut slot.dates;
            let is_clear = !slot.is_busy && !slot.is_open_to_faulty_writer && *earliest > Stamp(0);
            if let (true, &[value], Some(writer)) = (is_clear, &slot.written[..], slot.writer) {
                let epoch = world.latest().map(|config| config.epoch()).unwrap_or_default();
                let (latest, epoch) = *ended.get_or_insert((world.date_on(writer), epoch));
                let write =
                    LastWrite { key: slot.name.key(), value, earliest: *earliest, latest, epoch };
                let what = if value.is_some() { "write" } else { "delete" };
                let blame =
                    |fault| format!("item {number} has an acknowledged {what}, and {fault}");
                write.check(world).map_err(blame)?;
            }
        }
        Ok(())
    }

    fn record_read(&self, slot: usize, found: Option<bytes::Bytes>) -> Verdict {
        let Slot { written, planted, .. } = &self.slots[slot];
        let found = found.map(value_of);
        let fault = match (found.map(|value| planted.get(&value)), written[0]) {
            _ if written.contains(&found) => return Ok(()),
            (Some(Some(true)), _) => return Ok(()),
            (Some(Some(false)), _) => "a value that was signed with a void credential",
            (None, _) => "nothing, in place of an acknowledged write",
            (Some(None), None) => "a value that was deleted",
            (Some(None), Some(_)) => "a value that was overwritten",
        };
        Err(format!("a read of item {slot} finds {fault}: {found:?} after {written:?}"))
    }
}

impl Traffic for Aging {
    type Intent = Intent;

    /// A new write is often read at once, while some replicas may lack it.
    fn choose(&mut self, client: Host, rng: &mut ChaCha8Rng) -> Intent {
        let recent = self.last_written.take().filter(|_| rng.random_bool(0.4));
        let mut slot = recent.unwrap_or_else(|| {
            let among = if rng.random_bool(0.3) { RENAMED } else { 0..BUSY_ITEMS };
            rng.random_range(among)
        });
        while self.slots[slot].is_busy {
            slot = rng.random_range(0..BUSY_ITEMS);
        }
        self.slots[slot].is_busy = true;
        let is_own = self.slots[slot].writer == Some(client);
        let is_absent = self.slots[slot].written[0].is_none();
        let intent = match rng.random_range(0..10) {
            _ if recent.is_some() || !is_own => Intent::Read(slot),
            0..2 => Intent::Write(slot, Some(self.fresh())),
            2..5 if RENAMED.contains(&slot) => Intent::Write(slot, Some(self.fresh())),
            2..5 if !is_absent => Intent::Write(slot, None),
            _ => Intent::Read(slot),
        };
        if let Intent::Write(..) = intent {
            self.slots[slot].dates = (self.date, None);
            if RENAMED.contains(&slot) {
                self.rename(slot);
            }
        }
        intent
    }

    fn call(&self, intent: &Intent) -> Call {
        let (Intent::Write(slot, _) | Intent::Read(slot)) = *intent;
        Call::Dbqs(match (self.slots[slot].name.clone(), intent) {
            (Name::Object(name), Intent::Read(_)) => Storage::GetObject(name.clone()),
            (Name::Object(name), Intent::Write(_, value)) => {
                Storage::PutObject(name, value.map(bytes))
            }
            (Name::Row(name), Intent::Read(_)) => Storage::Row(table::Call::get(name)),
            (Name::Row(name), Intent::Write(_, None)) if slot.is_multiple_of(2) => {
                Storage::Row(table::Call::delete_row(name))
            }
            (Name::Row(name), Intent::Write(_, value)) => {
                let changes = [(COLUMN.into(), value.map(bytes))].into();
                Storage::Row(table::Call::put(name, changes).expect("the write is small"))
            }
        })
    }

    fn record(&mut self, intent: Intent, _: (i64, i64), outcome: Outcome) -> Verdict {
        let (Intent::Write(slot, _) | Intent::Read(slot)) = intent;
        self.slots[slot].is_busy = false;
        match (&intent, outcome) {
            (Intent::Read(_), Ok(Answer::Value(found))) => self.record_read(slot, found)?,
            (Intent::Read(_), Ok(Answer::Found(Found::Columns(columns)))) => {
                self.record_read(slot, columns.values().next().map(|(_, value)| value))?
            }
            (&Intent::Write(_, value), Ok(_)) => {
                self.slots[slot].written = vec![value];
                self.last_written = Some(slot).filter(|&slot| slot < BUSY_ITEMS);
            }
            (
                &Intent::Write(_, value),
                Err(Failure::TimedOut { .. } | Failure::Refused(Refusal::Clock)),
            ) => self.slots[slot].written.push(value),
            (Intent::Read(_), Err(Failure::TimedOut { .. })) => {}
            (_, other) => return Err(format!("{intent:?} ended with {other:?}")),
        }
        Ok(())
    }

    fn audit(&self) -> Vec<Intent> {
        (0..self.slots.len()).map(Intent::Read).collect()
    }
}
