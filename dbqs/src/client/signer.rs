//! Stamps and signs all the writes of one turn together, so that they share batch signatures.

use std::collections::BTreeMap;

use rota_core::{Author, Epoch, Stamp};

use super::phase::Phase;
use super::row_phase::RowPhase;
use crate::batch_signature::BatchSignatures;
use crate::record::Unsigned;
use crate::table::{self, Row};

/// The writes that wait for the next turn's signing, by the ids of their calls.
#[derive(Default)]
pub(super) struct Signer {
    pub objects: BTreeMap<u64, Unsigned>,
    pub rows: BTreeMap<u64, table::Unsigned>,
    /// The stamp of the last write to a row. One client's stamps rise, even if its clock is set
    /// back a little, so its later write wins over its earlier one.
    last_stamp: Stamp,
}

impl Signer {
    pub fn cancel(&mut self, id: u64) {
        self.objects.remove(&id);
        self.rows.remove(&id);
    }

    /// Signs every waiting write, and returns each call's id with the phase that sends its write.
    pub fn sign(
        &mut self,
        author: &Author,
        epoch: Epoch,
        date: Stamp,
        signatures: &mut BatchSignatures,
    ) -> Vec<(u64, Phase)> {
        let (object_calls, mut objects): (Vec<_>, Vec<_>) =
            std::mem::take(&mut self.objects).into_iter().unzip();
        // A counter is never less than the date. So an object that is written again after its
        // tombstone has been garbage collected still outranks every version that it once had.
        objects.iter_mut().for_each(|write| write.count.counter = write.count.counter.max(date.0));
        let objects = Unsigned::sign(author, objects, signatures)
            .into_iter()
            .map(|record| Phase::writing(record, None));

        let (row_calls, rows): (Vec<_>, Vec<_>) =
            std::mem::take(&mut self.rows).into_iter().unzip();
        let rows = rows.into_iter().map(|write| write.stamped(self.stamp(date))).collect();
        let rows = Row::sign(author, epoch, rows, signatures)
            .into_iter()
            .map(|row| Phase::Row(RowPhase::writing(row, None)));
        object_calls.into_iter().zip(objects).chain(row_calls.into_iter().zip(rows)).collect()
    }

    fn stamp(&mut self, date: Stamp) -> Stamp {
        let next = Stamp(self.last_stamp.0 + 1);
        // If the clock was far ahead and has been corrected, follow it back. Replicas refused the
        // stamps from that time, and would refuse their successors too.
        self.last_stamp = if next > date + table::MAX_AHEAD { date } else { next.max(date) };
        self.last_stamp
    }
}
