//! Committee election: the common coin picks the next committee from the next membership.
//!
//! Members are ordered by a hash of the coin and their key, so the choice is random and every
//! replica makes the same one. An adversary cannot know whom to attack before the epoch has
//! stopped.

use rota_core::{Config, Contact, Digest, Member, ServiceSignature};

use super::Plan;

/// How fit a member is for a seat. Later ranks fill only the seats that earlier ones leave.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    /// Eligible, and active in both the old Config and the new.
    Established,
    Newcomer,
    Ineligible,
    Revoked,
    Inactive,
}

/// The next committee, in the order of its seats.
pub(super) fn committee(old: &Config, plan: &Plan, coin: ServiceSignature) -> Vec<Contact> {
    let rank = |member: &Member| match old.member(member.key()) {
        _ if !member.active => Rank::Inactive,
        _ if plan.body.revoked.contains_key(&member.key()) => Rank::Revoked,
        _ if !member.eligible => Rank::Ineligible,
        Some(was) if was.active && was.contact == member.contact => Rank::Established,
        _ => Rank::Newcomer,
    };
    let mut members: Vec<_> = plan.body.ring.members().collect();
    members.sort_by_cached_key(|&m| (rank(m), Digest::of("rota draw", &(coin, m.key()))));

    // In a small cluster the coin often draws the sitting committee again. A spare then takes the
    // last seat, so that the key moves whenever it can.
    let size = plan.settings.committee().size();
    let sitting = &old.header().committee;
    let is_same =
        size == sitting.len() && members[..size].iter().all(|m| sitting.contains(&m.contact));
    if is_same && members.get(size).is_some_and(|&spare| rank(spare) == Rank::Established) {
        members.swap(size - 1, size);
    }
    members.truncate(size);

    // The first seat leads, so it goes to a member that answers its probes.
    members.sort_by_key(|member| plan.body.carry_over.silence.contains_key(&member.key()));
    members.into_iter().map(|member| member.contact.clone()).collect()
}
