//! How many members each domain has, and the caps that follow from that.
//!
//! A set of 3f+1, be it a group or a committee, gives no domain more than f places, so that it
//! outlasts the loss or the treason of any one domain. That takes at least four domains. Where
//! revocations have left too few, the cap is *loosened* as far as it takes to fill the set.

use std::collections::BTreeMap;

use crate::{Domain, MobileTerms, Quorums, Ring, Settings};

/// The members of a whole ring, counted by domain.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Census {
    domains: BTreeMap<Domain, Headcount>,
    unlabelled: usize,
}

/// One domain's members.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Headcount {
    pub members: usize,
    pub active: usize,
}

impl Census {
    /// Takes one pass over the ring. [`Config::census`](crate::Config::census) keeps the result.
    pub fn of(ring: &Ring) -> Self {
        let mut census = Self::default();
        for (member, domain) in ring.members_with_domains() {
            census.add(domain, member.active);
        }
        census
    }

    pub fn add(&mut self, domain: Option<&Domain>, is_active: bool) {
        let Some(domain) = domain else {
            self.unlabelled += 1;
            return;
        };
        let count = self.domains.entry(domain.clone()).or_default();
        count.members += 1;
        count.active += usize::from(is_active);
    }

    /// Takes out a member that has been counted.
    pub fn remove(&mut self, domain: Option<&Domain>, is_active: bool) {
        let Some(domain) = domain else {
            self.unlabelled -= 1;
            return;
        };
        let count = self.domains.get_mut(domain).expect("the member has been counted");
        count.members -= 1;
        count.active -= usize::from(is_active);
        if count.members == 0 {
            self.domains.remove(domain);
        }
    }

    /// The domains that have members, by name.
    pub fn domains(&self) -> impl ExactSizeIterator<Item = (&Domain, Headcount)> {
        self.domains.iter().map(|(domain, &count)| (domain, count))
    }

    /// How many members have no domain.
    pub fn unlabelled(&self) -> usize {
        self.unlabelled
    }

    /// The sum of `share` over the domains, up to `most`.
    fn sum(&self, most: usize, share: impl Fn(Headcount) -> usize) -> usize {
        let mut sum = 0;
        for &count in self.domains.values() {
            sum += share(count);
            if sum >= most {
                return most;
            }
        }
        sum
    }

    /// How many of `size` places can be filled if no domain has more than `cap` of them.
    ///
    /// \[S59\] Inactive members count. Otherwise whoever can knock a domain out would loosen the
    /// cap, and win a second place for itself.
    pub fn places(&self, cap: usize, size: usize) -> usize {
        self.sum(size, |count| count.members.min(cap))
    }

    /// Whether 3f+1 places can be filled with at most f from each domain.
    pub fn fills(&self, quorums: Quorums) -> bool {
        self.places(quorums.faults(), quorums.size()) == quorums.size()
    }

    /// The most that one domain gets of `size` places: `faults`, unless that leaves some empty.
    pub fn cap(&self, faults: usize, size: usize) -> usize {
        (faults..size).find(|&cap| self.places(cap, size) == size).unwrap_or(size)
    }

    /// How many of 3f+1 places go to active members. Those within the cap of f are filled first,
    /// by inactive members if need be, and only the rest under a loosened cap.
    pub fn active_places(&self, quorums: Quorums) -> usize {
        let (f, size) = (quorums.faults(), quorums.size());
        let (loosened, left) = (self.cap(f, size), size - self.places(f, size));
        self.sum(size, |count| count.active.min(f))
            + self.sum(left, |count| count.active.min(loosened).saturating_sub(f))
    }

    /// How far the domains are from what `settings` need: the places that stay empty within the
    /// caps, in a group, in the committee and among the replicas of the modes together.
    pub fn shortfall(&self, settings: &Settings) -> usize {
        capped_sets(settings).map(|(cap, size)| size - self.places(cap, size)).sum()
    }

    /// The sum of the caps of those same sets. It rises whenever one of them is loosened.
    pub fn looseness(&self, settings: &Settings) -> usize {
        capped_sets(settings).map(|(faults, size)| self.cap(faults, size)).sum()
    }

    /// Whether a group and the committee each get a quorum of active members.
    pub fn has_active_quorums(&self, settings: &Settings) -> bool {
        let both = [settings.group(), settings.committee()];
        both.into_iter().all(|quorums| self.active_places(quorums) >= quorums.quorum())
    }
}

/// The cap and the size of each kind of set that `settings` call for.
fn capped_sets(settings: &Settings) -> impl Iterator<Item = (usize, usize)> + use<> {
    let quorums = [settings.group(), settings.committee()].into_iter().chain(settings.attested());
    let keepers = MobileTerms::of(settings).map(|terms| (terms.agents, terms.replicas));
    quorums.map(|quorums| (quorums.faults(), quorums.size())).chain(keepers)
}
