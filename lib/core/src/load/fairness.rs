//! Fair queueing and fair quotas: how those who compete for one queue share it, so that a flooder
//! delays only itself.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

/// A fair queue with a line for each owner, scheduled by virtual finishing time. The lines advance
/// at equal rates of cost, however long they are.
pub struct FairQueue<K, T> {
    lines: BTreeMap<K, Line<T>>,
    /// Each line's `turn`, in the order of service.
    turns: BTreeSet<(u64, K)>,
    /// The virtual time: the turn that was served last. A new line starts from here, so an idle
    /// owner saves up no credit.
    served: u64,
}

struct Line<T> {
    /// The virtual time at which the line's first thing is finished.
    turn: u64,
    /// The things that wait, with their costs. A line is removed when it is empty.
    waiting: VecDeque<(usize, T)>,
}

impl<K, T> Default for FairQueue<K, T> {
    fn default() -> Self {
        Self { lines: BTreeMap::new(), turns: BTreeSet::new(), served: 0 }
    }
}

impl<K: Copy + Ord, T> FairQueue<K, T> {
    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.lines.values().flat_map(|line| &line.waiting).map(|(_, thing)| thing)
    }

    pub fn push(&mut self, owner: K, cost: usize, thing: T) {
        let line = self.lines.entry(owner).or_insert_with(|| {
            let turn = self.served + cost as u64;
            self.turns.insert((turn, owner));
            Line { turn, waiting: VecDeque::new() }
        });
        line.waiting.push_back((cost, thing));
    }

    pub fn pop(&mut self) -> Option<T> {
        let owner;
        (self.served, owner) = self.turns.pop_first()?;
        let line = self.lines.get_mut(&owner).expect("each turn has a line");
        let (_, thing) = line.waiting.pop_front().expect("a line is never empty");
        match line.waiting.front() {
            Some(&(cost, _)) => {
                line.turn += cost as u64;
                self.turns.insert((line.turn, owner));
            }
            None => drop(self.lines.remove(&owner)),
        }
        Some(thing)
    }

    /// Delays the owner's line by a cost that showed only in serving it.
    pub fn charge(&mut self, owner: K, cost: usize) {
        if let Some(line) = self.lines.get_mut(&owner) {
            self.turns.remove(&(line.turn, owner));
            line.turn += cost as u64;
            self.turns.insert((line.turn, owner));
        }
    }
}

/// A dynamic threshold on a buffer of size `ROOM`: no owner gets more than it leaves free. One
/// flooder gets half and two get a third each, so a newcomer always finds room.
pub struct FairQuota<K, const ROOM: usize> {
    taken: BTreeMap<K, usize>,
    total: usize,
}

impl<K, const ROOM: usize> Default for FairQuota<K, ROOM> {
    fn default() -> Self {
        Self { taken: BTreeMap::new(), total: 0 }
    }
}

impl<K: Copy + Ord, const ROOM: usize> FairQuota<K, ROOM> {
    pub fn of(&self, owner: K) -> usize {
        self.taken.get(&owner).copied().unwrap_or(0)
    }

    /// Takes `amount` for `owner` if it may have that, and returns whether it did.
    pub fn take(&mut self, owner: K, amount: usize) -> bool {
        let has_room = self.total + amount + self.of(owner) <= ROOM;
        if has_room {
            *self.taken.entry(owner).or_default() += amount;
            self.total += amount;
        }
        has_room
    }

    /// Returns `amount`, which `owner` must have taken.
    pub fn give_back(&mut self, owner: K, amount: usize) {
        match self.taken.get_mut(&owner) {
            Some(taken) if *taken > amount => *taken -= amount,
            _ => drop(self.taken.remove(&owner)),
        }
        self.total -= amount;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_line_passes_a_long_one_and_a_costly_one_waits_longer() {
        let mut queue = FairQueue::default();
        (0..1000).for_each(|_| queue.push('f', 10, 'f'));
        (0..1000).for_each(|_| queue.push('h', 40, 'h'));
        let served: String = std::iter::from_fn(|| queue.pop()).take(10).collect();
        assert_eq!(served, "ffffhffffh");

        queue.push('a', 10, 'a');
        queue.charge('f', 100);
        let served: String = std::iter::from_fn(|| queue.pop()).take(4).collect();
        assert_eq!(served, "ahhf");
    }

    #[test]
    fn flooders_always_leave_room_for_another() {
        let mut shares = FairQuota::<u8, 1000>::default();
        let mut flood = |owner| (0..1000).filter(|_| shares.take(owner, 1)).count();
        assert_eq!([flood(0), flood(1), flood(2)], [500, 250, 125]);
        shares.give_back(0, 500);
        assert!(shares.take(3, 625) && !shares.take(4, 1));
    }
}
