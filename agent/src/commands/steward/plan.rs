//! What the steward is asked to bring about: its flags, or a StatefulSet as it is now.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rota_core::{Address, Setting};
use serde::Deserialize;
use serde_json::Value;

use crate::cli::Steward;
use crate::failure::{Failure, Result};
use crate::kubernetes::{self, Endpoint, Endpoints, Resource};

/// The StatefulSet's annotation that holds a [`Spec`]. One read gives it together with the size, and
/// whoever may write it could run a pod with the authority's Secret anyway.
const ANNOTATION: &str = "rota/steward";
/// The chart's limit on `replicas`, which `kubectl scale` does not know.
const MAX_REPLICAS: usize = 500;

/// What the chart's values say, beyond the size.
#[derive(Deserialize)]
struct Spec {
    /// What follows a pod's name in its node's address: `.SERVICE.NAMESPACE.svc.DOMAIN:PORT`.
    suffix: String,
    /// The ordinals of the pods whose members are to be revoked while they run.
    retiring: BTreeSet<usize>,
    seeds: Vec<Address>,
    /// Each as `KEY=VALUE`.
    settings: Vec<String>,
    clients: BTreeMap<String, Value>,
    #[serde(default)]
    zones: bool,
}

pub struct Plan {
    /// The addresses that are to have a member each.
    pub nodes: Vec<Address>,
    retiring: Vec<Address>,
    /// For every profile, before the nodes' own addresses.
    pub seeds: Vec<Address>,
    /// A setting that cannot be read, like a bad client, must not keep members from being retired. So
    /// both fail only where they are used.
    settings: std::result::Result<Vec<Setting>, String>,
    /// The profiles to issue, by name.
    pub clients: BTreeMap<String, Value>,
    pub set: Option<StatefulSet>,
}

/// The StatefulSet that is followed, and its pods.
pub struct StatefulSet {
    pub name: String,
    pub uid: String,
    pub resource_version: String,
    pub replicas: usize,
    /// How long a deleted pod may run on.
    pub grace: Duration,
    pub suffix: String,
    pub endpoints: Endpoints,
    /// Whether each member's domain is its pod's zone.
    pub has_zones: bool,
}

impl StatefulSet {
    pub fn address(&self, ordinal: usize) -> Result<Address> {
        format!("{}-{ordinal}{}", self.name, self.suffix).parse().map_err(Failure::bad_input)
    }

    /// `None` for a member that is no pod of this set, which the steward leaves alone.
    pub fn ordinal(&self, address: &Address) -> Option<usize> {
        kubernetes::ordinal(&self.name, address.as_str().strip_suffix(&self.suffix)?)
    }

    pub fn endpoint(&self, address: &Address) -> Option<&Endpoint> {
        self.endpoints.get(&self.ordinal(address)?)
    }
}

impl Plan {
    pub fn of_nodes(nodes: Vec<Address>) -> Self {
        let (retiring, seeds, clients) = Default::default();
        Self { nodes, retiring, seeds, settings: Ok(Vec::new()), clients, set: None }
    }

    pub fn read(args: &Steward) -> Result<Self> {
        let Some(name) = &args.stateful_set else {
            return Ok(Self {
                retiring: args.retiring.clone(),
                settings: Ok(args.settings.clone()),
                ..Self::of_nodes(args.nodes.clone())
            });
        };
        let object = Resource::stateful_set(name).get()?;
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let spec: Spec = serde_json::from_str(&text(
            &object["metadata"]["annotations"][ANNOTATION],
        ))
        .map_err(|error| {
            Failure::bad_input(format!(
                "the StatefulSet {name} has no valid annotation {ANNOTATION} ({error}); \
                     `helm upgrade` writes it"
            ))
        })?;
        let grace = &object["spec"]["template"]["spec"]["terminationGracePeriodSeconds"];
        let set = StatefulSet {
            name: name.clone(),
            uid: text(&object["metadata"]["uid"]),
            resource_version: text(&object["metadata"]["resourceVersion"]),
            replicas: kubernetes::replicas(&object),
            grace: Duration::from_secs(grace.as_u64().unwrap_or(0)),
            suffix: spec.suffix,
            has_zones: spec.zones,
            endpoints: kubernetes::endpoints(name)?,
        };
        if set.replicas > MAX_REPLICAS {
            return Err(Failure::bad_input(format!(
                "a steward follows up to {MAX_REPLICAS} pods; lower the StatefulSet's replicas"
            )));
        }
        let staying = (0..set.replicas).filter(|ordinal| !spec.retiring.contains(ordinal));
        let setting =
            |text: &String| text.parse().map_err(|error| format!("the setting {text}: {error}"));
        Ok(Self {
            nodes: staying.map(|ordinal| set.address(ordinal)).collect::<Result<_>>()?,
            retiring: Vec::new(),
            seeds: spec.seeds,
            settings: spec.settings.iter().map(setting).collect(),
            clients: spec.clients,
            set: Some(set),
        })
    }

    pub fn settings(&self) -> Result<&[Setting]> {
        self.settings.as_deref().map_err(Failure::bad_input)
    }

    /// The nodes whose names may be looked up. A lookup before a pod has its address would have DNS tell every
    /// client for the next 30 seconds that there is no such node.
    pub fn resolvable(&self) -> Vec<Address> {
        let exists =
            |node: &&Address| self.set.as_ref().is_none_or(|set| set.endpoint(node).is_some());
        self.nodes.iter().filter(exists).cloned().collect()
    }

    /// Whether the member at `address` is to be revoked, and no other admitted there.
    pub fn retires(&self, address: &Address) -> bool {
        match &self.set {
            Some(set) => set.ordinal(address).is_some() && !self.nodes.contains(address),
            None => self.retiring.contains(address),
        }
    }

    /// Whether the pod at `address` has been deleted. It stops at once unless it is enrolled, so an
    /// admission could list a node that is gone.
    pub fn is_stopping(&self, address: &Address) -> bool {
        let endpoint = self.set.as_ref().and_then(|set| set.endpoint(address));
        endpoint.is_some_and(|endpoint| endpoint.is_terminating)
    }

    /// What an operator calls the node at `address`.
    pub fn name<'a>(&self, address: &'a Address) -> &'a str {
        let pod = self.set.as_ref().and_then(|set| address.as_str().strip_suffix(&set.suffix));
        pod.unwrap_or(address.as_str())
    }
}
