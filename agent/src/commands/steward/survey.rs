//! Who answers at each of the addresses that the steward has been given.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rota_core::files::RequestFile;
use rota_core::{Address, Genesis, PublicKey, document};
use tokio::task::JoinSet;

use super::plan::Plan;
use super::report::Wait;
use crate::monitor::HAS_DATA;

const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_REQUEST_BYTES: u64 = 16 << 10;
const NO_POD: &str = "its pod has not started";

struct Answer {
    request: RequestFile,
    has_data: bool,
}

/// For each address, its node's answer or why there is none.
pub struct Survey(BTreeMap<Address, Result<Answer, String>>);

impl Survey {
    /// Asks the plan's nodes, and every other pod that its StatefulSet still has. A pod is asked at its IP
    /// address, which DNS may not have yet.
    pub async fn take(plan: &Plan, http_port: Option<u16>) -> Self {
        let pods =
            plan.set.iter().flat_map(|set| set.endpoints.keys().flat_map(|&n| set.address(n)));
        let mut answers = JoinSet::new();
        for address in plan.nodes.iter().cloned().chain(pods).collect::<BTreeSet<_>>() {
            let host = match &plan.set {
                Some(set) => set.endpoint(&address).map(|endpoint| endpoint.ip.to_string()),
                None => address.as_str().rsplit_once(':').map(|(host, _)| host.into()),
            };
            let port = http_port.unwrap_or(address.port());
            answers.spawn_blocking(move || {
                let host = host.ok_or_else(|| NO_POD.to_owned());
                (address.clone(), host.and_then(|host| ask(&address, &host, port)))
            });
        }
        Self(answers.join_all().await.into_iter().collect())
    }

    /// The request of the node at `address`, or why there is none.
    pub fn request(&self, address: &Address) -> Result<&RequestFile, &str> {
        let answer = self.0.get(address).ok_or(NO_POD)?;
        answer.as_ref().map(|answer| &answer.request).map_err(String::as_str)
    }

    pub fn founders(&self, plan: &Plan) -> Result<Vec<RequestFile>, Wait> {
        if let Some(Answer { request, .. }) =
            self.0.values().flatten().find(|answer| answer.has_data)
        {
            let text = format!(
                "the node at {} holds a cluster's data, so nothing is founded; put that cluster's \
                 genesis.toml and authority.key back, or delete every node's volume",
                request.node.address
            );
            return Err(Wait::warning("DataFound", text));
        }
        let founder = |address| {
            self.request(address).cloned().map_err(|cause| {
                let name = plan.name(address);
                Wait::normal(
                    "Waiting",
                    format!("waiting for {name}, to found the cluster: {cause}"),
                )
            })
        };
        plan.nodes.iter().collect::<BTreeSet<_>>().into_iter().map(founder).collect()
    }

    /// Whether every node answers, and none has data or could still found the cluster of `genesis`.
    pub fn has_lost(&self, genesis: &Genesis) -> bool {
        let is_founder = |key| genesis.founders.iter().any(|founder| founder.key == key);
        let is_empty = |answer: &Answer| !answer.has_data && !is_founder(answer.request.node.key);
        self.0.values().all(|answer| answer.as_ref().is_ok_and(is_empty))
    }

    /// Whether a member's address has gone to another key. One that is silent, or that nobody has
    /// asked about, keeps its place.
    pub fn has_replaced(&self, key: PublicKey, address: &Address) -> bool {
        matches!(self.0.get(address), Some(Ok(answer)) if answer.request.node.key != key)
    }
}

fn ask(address: &Address, host: &str, port: u16) -> Result<Answer, String> {
    let config =
        ureq::Agent::config_builder().timeout_global(Some(TIMEOUT)).proxy(None).max_redirects(0);
    let response =
        ureq::Agent::from(config.build()).get(format!("http://{host}:{port}/request.toml")).call();
    let mut response =
        response.map_err(|error| format!("its --http does not answer on port {port} ({error})"))?;
    let has_data = response.headers().get(HAS_DATA).is_some_and(|value| value == "true");
    let bytes = response.body_mut().with_config().limit(MAX_REQUEST_BYTES).read_to_vec();
    let request: RequestFile = document::parse(&bytes.map_err(|error| error.to_string())?)
        .map_err(|error| format!("its answer {error}"))?;
    // A name may still lead to an IP address that has gone to another node.
    if request.node.address != *address {
        return Err(format!("the node that answers there calls itself {}", request.node.address));
    }
    Ok(Answer { request, has_data })
}

#[cfg(test)]
mod tests {
    use rota_core::{Settings, fixtures};

    use super::*;

    fn survey(has_data: bool) -> Survey {
        let founder = fixtures::genesis(1, Settings::default(), 0).founders.remove(0);
        let answer = Answer { request: RequestFile::new(&fixtures::key(0), founder), has_data };
        Survey(
            [(0, Ok(answer)), (1, Err("down".into()))]
                .map(|(n, answer)| (fixtures::address(n), answer))
                .into(),
        )
    }

    #[test]
    fn a_member_loses_its_place_only_to_another_key() {
        let is_replaced = |(key, address)| {
            survey(true).has_replaced(fixtures::member(key).key, &fixtures::address(address))
        };
        assert_eq!([(0, 0), (1, 1), (2, 2), (7, 0)].map(is_replaced), [false, false, false, true]);
    }

    #[test]
    fn nothing_is_founded_over_data_or_without_every_node() {
        let plan = Plan::of_nodes([0, 1].map(fixtures::address).into());
        let refusal = |has_data| survey(has_data).founders(&plan).unwrap_err().text().to_owned();
        assert!(
            refusal(true).contains("holds a cluster's data")
                && refusal(false).contains("waiting for")
        );
    }

    #[test]
    fn a_cluster_is_lost_only_if_every_node_is_known_to_be_new() {
        let ours = fixtures::genesis(4, Settings::default(), 0);
        let mut earlier = ours.clone();
        earlier.founders.remove(0);
        assert!(!survey(false).has_lost(&earlier), "one node is silent");
        let is_lost = |(has_data, genesis)| {
            let mut survey = survey(has_data);
            survey.0.remove(&fixtures::address(1));
            survey.has_lost(genesis)
        };
        assert_eq!(
            [(false, &earlier), (true, &earlier), (false, &ours)].map(is_lost),
            [true, false, false]
        );
    }
}
