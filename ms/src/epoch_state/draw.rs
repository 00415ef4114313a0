//! Committee election: the common coin picks the next committee from the next membership.
//!
//! Members are ordered by a hash of the coin and their key, so the choice is random and every
//! replica makes the same one. An adversary cannot know whom to attack before the epoch has
//! stopped.
//!
//! \[S63\] With domains on, no domain gets more than f_ms seats. With f_ms+1, and the points that
//! are revealed for the silent, a domain could compute the service key and keep it for good.

use rota_core::{Candidate, Config, Contact, Digest, Member, ServiceSignature, within_cap};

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

fn rank(member: &Member, old: &Config, plan: &Plan) -> Rank {
    match old.member(member.key()) {
        _ if !member.active => Rank::Inactive,
        _ if plan.body.revoked.contains_key(&member.key()) => Rank::Revoked,
        _ if !member.eligible => Rank::Ineligible,
        Some(was) if was.active && was.contact == member.contact => Rank::Established,
        _ => Rank::Newcomer,
    }
}

/// All of the next members, by rank and then by lot. The inactive ones are there to fill their own
/// domains' seats, so that cutting a domain off wins nobody else a further one.
fn ranked<'a>(old: &Config, plan: &'a Plan, coin: ServiceSignature) -> Vec<Candidate<'a>> {
    let mut members: Vec<_> = plan.body.ring.candidates(plan.has_domains()).collect();
    // Of a domain with no active member, the one that was heard last is the likeliest to return. Seating
    // one that is long dead would leave the committee's quorum to a hostile domain, for good.
    let silence = |member: &Member| {
        let silence = plan.body.carry_over.silence.get(&member.key());
        silence.filter(|_| plan.has_domains() && !member.active).copied()
    };
    members.sort_by_cached_key(|&(m, _)| {
        (rank(m, old, plan), silence(m), Digest::of("rota draw", &(coin, m.key())))
    });
    members
}

/// The first of `members` that fill the committee within the caps.
fn first<'a>(members: &[Candidate<'a>], plan: &Plan) -> Vec<Candidate<'a>> {
    let quorums = plan.settings.committee();
    within_cap(members.iter().copied(), quorums.size(), quorums.faults())
}

fn in_order(mut seats: Vec<Candidate>, plan: &Plan) -> Vec<Contact> {
    // The first seat leads, so it goes to a member that answers its probes.
    seats.sort_by_key(|(member, _)| plan.body.carry_over.silence.contains_key(&member.key()));
    seats.into_iter().map(|(member, _)| member.contact.clone()).collect()
}

/// The next committee, in the order of its seats.
pub(super) fn committee(old: &Config, plan: &Plan, coin: ServiceSignature) -> Vec<Contact> {
    let members = ranked(old, plan, coin);
    let mut seats = first(&members, plan);

    // In a small cluster the coin often draws the sitting committee again. A spare then takes a
    // seat, so that the key moves whenever it can: the last of its own domain's, which keeps the
    // caps, or else the last of all.
    let sitting = &old.header().committee;
    let is_seated = |&(member, _): &Candidate| sitting.contains(&member.contact);
    if seats.len() == sitting.len()
        && seats.iter().all(is_seated)
        && let Some(&(spare, domain)) = members.iter().find(|member| !is_seated(member))
        && rank(spare, old, plan) == Rank::Established
    {
        let of_its_domain = seats.iter().rposition(|&(_, other)| other == domain);
        seats[of_its_domain.unwrap_or(sitting.len() - 1)] = (spare, domain);
    }
    in_order(seats, plan)
}

/// The committee of the last attempt, or of the genesis, which has no coin: the sitting one.
///
/// With domains on, a seat goes to another member if it is past its domain's cap, as after a new
/// label, or if its holder has left and so has no domain. Otherwise liars that spoil the other
/// attempts would keep such seats for ever. The sitting quorum then no longer shows that the receivers
/// will answer, and no attempt follows this one. So members that answer their probes come first.
pub(super) fn sitting(old: &Config, plan: &Plan, coin: Option<ServiceSignature>) -> Vec<Contact> {
    let sitting = &old.header().committee;
    let Some(coin) = coin.filter(|_| plan.has_domains()) else {
        return sitting.iter().map(|seat| plan.contact_of(seat)).collect();
    };
    let mut members = ranked(old, plan, coin);
    members.sort_by_cached_key(|(member, _)| {
        let is_silent = plan.body.carry_over.silence.contains_key(&member.key());
        (is_silent || !member.active, sitting.iter().all(|seat| seat.id != member.contact.id))
    });
    in_order(first(&members, plan), plan)
}
