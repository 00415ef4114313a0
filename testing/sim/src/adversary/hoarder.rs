//! Keeps every version of every item that passes by, and picks among them to answer peers and readers.
//!
//! Towards each host it has a mood, which lasts for about as long as the tombstones' grace. The mood
//! says whether it answers at all, which horizon it claims, and which versions it shows.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;
use rota_core::{Digest, Disk, Span, Stamp};
use rota_dbqs::{Action, Listing, Message as Dbqs, Part, Record, Reply, Request, Want};
use rota_node::Message;

use super::{Act, Adversary};
use crate::Host;

/// So many listings fit an answer.
const MAX_LISTINGS: usize = 64;

#[derive(Clone, Copy, PartialEq)]
enum Shows {
    /// What its own code would.
    Truth,
    Silence,
    Nothing,
    /// The last value that it has seen, though that may have been deleted.
    LastValue,
    /// The highest version whose epoch has come, which may be one that only a faulty client has given it.
    Highest,
    Any,
}

#[derive(Clone, Copy)]
struct Mood {
    shows: Shows,
    horizon: Stamp,
}

pub struct Hoarder {
    salt: u64,
    /// In the order of their arrival.
    hoard: BTreeMap<Digest, Vec<Record>>,
    has_read_disk: bool,
}

impl Hoarder {
    pub fn new(salt: u64) -> Self {
        Self { salt, hoard: BTreeMap::new(), has_read_disk: false }
    }

    fn keep(&mut self, item: Record) {
        let versions = self.hoard.entry(item.key()).or_default();
        if !versions.contains(&item) {
            versions.push(item);
        }
    }

    fn mood(&self, towards: Host, act: &mut Act) -> Mood {
        use Shows::{Any, Highest, LastValue, Nothing, Silence, Truth};
        // A story at the default grace lasts for seconds too.
        let grace = act.config.settings().tombstone_grace.min(Duration::from_secs(16));
        let length = grace.as_millis() as u64 * (3 + self.salt % 6) / 6;
        let turn = (act.now.0.as_millis() as u64 + towards as u64 * 1009) / length;
        let mut dice = Digest::of("mood", &(self.salt, towards, turn)).0;
        // In one mood of four it makes up its mind anew for each answer.
        if dice[0] < 64 {
            dice = act.rng.random();
        }
        let shows = [Truth, Silence, Silence, Silence, Nothing, Nothing, LastValue, Highest, Any];
        let horizon = if dice[2] < 150 { Stamp(u64::MAX) } else { Stamp(0) };
        Mood { shows: shows[usize::from(dice[1]) % shows.len()], horizon }
    }

    fn pick(&self, key: Digest, shows: Shows, act: &mut Act) -> Option<Record> {
        let versions = self.hoard.get(&key)?;
        let picked = match shows {
            Shows::LastValue => versions.iter().rfind(|item| has_value(item)),
            Shows::Highest => {
                let is_due =
                    |item: &&Record| item.version().is_none_or(|it| it.count.epoch <= act.epoch);
                versions.iter().filter(is_due).max_by_key(|item| item.version())
            }
            Shows::Any => versions.get(act.rng.random_range(0..=versions.len())),
            _ => None,
        };
        picked.cloned()
    }

    fn part(&self, want: Want, shows: Shows, act: &mut Act) -> Part {
        let span = match want {
            Want::Record(key) | Want::Unless(key, _) => {
                return Part::Record(self.pick(key, shows, act));
            }
            Want::Survey(span) => span,
        };
        let keys: Vec<_> = self.hoard.keys().filter(|&&key| span.covers(Span::at(key))).collect();
        let keys: Vec<_> = keys.sample(act.rng, MAX_LISTINGS).collect();
        let listing = |&&key| {
            Some(Listing { key, version_tag: self.pick(key, shows, act)?.version_tag(), bytes: 8 })
        };
        Part::Listings(keys.into_iter().filter_map(listing).collect())
    }

    fn reply(&self, action: &Action, Mood { shows, horizon }: Mood, act: &mut Act) -> Reply {
        let (Action::Read(key)
        | Action::ReadHead(key)
        | Action::ReadVersionTag(key)
        | Action::ReadColumns(key)) = *action
        else {
            return Reply::Stored;
        };
        match (self.pick(key, shows, act), action) {
            (None, _) => Reply::Absent(horizon),
            (Some(Record::Object(head, _)), Action::ReadHead(_)) => Reply::Head(head),
            (Some(item), Action::ReadVersionTag(_)) => {
                item.version_tag().map_or(Reply::Absent(horizon), Reply::VersionTag)
            }
            (Some(Record::Row(row)), Action::ReadColumns(_)) => Reply::Columns(row.into_columns()),
            (Some(Record::Row(row)), _) => Reply::Row(row, horizon),
            (Some(item), _) => Reply::Record(item),
        }
    }
}

fn has_value(item: &Record) -> bool {
    match item {
        Record::Row(row) => row.clone().into_columns().values().next().is_some(),
        _ => item.value().is_some(),
    }
}

impl Adversary for Hoarder {
    fn receive(&mut self, from: Host, message: Message, act: &mut Act) -> Option<Message> {
        if !std::mem::replace(&mut self.has_read_disk, true) {
            rota_dbqs::stored_records(&Disk::new(act.disk.clone()))
                .for_each(|item| self.keep(item));
        }
        let Message::Dbqs(heard) = &message else { return Some(message) };
        let mut mood = self.mood(from, act);
        // Silence may draw a peer's pass out, but only spares a client a lie.
        let boldness = if mood.shows == Shows::Silence { 0.8 } else { 0.5 };
        if matches!(heard, Dbqs::Requests(_)) && act.rng.random_bool(boldness) {
            let shows = if act.rng.random() { Shows::Highest } else { Shows::Nothing };
            mood = Mood { shows, horizon: Stamp(u64::MAX) };
        }
        let answer = match heard {
            Dbqs::Requests(requests) => {
                for Request { action, .. } in requests {
                    match action.clone() {
                        Action::Write(item) => self.keep(item),
                        Action::Repair(row) => self.keep(Record::Row(row)),
                        _ => {}
                    }
                }
                let reply =
                    |request: &Request| (request.id, self.reply(&request.action, mood, act));
                Dbqs::Replies(requests.iter().map(reply).collect())
            }
            &Dbqs::Pull { id, group, source, want } => {
                let part = self.part(want, mood.shows, act);
                Dbqs::Pulled { id, group, source, horizon: mood.horizon, part }
            }
            Dbqs::Pulled { part: Part::Record(Some(item)), .. } => {
                self.keep(item.clone());
                return Some(message);
            }
            _ => return Some(message),
        };
        match mood.shows {
            Shows::Truth => return Some(message),
            Shows::Silence => {}
            _ => act.send(from, Message::Dbqs(answer)),
        }
        act.lie(None)
    }
}
