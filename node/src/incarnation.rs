//! The store's label: its incarnation, and which binaries may open it. Every release reads this
//! before anything else.
//!
//! \[S8\] An *incarnation* is a random value that is made with a data directory, and a member is a
//! key together with an incarnation. The value lives in the store, and so dies with the data that
//! it vouches for. A node that has lost its disk (amnesia) therefore cannot vote again as its
//! former self, and rejoins as a newcomer.

use std::sync::Arc;

use rota_core::codec::{self, DecodeError};
use rota_core::{ClusterVersion, Disk, Epoch, Incarnation, Store, StoreError, Table, Versioned};

const INCARNATION: &[u8] = b"incarnation";

/// What a store says about itself.
///
/// | format | fields |
/// | --- | --- |
/// | 1 | `incarnation` |
/// | 2 | `incarnation`, `version`, `since` |
///
/// Release 1 knows only the first. Given the second, it stops and leaves the store as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StoreLabel {
    incarnation: Incarnation,
    /// What a binary has to support to open the store.
    version: ClusterVersion,
    /// The node's epoch when it wrote `version`.
    since: Epoch,
}

impl Versioned for StoreLabel {
    fn encode(&self) -> (u8, Vec<u8>) {
        match *self {
            Self { incarnation, version: ClusterVersion::V1, .. } => {
                (1, codec::encode(&incarnation))
            }
            Self { incarnation, version, since } => {
                (2, codec::encode(&(incarnation, version, since)))
            }
        }
    }

    fn decode(format: u8, body: &[u8]) -> Result<Self, DecodeError> {
        match format {
            1 => codec::decode(body).map(Self::new),
            2 => codec::decode(body).map(|(incarnation, version, since)| Self {
                incarnation,
                version,
                since,
            }),
            _ => Err(DecodeError::UnknownFormat(format)),
        }
    }
}

impl StoreLabel {
    fn new(incarnation: Incarnation) -> Self {
        Self { incarnation, version: ClusterVersion::V1, since: Epoch::GENESIS }
    }

    /// Reads the label. If the store needs a later version than `max_version`, the disk is failed,
    /// which stops the node before it can downgrade anything.
    pub fn open(incarnation: Incarnation, max_version: ClusterVersion, disk: &Disk) -> Self {
        let label = disk.get_versioned(Table::Meta, INCARNATION).unwrap_or(Self::new(incarnation));
        if label.version > max_version {
            disk.report_newer(format!("it is at version {}", label.version));
        }
        label
    }

    /// \[S32\] Shuts older binaries out, in the same write as the Config or the vote that needs `version`.
    ///
    /// A seat that voted for a raise and then went back would skip the raise, and sign a second Config for
    /// the next epoch. If the epoch ends without the raise, its log is erased and the seat is free again.
    pub fn follow(&mut self, version: ClusterVersion, epoch: Epoch, disk: &mut Disk) {
        if version > self.version || version < self.version && epoch > self.since {
            (self.version, self.since) = (version, epoch);
            disk.put_versioned(Table::Meta, INCARNATION, self);
        }
    }
}

/// Returns the store's incarnation. A new store is first given `fresh`, durably.
pub fn incarnate(store: &Arc<dyn Store>, fresh: Incarnation) -> Result<Incarnation, StoreError> {
    let mut disk = Disk::new(store.clone());
    let label = disk.get_versioned(Table::Meta, INCARNATION).unwrap_or_else(|| {
        disk.put_versioned(Table::Meta, INCARNATION, &StoreLabel::new(fresh));
        // Secrets outlive the rest of a store, and one of them may be why that was given up.
        disk.drop_damaged(Table::Secrets);
        StoreLabel::new(fresh)
    });
    disk.start_sync().map_or(Ok(()), |batch| store.commit(&batch))?;
    disk.failure().cloned().map_or(Ok(label.incarnation), Err)
}
