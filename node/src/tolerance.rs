//! How much hostility and how many losses a cluster can take, as its Config stands. `rota status`,
//! the status page and the metrics all say this.

use std::collections::BTreeSet;

use rota_core::{Config, Contact, Member, Pool, PublicKey};

/// How many nodes, or else how many whole domains, may be hostile at once, wherever they are placed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tolerance {
    pub nodes: usize,
    pub domains: usize,
}

impl Tolerance {
    pub fn of(config: &Config) -> Self {
        // A group that has ended with a smaller f still supplies its successors' data.
        let ended = config.ended_groups().map(|group| group.quorums());
        let smallest =
            ended.fold(config.settings().group().min(config.header().quorums()), Ord::min);
        let (nodes, header) = (smallest.faults(), config.header());
        let is_capped = config.groups_are_capped()
            && config.is_within_cap(&header.committee, header.quorums().faults());
        let sizes = || config.census().domains().map(|(_, count)| count.members).collect();
        let domains = if is_capped { Pool::of_sizes(sizes()).tolerated_domains(nodes) } else { 0 };
        Self { nodes, domains }
    }
}

/// How many more nodes the committee can lose, whichever they are, and still have a quorum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Margin {
    /// Within one epoch.
    pub at_once: usize,
    /// If each has become inactive, and has left its seat to a spare, before the next is lost.
    pub in_turn: usize,
}

impl Margin {
    /// `silent` are the nodes that do not answer, though the Config may hold them to be active.
    pub fn of(config: &Config, silent: &BTreeSet<PublicKey>) -> Self {
        let (header, is_up) =
            (config.header(), |it: &Member| it.active && !silent.contains(&it.key()));
        // A seat may be a leaver's, and then only its silence tells.
        let is_lost = |seat: &&Contact| match config.member(seat.id.key) {
            Some(member) => !is_up(member) || member.contact.id != seat.id,
            None => silent.contains(&seat.id.key),
        };
        let lost = header.committee.iter().filter(is_lost).count();
        let Some(at_once) = header.quorums().faults().checked_sub(lost) else {
            return Self { at_once: 0, in_turn: 0 };
        };
        let members = config.body().ring.candidates(header.has_domains());
        let up = Pool::of(members.filter(|(member, _)| is_up(member)).map(|(_, domain)| domain));
        Self { at_once, in_turn: up.losses_until_no_quorum(header.quorums()).max(at_once) }
    }
}
