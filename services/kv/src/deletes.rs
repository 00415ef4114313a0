//! Deletes a range in slices: it begins `sweeps`, cuts keys out of them, and works them off.
//! `txn` says why some of this is never inlined.

use bytes::Bytes;

use crate::fault::Fault;
use crate::store::{Author, Wanted, Writer};
use crate::sweeps::Sweep;
use crate::types::Keys;

/// A slice ends once it has added this much history. Its keys' slots do not show that beforehand: the
/// deletion of a key that was put in the same revision copies the value from before that.
const MAX_SWEPT_BYTES: u64 = 8 << 20;

impl Writer<'_, '_> {
    /// Deletes what fits in this operation's slice, and dooms the rest. Returns how many keys there were.
    #[inline(never)]
    pub fn delete_range(&mut self, keys: &Keys) -> Result<u64, Fault> {
        let (some, next) = self.take_slice_of(keys, self.revision());
        some.iter().try_for_each(|key| self.write(key, None).map(drop))?;
        let mut deleted = some.len() as u64;
        let Some(start) = next else { return Ok(deleted) };

        self.wait_if_crowded()?;
        for keys in self.sweeps.spared(&Keys { start, end: keys.end.clone() }, u64::MAX) {
            let length = self.count_slots(&keys) as u32;
            if length > 0 {
                let (event, sequence) = (self.reserve_events(length), self.state.sequence());
                let writer = self.caller()?;
                self.sweeps.0.push(Sweep { keys, event, length, sequence, writer });
                deleted += u64::from(length);
            }
        }
        Ok(deleted)
    }

    /// The first keys of the range, as far as the slice lasts, and the key after those.
    fn take_slice_of(&mut self, keys: &Keys, revision: u64) -> (Vec<Bytes>, Option<Bytes>) {
        let (mut slice, mut taken) = (self.slice, Vec::new());
        let next = self.slots(keys, revision, Wanted::Live).find_map(|(key, slot)| {
            if slice.is_spent() {
                return Some(key);
            }
            slice.spend(key.len() + slot.len());
            taken.push(key);
            None
        });
        self.slice = slice;
        (taken, next)
    }

    /// Comes before a write to `key`. If that is in a doomed range, it cuts the range in two there, and
    /// writes the key's deletion ahead of its turn.
    #[inline(never)]
    pub fn cut_out_of_sweep(&mut self, key: &Bytes) -> Result<(), Fault> {
        let Some(at) = self.sweeps.0.iter().position(|it| it.keys.contains(key)) else {
            return Ok(());
        };
        self.wait_if_crowded()?;
        let sweep = self.sweeps.0[at].clone();
        let keys = Keys::between(&sweep.keys.start, key);
        let length = self.count_slots(&keys) as u32;
        let is_doomed = self.slots(&Keys::one(key), 0, Wanted::Live).next().is_some();
        if is_doomed {
            self.record_swept(key, &sweep, length)?;
        }
        let after = sweep.after(key, length + u32::from(is_doomed));
        let before = (length > 0).then_some(Sweep { keys, length, ..sweep });
        self.sweeps.0.splice(at..=at, before.into_iter().chain(after));
        Ok(())
    }

    /// Writes the deletion of a doomed key that has `passed` others before it in its sweep.
    fn record_swept(&mut self, key: &Bytes, sweep: &Sweep, passed: u32) -> Result<(), Fault> {
        // [S56] Another client's write may be what cuts the key out, and the deletion is not that client's.
        let author = Author::Client(sweep.writer);
        self.record(key, None, sweep.event.plus(passed), sweep.sequence, author).map(drop)
    }

    /// Writes deletions for as long as the slice lasts.
    pub fn sweep(&mut self) -> Result<(), Fault> {
        let most_bytes = self.meta.bytes + MAX_SWEPT_BYTES;
        while !self.slice.is_spent() && !self.sweeps.is_empty() {
            let sweep = self.sweeps.0[0].clone();
            // As of revision 0 nothing is doomed.
            let (keys, _) = self.take_slice_of(&sweep.keys, 0);
            let mut done = None;
            for (key, passed) in keys.iter().zip(0..) {
                self.record_swept(key, &sweep, passed)?;
                done = Some((key, passed + 1));
                if self.meta.bytes > most_bytes {
                    self.slice.spend(usize::MAX);
                    break;
                }
            }
            let rest = done.and_then(|(last, passed)| sweep.after(last, passed));
            self.sweeps.0.splice(..1, rest);
        }
        Ok(())
    }
}
