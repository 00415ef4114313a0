//! Stamps and signs the writes of one turn together.

use std::collections::BTreeMap;

use rota_core::{Author, Epoch, Stamp};

use super::phase::Phase;
use crate::record::{BatchSignatures, Unsigned};
use crate::table::{self, Row};

/// The writes that wait, by call.
#[derive(Default)]
pub(super) struct Signer {
    pub objects: BTreeMap<u64, Unsigned>,
    pub rows: BTreeMap<u64, table::Unsigned>,
    /// One client's stamps rise, even if its clock is set back a little.
    last_stamp: Stamp,
}

impl Signer {
    pub fn cancel(&mut self, id: u64) {
        self.objects.remove(&id);
        self.rows.remove(&id);
    }

    /// Returns each call's next phase.
    pub fn sign(
        &mut self,
        author: &Author,
        (epoch, date): (Epoch, Stamp),
        batch_signatures: &mut BatchSignatures,
    ) -> Vec<(u64, Phase)> {
        let (object_calls, mut objects): (Vec<_>, Vec<_>) =
            std::mem::take(&mut self.objects).into_iter().unzip();
        objects.iter_mut().for_each(|write| write.count.counter = write.count.counter.max(date.0));
        let objects = Unsigned::sign(author, objects, batch_signatures)
            .into_iter()
            .map(|record| Phase::writing(record, None));

        let (row_calls, rows): (Vec<_>, Vec<_>) =
            std::mem::take(&mut self.rows).into_iter().unzip();
        let rows = rows.into_iter().map(|write| write.stamped(self.stamp(date))).collect();
        let rows = Row::sign(author, epoch, rows, batch_signatures)
            .into_iter()
            .map(|row| Phase::Table(table::Phase::writing(row, None)));
        object_calls.into_iter().zip(objects).chain(row_calls.into_iter().zip(rows)).collect()
    }

    fn stamp(&mut self, date: Stamp) -> Stamp {
        let next = Stamp(self.last_stamp.0 + 1);
        // Stamps from a clock that was far ahead have been refused.
        self.last_stamp = if next > date + table::MAX_AHEAD { date } else { next.max(date) };
        self.last_stamp
    }
}
