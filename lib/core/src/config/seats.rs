//! A Config's members as the draws see them: those of the committee, of the modes' replicas and of
//! the probes' helpers.

use crate::{Config, Contact, Domain, Member, Pool, Ring};

/// A member, with the domain against whose cap it counts.
pub type Candidate<'a> = (&'a Member, Option<&'a Domain>);

impl Ring {
    /// The members in ring order. Labels do nothing unless the cluster `has_domains`.
    pub fn candidates(&self, has_domains: bool) -> impl Iterator<Item = Candidate<'_>> {
        self.members_with_domains()
            .map(move |(member, domain)| (member, domain.filter(|_| has_domains)))
    }
}

impl Config {
    /// Whether all `holders` are members with a domain, and no domain has more than `cap` of them.
    pub fn is_within_cap(&self, holders: &[Contact], cap: usize) -> bool {
        let domains = Pool::of(holders.iter().map(|holder| self.domain(holder.id.key)));
        domains.sizes().iter().map(|&size| size.min(cap)).sum::<usize>() == holders.len()
    }
}
