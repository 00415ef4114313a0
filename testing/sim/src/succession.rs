//! What must hold between one Config and the next.

use std::collections::BTreeMap;

use rota_core::{ClusterVersion, Config, Epoch, Group, Member, PublicKey, Turn};

use crate::Verdict;
use crate::checks::ensure;

/// Checked for every Config, as the first node takes it.
pub(crate) fn check(old: &Config, new: &Config) -> Verdict {
    let epoch = new.epoch();
    ensure(epoch == old.epoch().next(), || format!("epoch {epoch} follows {}", old.epoch()))?;
    ensure(old.version() <= new.version(), || format!("the version falls in epoch {epoch}"))?;
    // [S31] Release 1 would make another Config.
    ensure(new.version() > ClusterVersion::V1 || new.header().extensions.is_empty(), || {
        format!("epoch {epoch} has an extension at version 1")
    })?;
    let verdict = [sharing, committee_size, groups, domains, certificates, recovery, suspensions]
        .iter()
        .try_for_each(|it| it(old, new));
    verdict.map_err(|breach| format!("epoch {epoch} {breach}"))
}

/// \[S11\]
fn sharing(old: &Config, new: &Config) -> Verdict {
    let (before, after) = (old.header(), new.header());
    ensure(old.epoch() == Epoch::GENESIS || before.service_key() == after.service_key(), || {
        "changes the service key".into()
    })?;
    ensure(before.sharing.public != after.sharing.public, || "keeps its shares".into())?;
    ensure(after.sharing.public.0.len() == after.quorums().quorum(), || {
        "has a polynomial of the wrong degree".into()
    })?;
    let mut dealers = after.sharing.dealers.iter();
    ensure(dealers.all(|dealer| dealer.reveals.len() <= after.quorums().faults()), || {
        "reveals too many points of one dealer".into()
    })
}

/// \[S62\]
fn committee_size(old: &Config, new: &Config) -> Verdict {
    let (was, is) = (old.body(), new.body());
    let is_by_certificate = was.carry_over.settings.f_ms < old.settings().f_ms
        || is.carry_over.serial != was.carry_over.serial
        || old.header().authority != new.header().authority
        || old.members().any(|it| is.revoked.get(&it.key()) == Some(&new.epoch()));
    ensure(new.settings().f_ms >= old.settings().f_ms || is_by_certificate, || {
        "lowers f_ms without a certificate".into()
    })
}

fn groups(old: &Config, new: &Config) -> Verdict {
    ensure(new.groups().all(|group| group.members.len() == new.settings().group().size()), || {
        "has a group that is short of members".into()
    })?;
    let is_newborn = |group: &Group| {
        !old.group_for(group.arc.end).is_some_and(|earlier| earlier.has_shape_of(group))
    };
    let is_listed_so =
        |group: &Group| group.id.birth == new.epoch() && new.handover(group.id).is_some();
    ensure(new.groups().all(|group| is_newborn(&group) == is_listed_so(&group)), || {
        "changes a group without a handover, or the other way round".into()
    })?;
    // [S6]
    let mut named = new
        .ended_groups()
        .flat_map(|group| group.keys())
        .chain(new.header().contacts().map(|it| it.id.key));
    ensure(named.all(|key| new.lists(key)), || "names a node that it does not list".into())
}

/// \[S59\] \[S60\] \[S61\] The domains are counted here anew, so as not to trust the committee's census.
fn domains(old: &Config, new: &Config) -> Verdict {
    if !new.header().has_domains() {
        return ensure(!old.header().has_domains(), || "turns domains off".into());
    }
    let f = usize::from(new.settings().f);
    let keys = |config: &Config| config.members().map(Member::key).collect::<Vec<_>>();
    let by_domain = |config: &Config, keys: Vec<PublicKey>| {
        let mut counts = BTreeMap::new();
        keys.into_iter()
            .for_each(|key| *counts.entry(config.domain(key).cloned()).or_insert(0) += 1);
        counts
    };
    ensure(!by_domain(new, keys(new)).contains_key(&None), || {
        "has a member without a domain".into()
    })?;
    let has_enough = |config: &Config| {
        by_domain(config, keys(config)).values().map(|&count| f.min(count)).sum::<usize>() > 3 * f
    };
    let is_within =
        |group: Group| by_domain(new, group.keys().collect()).values().all(|&it| it <= f);
    let mut newborn = new.groups().filter(|group| group.id.birth == new.epoch());
    // A group that is not at its turn yet keeps its members when its arc or an incarnation changes.
    let is_moved = |group: &Group| {
        new.body().ring.replicas_of(group.arc.end) != old.body().ring.replicas_of(group.arc.end)
            && old.header().has_domains()
    };
    ensure(!has_enough(new) || newborn.all(|it| !is_moved(&it) || is_within(it)), || {
        "moves a group past a domain's cap".into()
    })?;
    ensure(!new.groups_are_capped() || new.groups().all(is_within), || {
        "says that its groups keep within the cap, and one does not".into()
    })?;
    let has_revoked = old.members().any(|it| new.body().revoked.contains_key(&it.key()));
    ensure(has_enough(new) || has_revoked || old.header().has_domains() && !has_enough(old), || {
        "has too few domains, though no member was revoked".into()
    })
}

/// \[S4\]
fn certificates(old: &Config, new: &Config) -> Verdict {
    let (was, is) = (old.body(), new.body());
    let has_same_authority = old.header().authority == new.header().authority;
    let is_replayed = is.carry_over.serial < was.carry_over.serial && has_same_authority
        || was.revoked.iter().any(|&(key, _)| new.lists(key) && !old.lists(key));
    ensure(!is_replayed, || "obeys a certificate that was spent".into())?;
    let is_kept_or_amended = was.tables.iter().all(|(table, before)| {
        is.tables.get(table).is_some_and(|it| it == before || it.revision > before.revision)
    });
    ensure(is_kept_or_amended, || "obeys an amendment that was spent".into())
}

/// \[S69\] Only a pardon or a revocation ends a suspension, or any part of it.
fn suspensions(old: &Config, new: &Config) -> Verdict {
    let (before, after) = (old.header().suspensions(), new.header().suspensions());
    before.iter().try_for_each(|(key, suspension)| {
        let Some(was) = old.member(key) else { return Ok(()) };
        let is_out = |is: &Member| !is.eligible && (was.active || !is.active);
        let is_in_order = match new.member(key) {
            _ if after.pardoned_in(key) == Some(new.epoch()) => true,
            Some(is) => after.get(key) == Some(suspension) && is_out(is),
            None => new.body().revoked.contains_key(&key),
        };
        ensure(is_in_order, || "lets a member out of its suspension".into())
    })
}

/// \[S28\] A turn begins, and its member is told to give up its store, only while all others are there.
fn recovery(old: &Config, new: &Config) -> Verdict {
    fn turn(config: &Config) -> Option<&Turn> {
        config.body().carry_over.refresh.round.as_ref()?.turn.as_ref()
    }
    let Some(step) = turn(new).filter(|&step| turn(old) != Some(step)) else { return Ok(()) };
    ensure(old.body().handovers.is_empty(), || "goes on with a recovery in mid-handover".into())?;
    let others = old.members().filter(|it| it.active && it.key() != step.member.key);
    let is_there = |other: &Member| {
        new.has_member(other.contact.id)
            && !new.body().carry_over.silence.contains_key(&other.key())
    };
    ensure(others.clone().all(is_there), || "goes on with a recovery without a member".into())?;
    let is_spare = others.count() >= old.settings().largest().size();
    ensure(is_spare || !step.steps_out, || "recovers a member that cannot be spared".into())
}
