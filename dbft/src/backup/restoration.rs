//! The calls that restore one item: `clear`, then `append`, then `finish`. Each is to be made only after the one
//! before it has succeeded, except that appends of different [`Entries`] may run together.

use rota_core::codec;

use super::pieces::{Entries, ItemHead};
use crate::client::{Call, Kind};
use crate::executor::{MAX_ENTRIES, RestoreStep};

/// With its key, a part fits in an operation, and so does a run of them.
const PART_BYTES: usize = 1 << 20;
const RUN_BYTES: usize = 5 << 18;

/// Makes the calls of one restore of one item.
#[derive(Clone)]
pub struct Restoration {
    head: ItemHead,
    run: u64,
}

impl Restoration {
    /// `run` is a random number, by which the item tells this restore's steps from another's.
    pub fn new(head: ItemHead, run: u64) -> Self {
        Self { head, run }
    }

    pub fn service(&self) -> &str {
        &self.head.service
    }

    fn call(&self, step: RestoreStep) -> Call {
        Call::by_key(self.head.key, Kind::Execute, codec::pack(&(self.run, step)))
    }

    /// The call that deletes a part of the item. It is to be repeated until its reply is empty.
    pub fn clear(&self) -> Call {
        self.call(RestoreStep::Clear { service: self.head.service.clone() })
    }

    pub fn append(&self, Entries(entries): Entries) -> impl Iterator<Item = Call> + '_ {
        let parts = entries.into_iter().flat_map(|(key, value)| {
            let starts = (0..value.len().max(1)).step_by(PART_BYTES);
            starts.map(move |at| (key.clone(), value.slice(at..value.len().min(at + PART_BYTES))))
        });
        let runs = rota_core::in_runs(parts, MAX_ENTRIES, RUN_BYTES, |(key, part)| {
            key.len() + part.len() + 16
        });
        runs.into_iter().map(|run| self.call(RestoreStep::Append(run)))
    }

    pub fn finish(&self) -> Call {
        let ItemHead { sequence, now, wake, .. } = self.head;
        self.call(RestoreStep::Finish { sequence, now, wake })
    }
}
