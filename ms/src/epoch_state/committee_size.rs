//! `f_ms=auto`: the committee grows with the cluster, and shrinks only when the authority takes
//! members away.
//!
//! A larger committee tolerates more liars, so an adversary would like it small. It can make honest
//! members inactive, and in time have them evicted, by cutting them off. So a rise counts the members
//! that answer, and a fall counts those that are admitted.

use rota_core::{Body, Config, MAX_AUTO_F_MS, Member, Pool};

use super::Accepted;

/// The members of `body` that are not revoked and for which `counts` holds.
fn candidates(accepted: &Accepted, body: &Body, counts: fn(&Member) -> bool) -> Pool {
    let is_candidate =
        |member: &Member| counts(member) && !body.revoked.contains_key(&member.key());
    let members = body.ring.candidates(accepted.extensions.has_domains());
    Pool::of(members.filter(|(member, _)| is_candidate(member)).map(|(_, domain)| domain))
}

/// The `f_ms` that the authority's certificates leave. `body` has this epoch's revocations.
///
/// \[S62\] It is below the one in force only if the authority has set it so, or has revoked a member
/// and too few are left, whether those answer or not.
pub(super) fn lowered(config: &Config, accepted: &Accepted, body: &Body) -> u8 {
    let kept = accepted.carry_over.settings.f_ms.min(config.settings().f_ms);
    let has_revoked_a_member = accepted.revoked.iter().any(|&key| config.member(key).is_some());
    if !has_revoked_a_member {
        return kept;
    }
    let eligible = candidates(accepted, body, |member| member.eligible);
    let most = eligible.f_ms_by_number(kept);
    // The others take the seats that the eligible cannot, so they too may keep a cap from loosening.
    let with_others = || candidates(accepted, body, |_| true).largest_filled(most);
    eligible.largest_filled(most).or_else(with_others).unwrap_or(most)
}

/// `f_ms`, or the larger one that the active members of the planned `body` can bear.
pub(super) fn raised(f_ms: u8, accepted: &Accepted, body: &Body) -> u8 {
    if f_ms >= MAX_AUTO_F_MS {
        // This spares a large cluster the count.
        return f_ms;
    }
    let active = candidates(accepted, body, |member| member.eligible && member.active);
    active
        .largest_filled(active.f_ms_by_number(MAX_AUTO_F_MS))
        .map_or(f_ms, |borne| borne.max(f_ms))
}
