//! What suspensions and pardons do to the next membership.

use rota_core::{Body, Change, Config, Extensions, Member, PublicKey, Suspensions};

/// \[S69\] Makes each suspended member ineligible at once, and has it turn inactive among the other
/// `waiting` changes, since that ends its groups. A pardoned member is as eligible as it was, and
/// reconnects as any inactive member does.
pub(super) fn enforce(
    suspensions: &Suspensions,
    old: &Config,
    body: &mut Body,
    waiting: &mut Vec<(PublicKey, Change)>,
) {
    let before = old.header().suspensions();
    let pardoned = before.iter().filter(|&(key, _)| !suspensions.contains(key));
    let pardoned = pardoned.map(|(key, suspension)| (key, suspension.was_eligible));
    for (key, eligible) in suspensions.iter().map(|(key, _)| (key, false)).chain(pardoned) {
        if let Some(mut member) =
            body.ring.member(key).filter(|it| it.eligible != eligible).cloned()
        {
            member.eligible = eligible;
            body.ring.put(member);
        }
    }
    waiting.retain(|(key, change)| *change != Change::Reconnect || !suspensions.contains(*key));
    let members = suspensions.iter().filter_map(|(key, _)| body.ring.member(key));
    for key in members.filter(|member| member.active).map(Member::key) {
        if !waiting.contains(&(key, Change::Inactive)) {
            waiting.push((key, Change::Inactive));
        }
    }
}

/// Writes the suspensions into the extensions of the Config that has `body`. A revoked member stays
/// suspended for as long as it has to stay for want of another. A pardon is remembered until its key
/// is revoked, since a member that was evicted may be admitted again.
pub(super) fn record(suspensions: &Suspensions, body: &Body, extensions: &mut Extensions) {
    let mut kept = suspensions.clone();
    kept.forget(|key| {
        body.ring.member(key).is_none()
            && (suspensions.contains(key) || body.revoked.contains_key(&key))
    });
    kept.store(extensions);
}
