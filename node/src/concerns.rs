//! What a cluster is waiting for, and what its operator can do about it, in words. `rota status` and
//! the status page both say this.

use std::collections::{BTreeMap, BTreeSet};

use rota_core::{Change, ClusterVersion, Config, Group, Member, PublicKey, Support, Suspensions};

const NAMED_AT_ONCE: usize = 5;
const RESTART_OR_RECOVER: &str = "Start them again. If they or their disks are gone for good, recover the \
     cluster from the other nodes' disks: see `rota authority fence --help`";

/// One thing that is wrong with a cluster, or that it is waiting for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Concern {
    /// Whether calls fail because of it.
    pub is_outage: bool,
    pub what: String,
    /// What the operator can do about it.
    pub remedy: String,
}

fn concern(what: String, remedy: &str) -> Concern {
    Concern { is_outage: false, what, remedy: remedy.into() }
}

fn outage(what: String) -> Concern {
    Concern { is_outage: true, ..concern(what, RESTART_OR_RECOVER) }
}

fn name(config: &Config, key: PublicKey) -> String {
    config.address(key).map_or_else(|| key.to_string(), ToString::to_string)
}

fn names(config: &Config, keys: impl IntoIterator<Item = PublicKey>) -> Option<String> {
    names_up_to(NAMED_AT_ONCE, config, keys)
}

/// The nodes' addresses, as a list in words. `None` if there are none.
pub(crate) fn names_up_to(
    most: usize,
    config: &Config,
    keys: impl IntoIterator<Item = PublicKey>,
) -> Option<String> {
    let all: BTreeSet<_> = keys.into_iter().map(|key| name(config, key)).collect();
    let some = all.iter().take(most).cloned().collect::<Vec<_>>().join(", ");
    match all.len() {
        0 => None,
        count if count <= most => Some(some),
        count => Some(format!("{some} and {} more", count - most)),
    }
}

/// The changes that the committee has accepted and that have yet to take effect, in words.
pub fn waiting(config: &Config) -> Vec<String> {
    let carry_over = &config.body().carry_over;
    let changes =
        carry_over.changes.iter().map(|(key, change)| match (change, name(config, *key)) {
            (Change::Add { admission, .. }, _) => format!("admitting {}", admission.address),
            (Change::Revoke | Change::Evict, node) => format!("removing {node}"),
            (Change::Replace { .. }, node) => format!("refilling {node}"),
            (Change::Inactive, node) => format!("marking {node} inactive"),
            (Change::Reconnect, node) => format!("marking {node} active"),
            (Change::Move(address), node) => format!("moving {node} to {address}"),
        });
    let settings = carry_over.settings.pairs().into_iter().zip(config.settings().pairs());
    let unmet = settings.filter(|(wanted, in_force)| wanted != in_force);
    let unmet = unmet.map(|((name, value), _)| format!("setting {name}={value}"));
    let recovery = carry_over.refresh.round.map(|round| match round.turn {
        Some(turn) => format!("proactive recovery of {}", name(config, turn.member.key)),
        None => "proactive recovery, until no member is missing and no data is on its way".into(),
    });
    let attestors =
        (!carry_over.successors.is_empty()).then(|| "dealing the key of attested storage".into());
    changes.chain(unmet).chain(recovery).chain(attestors).collect()
}

/// The members whose return is delayed because they have come back too often (flap damping).
pub fn held_back(config: &Config) -> impl Iterator<Item = &Member> {
    let changes = config.body().carry_over.changes.iter();
    let returning = changes.filter(|(_, change)| change.is_return());
    returning
        .filter_map(|&(key, _)| config.member(key))
        .filter(|member| config.epoch() < member.next_return())
}

/// The listed nodes that have answered with a binary that does not support `version`.
pub fn outdated<'a>(
    config: &'a Config,
    support: &'a BTreeMap<PublicKey, Support>,
    version: ClusterVersion,
) -> impl Iterator<Item = PublicKey> + 'a {
    let lacking = support.iter().filter(move |(_, support)| support.max_version < version);
    lacking.map(|(&key, _)| key).filter(|&key| config.lists(key))
}

/// All that is of concern in a cluster, the worst first. `silent` are the nodes that do not answer,
/// and `support` is what the others run.
pub fn concerns(
    config: &Config,
    silent: &BTreeSet<PublicKey>,
    support: &BTreeMap<PublicKey, Support>,
) -> Vec<Concern> {
    let outdated: BTreeSet<_> = outdated(config, support, config.version()).collect();
    let mut concerns: Vec<_> = outages(config, &(silent | &outdated)).collect();
    let is_down = !concerns.is_empty();
    concerns.extend(names(config, outdated.iter().copied()).map(|nodes| {
        concern(
            format!(
                "the cluster is at version {}, which the release on {nodes} does not support",
                config.version()
            ),
            "Start that with a newer release. Until then it takes no part, and counts among the f faults",
        )
    }));
    concerns.extend(raise(config, support));

    let suspensions = config.header().suspensions();
    concerns.extend(suspended(config, &suspensions));
    // A suspended member is inactive though it answers.
    let is_down_for_long = |member: &Member| !member.active && !suspensions.contains(member.key());
    let absent = config.members().filter(|it| is_down_for_long(it) || silent.contains(&it.key()));
    let absent = absent.filter(|member| !outdated.contains(&member.key()));
    concerns.extend(names(config, absent.map(Member::key)).filter(|_| !is_down).map(|nodes| {
        concern(
            format!("no answer from {nodes}; the others carry on"),
            "Start what is down. To replace a node, admit another and revoke it",
        )
    }));
    concerns.extend(short_of_members(config));
    let of_domains = crate::domains::troubles(config).into_iter();
    concerns.extend(of_domains.map(|(what, remedy)| concern(what, &remedy)));
    if let count @ 1.. = config.body().handovers.len() {
        let leavers = config.body().leaving.iter().map(|leaver| leaver.id.key);
        let remedy = match names(config, leavers.filter(|&key| config.member(key).is_none())) {
            Some(leavers) => {
                format!("Keep {leavers} running until `rota status` no longer lists it as leaving")
            }
            None => "Wait, and stop no node meanwhile".into(),
        };
        let what = format!(
            "handovers under way: {count}; each ends when a quorum of its group has copied its arc"
        );
        concerns.push(concern(what, &remedy));
    }
    concerns.extend(held_back(config).take(NAMED_AT_ONCE).map(|member| {
        let (node, epoch) = (&member.contact.address, member.next_return());
        concern(
            format!("{node} has come back too often, and waits until epoch {epoch}"),
            "Check its disk and its network, or replace it",
        )
    }));
    concerns
}

/// Says what each suspended member has done, and whether groups still depend on it.
fn suspended<'a>(
    config: &'a Config,
    suspensions: &'a Suspensions,
) -> impl Iterator<Item = Concern> + 'a {
    suspensions.iter().take(NAMED_AT_ONCE).map(move |(key, suspension)| {
        let (node, since, offence) = (name(config, key), suspension.since, suspension.offence);
        let has_place =
            config.member(key).is_some_and(|it| config.groups_of(it.contact.id).next().is_some());
        let first = match has_place {
            true => "No other member has taken its place, so keep it running, and admit another if there is no spare. ",
            false => "",
        };
        concern(
            format!("{node} is suspended since epoch {since}: it {offence}"),
            &format!(
                "{first}`rota cluster evidence {key} --out FILE` fetches the proof. Then revoke the node, or \
                 once its fault is mended, sign `rota authority pardon`"
            ),
        )
    })
}

/// Names the nodes that keep the cluster version from being raised, once another node has been
/// upgraded.
fn raise(config: &Config, support: &BTreeMap<PublicKey, Support>) -> Option<Concern> {
    let listed = support.iter().filter(|(key, _)| config.lists(**key));
    let newest = listed.map(|(_, support)| support.max_version).max()?;
    let nodes = names(config, outdated(config, support, newest))?;
    (newest > config.version()).then(|| {
        concern(
            format!(
                "an upgrade is under way: the release on {nodes} does not support version {newest}"
            ),
            &format!(
                "Upgrade one node at a time. Then sign version={newest} with `rota authority set` and give that to `rota cluster submit`, after which no node can go back"
            ),
        )
    })
}

/// The quorums that are lost for want of the `silent` nodes: the committee's, or else those of
/// groups and their predecessors.
fn outages(config: &Config, silent: &BTreeSet<PublicKey>) -> impl Iterator<Item = Concern> {
    let header = config.header();
    let seats: Vec<_> = header.committee_keys().filter(|key| silent.contains(key)).collect();
    let committee =
        (seats.len() > header.quorums().faults()).then(|| names(config, seats)).flatten();
    let committee = committee.map(|nodes| {
        let (quorum, size) = (header.quorums().quorum(), header.committee.len());
        outage(format!(
            "epochs and leases have stopped: they need {quorum} of the committee's \
             {size}, and there is no answer from {nodes}"
        ))
    });

    let missing =
        |group: &Group| group.keys().filter(|key| silent.contains(key)).collect::<Vec<_>>();
    let is_stuck = |group: &&Group| missing(group).len() > group.quorums().faults();
    let (mut share, mut awaited) = (0.0, Vec::new());
    for group in config.groups().filter(|_| committee.is_none()) {
        let stuck: Vec<_> =
            config.predecessors(group.id).iter().chain([&group]).filter(is_stuck).collect();
        share += if stuck.is_empty() { 0.0 } else { group.arc.share() };
        awaited.extend(stuck.into_iter().flat_map(missing));
    }
    let groups = names(config, awaited).map(|nodes| {
        outage(format!(
            "{:.0}% of the ring has no quorum to serve it or to hand it over, for want of {nodes}",
            (100.0 * share).max(1.0)
        ))
    });
    committee.into_iter().chain(groups)
}

/// The concern that changes are waiting because too few members would be left.
fn short_of_members(config: &Config) -> Option<Concern> {
    let body = config.body();
    let is_revoked = |member: &&Member| body.revoked.contains_key(&member.key());
    let staying = || config.members().filter(|member| !is_revoked(member));
    let (wanted, quorums) = (body.carry_over.settings, config.settings().largest());
    let needed = wanted.members_needed().saturating_sub(staying().count());
    let needed =
        needed.max(quorums.quorum().saturating_sub(staying().filter(|m| m.active).count()));
    let waiting = waiting(config);
    (needed > 0 && !waiting.is_empty()).then(|| {
        let what = format!(
            "waiting for more members: {}",
            waiting[..waiting.len().min(NAMED_AT_ONCE)].join(", ")
        );
        concern(what, &format!("Admit {needed} more with `rota authority admit`"))
    })
}
