//! Remembers where the packed values with digests for keys lie, which spares the tree a search.

use std::sync::{Mutex, MutexGuard, PoisonError};

use rota_core::{Cache, Digest, StoreError};

use crate::packs::Slot;
use crate::place::Place;
use crate::tree::{Tree, Write};

/// They take about 20 MiB.
const REMEMBERED: usize = 200_000;

pub struct Slots(Mutex<Memory>);

struct Memory {
    /// Each with its table.
    slots: Cache<(u8, Slot)>,
    /// Rises as a commit begins and as it ends. What a reader has found in the tree is remembered only
    /// if no commit has run meanwhile.
    turn: u64,
}

fn split(key: &[u8]) -> Option<(u8, Digest)> {
    let (&table, digest) = key.split_first()?;
    Some((table, Digest(digest.try_into().ok()?)))
}

impl Memory {
    fn get(&self, key: &[u8]) -> Option<Slot> {
        let (table, digest) = split(key)?;
        self.slots.get(digest).filter(|(own, _)| *own == table).map(|&(_, slot)| slot)
    }

    fn note(&mut self, key: &[u8], place: Option<&Place>) {
        if let Some(((table, digest), &Place::Packed(slot))) = split(key).zip(place) {
            self.slots.insert(digest, (table, slot));
        }
    }
}

impl Slots {
    pub fn new() -> Self {
        Self(Mutex::new(Memory { slots: Cache::of_entries(REMEMBERED), turn: 0 }))
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `None` if there is no such value.
    pub fn place(&self, key: &[u8], tree: &dyn Tree) -> Result<Option<Place>, StoreError> {
        let memory = self.memory();
        let (known, turn) = (memory.get(key), memory.turn);
        drop(memory);
        if let Some(slot) = known {
            return Ok(Some(Place::Packed(slot)));
        }
        let (place, mut memory) = (Place::find(key, tree)?, self.memory());
        if memory.turn == turn && turn.is_multiple_of(2) {
            memory.note(key, place.as_ref());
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
        let mut memory = self.memory();
        memory.turn |= 1;
        for (_, digest) in places.iter().filter_map(|(key, _)| split(key)) {
            memory.slots.remove(digest);
        }
        drop(memory);
        let writes =
            places.iter().map(|(key, place)| (key.clone(), place.as_ref().map(Place::encode)));
        commit(writes.chain(others).collect())?;
        let mut memory = self.memory();
        memory.turn += 1;
        places.iter().for_each(|(key, place)| memory.note(key, place.as_ref()));
        Ok(())
    }
}
