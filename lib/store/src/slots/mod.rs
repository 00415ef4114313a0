//! A cache of where packed values lie, which spares the tree a search.
//!
//! It must never hold a stale slot, since packs are compacted and written over. So a commit drops
//! its keys before it starts and adds them when it ends, and a reader that has raced with a commit
//! adds nothing.

mod memory;

use std::sync::{Mutex, MutexGuard, PoisonError};

use rota_core::StoreError;

use self::memory::Memory;
use crate::packs::Slot;
use crate::place::Place;
use crate::tree::{Tree, Write};

/// The capacity in slots, which take 36 MiB. Sets fill unevenly, so it holds nine tenths of a million objects and
/// the nodes of a million keys.
const REMEMBERED: usize = 3 << 19;

pub struct SlotCache(Mutex<Known>);

struct Known {
    slots: Memory,
    /// Odd while a commit runs, as in a seqlock. What a reader has found in the tree is cached only
    /// if this was even and has not changed.
    generation: u64,
}

impl Known {
    fn note(&mut self, key: &[u8], place: Option<&Place>) {
        if let Some(&Place::Packed(slot)) = place {
            self.slots.insert(key, slot);
        }
    }
}

impl SlotCache {
    pub fn new() -> Self {
        Self(Mutex::new(Known { slots: Memory::new(REMEMBERED), generation: 0 }))
    }

    fn known(&self) -> MutexGuard<'_, Known> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The slot of `key`, if the cache has it.
    pub fn known_slot(&self, key: &[u8]) -> Option<Slot> {
        self.known().slots.get(key)
    }

    /// The place of `key`, from the cache or else the tree. `None` if there is no such value.
    pub fn place(&self, key: &[u8], tree: &dyn Tree) -> Result<Option<Place>, StoreError> {
        let known = self.known();
        let (slot, generation) = (known.slots.get(key), known.generation);
        drop(known);
        if let Some(slot) = slot {
            return Ok(Some(Place::Packed(slot)));
        }
        let (place, mut known) = (Place::find(key, tree)?, self.known());
        if known.generation == generation && generation.is_multiple_of(2) {
            known.note(key, place.as_ref());
        }
        Ok(place)
    }

    /// Has `commit` put `places` in the tree, along with `others`.
    pub fn commit(
        &self,
        places: Vec<(Vec<u8>, Option<Place>)>,
        others: impl IntoIterator<Item = Write>,
        commit: impl FnOnce(Vec<Write>) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let mut known = self.known();
        known.generation |= 1;
        places.iter().for_each(|(key, _)| known.slots.remove(key));
        drop(known);
        let writes =
            places.iter().map(|(key, place)| (key.clone(), place.as_ref().map(Place::encode)));
        commit(writes.chain(others).collect())?;
        let mut known = self.known();
        known.generation += 1;
        places.iter().for_each(|(key, place)| known.note(key, place.as_ref()));
        Ok(())
    }
}
