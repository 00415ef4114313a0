//! Caps on the seats that one failure domain may hold, and the size of committee that a membership
//! can bear.
//!
//! Nothing here knows what a domain is. A member whose domain is `None` is under no cap, which is how
//! a cluster without domains goes through the same code.

use std::collections::BTreeMap;

use crate::Quorums;

/// The largest `f_ms` that `f_ms=auto` chooses. The cost of a resharing grows with the cube of the
/// committee's size.
pub const MAX_AUTO_F_MS: u8 = 4;

/// Takes `size` of the `candidates`, each of which comes with its domain: the first ones, passing
/// over those whose domain has `cap` already.
///
/// Only if all candidates together are too few for that is the cap loosened, by one seat for each
/// domain at a time.
pub fn within_cap<T, D: Ord + Copy>(
    candidates: impl IntoIterator<Item = (T, Option<D>)>,
    size: usize,
    cap: usize,
) -> Vec<(T, Option<D>)> {
    let mut chosen: Vec<(T, Option<D>)> = Vec::with_capacity(size);
    let mut pass = |candidates: &mut dyn Iterator<Item = (T, Option<D>)>, cap: usize| {
        let mut passed_over = Vec::new();
        for (candidate, domain) in candidates {
            let taken = chosen.iter().filter(|(_, other)| *other == domain).count();
            if domain.is_none() || taken < cap {
                chosen.push((candidate, domain));
            } else {
                passed_over.push((candidate, domain));
            }
            if chosen.len() >= size {
                return Vec::new();
            }
        }
        passed_over
    };
    let mut left = pass(&mut candidates.into_iter(), cap);
    for loosened in cap + 1..=size {
        left = pass(&mut left.into_iter(), loosened);
    }
    chosen
}

/// The members that a draw may take, as a number for each domain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pool {
    uncapped: usize,
    /// The domains' sizes, smallest first.
    sizes: Vec<usize>,
}

impl Pool {
    /// Takes one item for each member: its domain.
    pub fn of<D: Ord>(members: impl IntoIterator<Item = Option<D>>) -> Self {
        let mut counts = BTreeMap::new();
        members.into_iter().for_each(|domain| *counts.entry(domain).or_insert(0) += 1);
        let uncapped = counts.remove(&None).unwrap_or(0);
        Self { uncapped, ..Self::of_sizes(counts.into_values().collect()) }
    }

    pub fn of_sizes(mut sizes: Vec<usize>) -> Self {
        sizes.sort_unstable();
        Self { uncapped: 0, sizes }
    }

    pub fn uncapped(members: usize) -> Self {
        Self { uncapped: members, sizes: Vec::new() }
    }

    /// The domains' sizes, smallest first.
    pub fn sizes(&self) -> &[usize] {
        &self.sizes
    }

    pub fn members(&self) -> usize {
        self.seats(usize::MAX)
    }

    /// How many seats these members can fill, if no domain gets more than `cap`.
    pub fn seats(&self, cap: usize) -> usize {
        self.uncapped + self.sizes.iter().map(|&size| size.min(cap)).sum::<usize>()
    }

    /// Whether these members can fill 3f+1 seats with at most f from each domain.
    pub fn fills(&self, quorums: Quorums) -> bool {
        self.seats(quorums.faults()) >= quorums.size()
    }

    /// How many whole domains may be hostile where the caps hold and `nodes` members may be: any one,
    /// or more if even the largest have no more members than that between them.
    pub fn tolerated_domains(&self, nodes: usize) -> usize {
        let mut together = 0;
        let fitting = self.sizes.iter().rev().take_while(|&&size| {
            together += size;
            together <= nodes
        });
        fitting.count().max(1)
    }

    /// The largest k for which these members number 4k+1, so that k can be lost and replaced; at
    /// least 1, and at most `most`.
    pub fn f_ms_by_number(&self, most: u8) -> u8 {
        (self.members().saturating_sub(1) / 4).min(most.into()).max(1) as u8
    }

    /// The largest f up to `most` whose 3f+1 seats these members fill within the caps.
    pub fn largest_filled(&self, most: u8) -> Option<u8> {
        (1..=most).rev().find(|&f| self.fills(Quorums::tolerating(f)))
    }

    /// The `f_ms` that `f_ms=auto` starts these members with. Where they fill no committee within the
    /// caps, a smaller one would protect against no domain either, and their number alone counts.
    pub fn auto_f_ms(&self) -> u8 {
        let by_number = self.f_ms_by_number(MAX_AUTO_F_MS);
        self.largest_filled(by_number).unwrap_or(by_number)
    }

    /// How many of these members may be lost, whichever they are, before the rest cannot fill a quorum
    /// of seats within the caps.
    pub fn losses_until_no_quorum(&self, quorums: Quorums) -> usize {
        let cap = quorums.faults();
        let Some(mut spare_seats) = self.seats(cap).checked_sub(quorums.quorum()) else { return 0 };
        // A domain gives up no seat until its spares are gone, so the worst case takes the smallest first.
        let mut losses = 0;
        let domains = self.sizes.iter().map(|&size| (size, size.min(cap)));
        for (size, seats) in [(self.uncapped, self.uncapped)].into_iter().chain(domains) {
            if seats > spare_seats {
                return losses + (size - seats) + spare_seats;
            }
            (losses, spare_seats) = (losses + size, spare_seats - seats);
        }
        losses
    }
}
