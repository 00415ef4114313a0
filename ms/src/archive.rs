//! \[S7\] The stored copy of a node's Config, from which a restart carries on.
//!
//! Each entry of the body's tries is a record of its own, so an epoch writes only what it changes.
//! One more record holds the header and the rest of the body.

use rota_core::trie::{Key, Trie, Value};
use rota_core::{
    Affairs, Body, Config, Disk, Epoch, Labels, ServiceSignature, SignedHeader, Table, codec,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const CURRENT: &[u8] = b"config";
const MEMBERS: &[u8] = b"config/members/";
const REVOKED: &[u8] = b"config/revoked/";
const REMOVED: &[u8] = b"config/removed/";
const TABLES: &[u8] = b"config/tables/";
const LABELS: &[u8] = b"config/labels/";
const JOINERS: &[u8] = b"config/joiners/";

/// The record under `CURRENT`.
#[derive(Serialize, Deserialize)]
enum Current {
    Config(Box<(SignedHeader, Affairs)>),
    Absent(Epoch),
}

/// What a node knew of the latest epoch when it stopped.
pub(crate) enum Known {
    Config(Box<Config>, ServiceSignature),
    /// The node has been removed: all it knows is that this epoch's Config does not list it.
    Absent(Epoch),
}

/// Reads the stored Config back. `None` if there is none, or if the records do not hash to the
/// header, which is reported as damage.
pub(crate) fn load(disk: &Disk) -> Option<Known> {
    let (SignedHeader { header, signature }, affairs) = match disk.get(Table::Meta, CURRENT)? {
        Current::Config(current) => *current,
        Current::Absent(epoch) => return Some(Known::Absent(epoch)),
    };
    let body = Body {
        ring: read(MEMBERS, disk).into(),
        revoked: read(REVOKED, disk),
        removed: read(REMOVED, disk),
        tables: read(TABLES, disk),
        ..Body::default()
    };
    let labels = Labels { members: read(LABELS, disk), joiners: read(JOINERS, disk) };
    let config = Config::new(header, body.with_affairs(affairs).with_labels(labels));
    if config.is_none() {
        disk.report_damage("the Config does not match its header".into());
    }
    Some(Known::Config(Box::new(config?), signature))
}

/// Writes the difference between `old`, the body that was stored last, and `new`. Without a `new`
/// Config, it records that the node is absent from `epoch`'s.
pub(crate) fn store(
    old: Option<&Body>,
    epoch: Epoch,
    new: Option<(SignedHeader, &Body)>,
    disk: &mut Disk,
) {
    let empty = Body::default();
    let (was, is) = (old.unwrap_or(&empty), new.as_ref().map_or(&empty, |(_, body)| body));
    write(MEMBERS, was.ring.by_position(), is.ring.by_position(), disk);
    write(REVOKED, &was.revoked, &is.revoked, disk);
    write(REMOVED, &was.removed, &is.removed, disk);
    write(TABLES, &was.tables, &is.tables, disk);
    write(LABELS, was.ring.labels(), is.ring.labels(), disk);
    write(JOINERS, &was.joiner_domains, &is.joiner_domains, disk);
    let current = match new {
        Some((signed, body)) => Current::Config(Box::new((signed, body.affairs()))),
        None => Current::Absent(epoch),
    };
    disk.put(Table::Meta, CURRENT, &current);
}

fn read<K: Key + DeserializeOwned, V: Value + DeserializeOwned>(
    prefix: &[u8],
    disk: &Disk,
) -> Trie<K, V> {
    let last = [prefix, &[u8::MAX; 64]].concat();
    disk.scan(Table::Meta, prefix..=&last, usize::MAX).into_iter().map(|(_, entry)| entry).collect()
}

fn write<K: Key, V: Value>(prefix: &[u8], old: &Trie<K, V>, new: &Trie<K, V>, disk: &mut Disk) {
    for (key, value) in new.edits_since(old) {
        let name = [prefix, &codec::encode(&key)].concat();
        match value {
            Some(value) => disk.put(Table::Meta, &name, &(key, value)),
            None => disk.delete(Table::Meta, &name),
        }
    }
}
