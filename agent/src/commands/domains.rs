//! What the commands tell an operator about domains, before it is too late to think again.

use std::collections::BTreeSet;

use rota_client::{Client, Error, Status};
use rota_core::files::RequestFile;
use rota_core::{Census, ClusterVersion, Domain, Genesis, Grant, Quorums, Setting};

use super::{misspelling, note};

const NAMED_AT_ONCE: usize = 5;
const LISTED_AT_ONCE: usize = 20;
/// With f places each, it takes so many to fill 3f+1.
const FEWEST: usize = 4;

pub const WARNING: &str = "warning: with domains=on, older clients will be refused: every command, \
    gateway and program of release 1 (0.1.0). Upgrade them first, since domains cannot be turned \
    off again";

/// For a genesis whose requests have asked for domains: what they have come to.
pub fn describe_genesis(genesis: &Genesis) {
    if genesis.version == ClusterVersion::V1 {
        return note(
            "version 1 has no domains, so those in the requests are left out; after the raise, \
             `rota authority label` gives each member its own",
        );
    }
    for founder in &genesis.founders {
        if let Some(domain) = genesis.domains.get(&founder.key) {
            note(format!("{} is in the domain {domain}", founder.address));
        }
    }
    check_spelling(genesis);
    match genesis.clone().with_domains_on() {
        _ if genesis.extensions.has_domains() => note(
            "domains=on: no domain gets more than f places in a group, or f_ms seats. Older clients \
             will be refused: every command, gateway and program of release 1 (0.1.0). To serve \
             those, sign again with --set domains=off",
        ),
        Ok(_) => note("domains=off, so the domains have no effect yet"),
        Err(why) => note(format!("domains=off, so the domains have no effect yet: {why}")),
    }
}

pub fn check_spelling(genesis: &Genesis) {
    misspelling::warn(genesis.domains.values().map(Domain::as_str));
}

/// The domains that have members.
pub fn names(status: &Status) -> BTreeSet<&str> {
    status.members.iter().filter_map(|member| member.domain.as_deref()).collect()
}

pub fn list(names: &BTreeSet<&str>) -> String {
    let more = (names.len() > LISTED_AT_ONCE).then_some("and more");
    names.iter().copied().take(LISTED_AT_ONCE).chain(more).collect::<Vec<_>>().join(", ")
}

/// A node names its own domain, and one that got a domain to itself would win extra places.
pub fn describe_admission(request: &RequestFile) {
    if let Some(domain) = &request.domain {
        note(format!(
            "admitting {} to the domain {domain}; if it belongs to another, sign again with \
             --domain, and hand out only that. It needs a cluster at version 2",
            request.node.address
        ));
    }
}

/// Warns before `grant` is submitted, if it turns domains on, begins one or gives one up.
pub async fn announce(client: &Client, grant: &Grant) -> Result<(), Error> {
    match grant {
        Grant::Set { settings, .. } if Setting::domains_among(settings) == Some(true) => {
            announce_switch(&client.status().await?);
        }
        Grant::Label { domain, .. } => announce_label(&client.status().await?, domain),
        Grant::Revoke { key } => announce_revocation(&client.status().await?, &key.to_string()),
        _ => {}
    }
    Ok(())
}

fn setting<'a>(status: &'a Status, name: &str) -> Option<&'a str> {
    status.settings.iter().find(|it| it.0 == name).map(|(_, value)| value.as_str())
}

fn announce_label(status: &Status, domain: &Domain) {
    let known = names(status);
    if !known.is_empty() && !known.contains(domain.as_str()) {
        note(format!("{domain} is a new domain; the cluster has {}", list(&known)));
        misspelling::warn(known.into_iter().chain([domain.as_str()]));
    }
}

/// A revocation is the one certificate that may loosen the cap.
fn announce_revocation(status: &Status, key: &str) {
    let Some(f) = setting(status, "f").and_then(|f| f.parse().ok()) else { return };
    let mut staying = Census::default();
    for member in status.members.iter().filter(|member| member.key.to_string() != key) {
        let domain = member.domain.as_ref().and_then(|name| name.parse::<Domain>().ok());
        staying.add(domain.as_ref(), member.active);
    }
    if setting(status, "domains") == Some("on") && !staying.fills(Quorums::tolerating(f)) {
        note(
            "warning: the other members are in too few domains, so one domain gets more than f \
             places in a group, and none is tolerated as a whole until another is admitted",
        );
    }
}

/// Also names the members that stand in the way of `domains=on`.
fn announce_switch(status: &Status) {
    if setting(status, "domains") != Some("on") {
        note(WARNING);
    }
    let known = names(status);
    misspelling::warn(known.iter().copied());
    if let count @ 1..FEWEST = known.len() {
        note(format!(
            "it takes {FEWEST} domains, and the members are in {count}: {}",
            list(&known)
        ));
    }
    let unlabelled: Vec<_> = status.members.iter().filter(|it| it.domain.is_none()).collect();
    for member in unlabelled.iter().take(NAMED_AT_ONCE) {
        note(format!("the member {} at {} has no domain yet", member.key, member.address));
    }
    if let more @ 1.. = unlabelled.len().saturating_sub(NAMED_AT_ONCE) {
        note(format!("nor have {more} more"));
    }
    if !unlabelled.is_empty() {
        note("label them, and then sign domains=on anew, since the labels will supersede this one");
    }
}
