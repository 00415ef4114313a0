//! Takes each member's domain from the zone of its pod's machine.
//!
//! The zone comes from Kubernetes, and never from the node: one that has been taken over could
//! otherwise name a domain of its own, and win that domain's places.

use rota_client::Status;
use rota_core::files::RequestFile;
use rota_core::{Address, Domain, PublicKey};

use super::plan::Plan;
use super::report::Wait;

/// The domain of the pod at `address`; `None` if the plan takes no domains from zones.
fn zone(plan: &Plan, address: &Address) -> Result<Option<Domain>, Wait> {
    let Some(set) = plan.set.as_ref().filter(|set| set.has_zones) else { return Ok(None) };
    let zone = set.endpoint(address).and_then(|endpoint| endpoint.zone.clone());
    zone.map(Some).ok_or_else(|| {
        let text = format!(
            "the machine of {} has no label topology.kubernetes.io/zone; give it one, and \
             delete the pod",
            plan.name(address)
        );
        Wait::warning("NoZone", text)
    })
}

/// `request` as it is to be signed for a cluster that has `status`, or for a new one. Without zones it
/// gets the domain of the member that it replaces, and only a new address is taken at its word.
pub fn placed(
    plan: &Plan,
    status: Option<&Status>,
    request: &RequestFile,
) -> Result<RequestFile, Wait> {
    let (mut request, members) = (request.clone(), status.iter().flat_map(|it| &it.members));
    let address = &request.node.address;
    let mut replaced = members.filter(|member| member.address == address.as_str());
    request.domain = match status {
        // Version 1 has no domains, so there a member gets its own after the raise.
        Some(status) if status.version == 1 => None,
        _ => (zone(plan, address)?)
            .or_else(|| replaced.find_map(|member| member.domain.as_ref()?.parse().ok()))
            .or(request.domain.clone()),
    };
    Ok(request)
}

/// Whether the setting `domains` is on.
pub fn are_in_force(status: &Status) -> bool {
    status.settings.iter().any(|(name, value)| name == "domains" && value == "on")
}

/// The members that stay, and whose pods run in another zone than their domain, each with that zone.
pub fn mislabelled<'a>(
    plan: &'a Plan,
    status: &'a Status,
) -> impl Iterator<Item = Result<(PublicKey, Address, Domain), Wait>> + 'a {
    status.members.iter().filter_map(|member| {
        let address: Address = member.address.parse().ok()?;
        // A pod that has not started has no zone yet.
        plan.set.as_ref()?.endpoint(&address).filter(|_| plan.nodes.contains(&address))?;
        match zone(plan, &address).transpose()? {
            Ok(zone) if member.domain.as_deref() == Some(zone.as_str()) => None,
            Ok(zone) => Some(Ok((member.key.to_string().parse().ok()?, address, zone))),
            Err(wait) => Some(Err(wait)),
        }
    })
}
