//! Turns the entries of a group's tree into the pieces that a backup is made of.

use std::time::Duration;

use bytes::Bytes;
use rota_core::{Digest, codec};
use serde::{Deserialize, Serialize};

use crate::executor::{MAX_ENTRIES, Meta};
use crate::service::{BackupFilter, Services};
use crate::state::Entry;
use crate::state::layout::{self, Part};

const PIECE_BYTES: usize = 1 << 20;

/// What a backup holds of an item besides its entries.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ItemHead {
    pub key: Digest,
    pub service: String,
    /// Of two copies from one cluster, the later has the higher sequence number.
    pub sequence: u64,
    pub(super) now: Duration,
    pub(super) wake: Option<Duration>,
}

impl ItemHead {
    /// The head of an item that has never been written. A restore of it empties the item.
    pub fn unwritten(key: Digest, service: &str) -> Self {
        Self { key, service: service.into(), sequence: 0, now: Duration::ZERO, wake: None }
    }
}

/// A run of one item's keys and values, in the order in which its tree has them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Entries(
    #[serde(deserialize_with = "codec::at_most::<MAX_ENTRIES, _, _>")] pub Vec<(Bytes, Bytes)>,
);

impl Entries {
    pub fn bytes(&self) -> usize {
        self.0.iter().map(|(key, value)| key.len() + value.len()).sum()
    }
}

/// What reading a snapshot yields: each item's head, and then its entries.
#[derive(Debug)]
pub enum Piece {
    Item(ItemHead),
    /// Entries of the last item.
    Entries(Entries),
    /// An item that is left out, since its restore has not been finished.
    HalfRestored,
    /// A part of the tree is intact and cannot be decoded, so a backup would have a hole.
    Undecodable,
}

/// Turns a tree's entries, in order, into pieces.
pub(crate) struct Sorter {
    services: Services,
    /// The current item's key and service.
    item: Option<(Digest, String)>,
    /// Whether the current item goes into the backup at all.
    is_item_kept: bool,
    /// The current item's filter. An item whose service is unknown here has none, and is kept whole.
    filter: Option<BackupFilter>,
    pieces: Vec<Piece>,
    /// The size of the last piece.
    bytes: usize,
}

impl Sorter {
    pub fn new(services: &Services) -> Self {
        let services = services.clone();
        Self {
            services,
            item: None,
            is_item_kept: false,
            filter: None,
            pieces: Vec::new(),
            bytes: 0,
        }
    }

    /// Whether the entries so far have ended within `item`, and that is an item of `service`.
    pub fn is_within(&self, item: Digest, service: &str) -> bool {
        self.item.as_ref().is_some_and(|current| current.0 == item && current.1 == service)
    }

    pub fn push(&mut self, (key, value): Entry) {
        let Some((item, part, rest)) = layout::split(&key) else { return };
        if part == Part::Meta as u8 {
            let Ok(meta) = codec::unpack::<Meta>(&value) else { return self.push_undecodable() };
            self.is_item_kept = !meta.is_half_restored();
            self.filter = self.services.backup_filter(&meta.service);
            self.item = Some((item, meta.service.clone()));
            let Meta { service, sequence, now, wake, .. } = meta;
            let head = Piece::Item(ItemHead { key: item, service, sequence, now, wake });
            return self.pieces.push(if self.is_item_kept { head } else { Piece::HalfRestored });
        }
        let is_kept = part == Part::Data as u8
            && self.is_item_kept
            && self.filter.as_mut().is_none_or(|keeps| keeps(rest, &value));
        if !is_kept {
            return;
        }
        let service = self.item.as_ref().and_then(|(_, service)| self.services.find(service));
        let changed = service.and_then(|service| service.entry_in_backup(rest, &value));
        let entry = changed.unwrap_or_else(|| (key.slice_ref(rest), value));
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
        self.is_item_kept = false;
        self.pieces.push(Piece::Undecodable);
    }

    /// Takes all pieces but the last, which may still grow.
    pub fn take_full(&mut self) -> Vec<Piece> {
        self.pieces.drain(..self.pieces.len().saturating_sub(1)).collect()
    }

    pub fn take_all(&mut self) -> Vec<Piece> {
        std::mem::take(&mut self.pieces)
    }
}
