//! The pods of a StatefulSet, as the EndpointSlices of its headless Service show them.
//!
//! These say what DNS will say, without its cache: a name that is looked up before its pod has an
//! address stays unknown for 30 seconds. And unlike the pods, they hold nothing private.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use rota_core::Domain;
use serde_json::Value;

use super::Resource;
use crate::failure::Result;

/// A pod that has an address, and whose container has not ended for good.
#[derive(Clone, Debug, PartialEq)]
pub struct Endpoint {
    pub ip: Ipv4Addr,
    /// Whether its readiness probe passes.
    pub is_serving: bool,
    /// Whether the pod has been deleted, and is in its grace period.
    pub is_terminating: bool,
    /// Its machine's label `topology.kubernetes.io/zone`. Any label's value is a valid domain.
    pub zone: Option<Domain>,
}

/// By the pods' ordinals.
pub type Endpoints = BTreeMap<usize, Endpoint>;

/// The ordinal of the pod named `pod`, if it is one of the StatefulSet `set`.
pub fn ordinal(set: &str, pod: &str) -> Option<usize> {
    let digits = pod.strip_prefix(set)?.strip_prefix('-')?;
    digits.parse::<usize>().ok().filter(|ordinal| ordinal.to_string() == digits)
}

/// The pods of the StatefulSet `set`, whose headless Service has the same name.
pub fn endpoints(set: &str) -> Result<Endpoints> {
    let path = format!("endpointslices?labelSelector=kubernetes.io/service-name%3D{set}");
    Ok(parse(set, &Resource { group: "apis/discovery.k8s.io/v1", path }.get()?))
}

fn parse(set: &str, slices: &Value) -> Endpoints {
    fn list(value: &Value) -> impl Iterator<Item = &Value> {
        value.as_array().into_iter().flatten()
    }
    let pod = |endpoint: &Value| {
        let is = |condition| endpoint["conditions"][condition] == true;
        let ip = endpoint["addresses"][0].as_str()?.parse().ok()?;
        let ordinal = ordinal(set, endpoint["targetRef"]["name"].as_str()?)?;
        let zone = endpoint["zone"].as_str().and_then(|zone| zone.parse().ok());
        Some((
            ordinal,
            Endpoint { ip, is_serving: is("serving"), is_terminating: is("terminating"), zone },
        ))
    };
    list(&slices["items"]).flat_map(|slice| list(&slice["endpoints"])).filter_map(pod).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_the_sets_own_pods_count() {
        let pod = |name, ip| {
            let conditions = json!({ "ready": true, "serving": false, "terminating": true });
            json!({ "targetRef": { "name": name }, "addresses": [ip], "conditions": conditions, "zone": "EU-1a" })
        };
        let slices = json!({ "items": [
            { "endpoints": null },
            { "endpoints": [pod("a-1", "fd00::1")] },
            { "endpoints": [pod("a-1", "10.0.0.1"), pod("a-b-2", "10.0.0.2"), pod("a-03", "10.0.0.3")] },
        ] });
        let ip = Ipv4Addr::new(10, 0, 0, 1);
        let expected =
            Endpoint { ip, is_serving: false, is_terminating: true, zone: "eu-1a".parse().ok() };
        assert_eq!(parse("a", &slices), [(1, expected)].into());
    }
}
