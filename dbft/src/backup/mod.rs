//! Items as a backup holds them: the service's data and the item's clock, without its memory of calls
//! or its bills.
//!
//! A quorum names a [`Snapshot`] of its group, and a [`Walk`] reads that, with each node checked
//! against its parent. `download` gets the nodes from the members. A [`Restoration`] makes the calls
//! that put an item back.

mod download;
mod restoration;
mod walk;

use std::time::Duration;

use bytes::Bytes;
pub use download::Downloads;
pub use restoration::Restoration;
use rota_core::{Digest, Group, codec};
use serde::{Deserialize, Serialize};
pub use walk::Walk;

use crate::executor::Meta;
use crate::kv;
use crate::state::Entry;
use crate::state::layout::{self, Part};

/// In one piece, and in one step of a restore.
pub(crate) const MAX_ENTRIES: usize = 4096;
const PIECE_BYTES: usize = 1 << 20;

/// A group's state after one block. Its members keep it for as long as it is being read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Snapshot {
    pub group: Group,
    /// `None` if there are no items.
    pub root: Option<Digest>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ItemHead {
    pub key: Digest,
    pub service: String,
    /// Of two copies from one cluster, the later has the higher.
    pub sequence: u64,
    now: Duration,
    wake: Option<Duration>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Entries(
    #[serde(deserialize_with = "codec::at_most::<MAX_ENTRIES, _, _>")] pub Vec<(Bytes, Bytes)>,
);

impl Entries {
    pub fn bytes(&self) -> usize {
        self.0.iter().map(|(key, value)| key.len() + value.len()).sum()
    }
}

#[derive(Debug)]
pub enum Piece {
    Item(ItemHead),
    /// Of the last item.
    Entries(Entries),
    /// An item that is left out, since its restore has not been finished.
    HalfRestored,
    /// A part of the tree is intact and cannot be decoded, so a backup would have a hole.
    Undecodable,
}

/// Turns a tree's entries, in order, into pieces.
#[derive(Default)]
pub(crate) struct Sorter {
    /// Of the current item, unless that is left out.
    service: Option<String>,
    filter: kv::BackupFilter,
    pieces: Vec<Piece>,
    bytes: usize,
}

impl Sorter {
    pub fn push(&mut self, (key, value): Entry) {
        let Some((item, part, rest)) = layout::split(&key) else { return };
        if part == Part::Meta as u8 {
            let Ok(meta) = codec::unpack::<Meta>(&value) else { return self.push_undecodable() };
            self.service = (!meta.is_half_restored()).then(|| meta.service.clone());
            self.filter = kv::BackupFilter::default();
            let Meta { service, sequence, now, wake, .. } = meta;
            let head = Piece::Item(ItemHead { key: item, service, sequence, now, wake });
            return self.pieces.push(if self.service.is_some() {
                head
            } else {
                Piece::HalfRestored
            });
        }
        let is_wanted =
            |service: &String| service != kv::SERVICE || self.filter.keeps(rest, &value);
        if part != Part::Data as u8 || !self.service.as_ref().is_some_and(is_wanted) {
            return;
        }
        let entry = (key.slice_ref(rest), value);
        let bytes = entry.0.len() + entry.1.len();
        self.bytes += bytes;
        match self.pieces.last_mut() {
            Some(Piece::Entries(Entries(entries)))
                if entries.len() < MAX_ENTRIES && self.bytes <= PIECE_BYTES =>
            {
                entries.push(entry)
            }
            _ => {
                self.bytes = bytes;
                self.pieces.push(Piece::Entries(Entries(vec![entry])));
            }
        }
    }

    pub fn push_undecodable(&mut self) {
        self.service = None;
        self.pieces.push(Piece::Undecodable);
    }

    /// All but the last, which may still grow.
    pub fn take_full(&mut self) -> Vec<Piece> {
        self.pieces.drain(..self.pieces.len().saturating_sub(1)).collect()
    }

    pub fn take_all(&mut self) -> Vec<Piece> {
        std::mem::take(&mut self.pieces)
    }
}
