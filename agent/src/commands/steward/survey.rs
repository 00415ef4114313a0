//! Who answers at each of the addresses that the steward has been given.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::files::RequestFile;
use rota_core::{Address, PublicKey, document};
use tokio::task::JoinSet;

use crate::cli::Steward;
use crate::failure::{Failure, Result};
use crate::monitor::HAS_DATA;

const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_REQUEST_BYTES: u64 = 16 << 10;

struct Answer {
    request: RequestFile,
    has_data: bool,
}

/// For each address, its node's answer or why there is none.
pub struct Survey(BTreeMap<Address, std::result::Result<Answer, String>>);

impl Survey {
    pub async fn take(args: &Steward) -> Self {
        let mut answers = JoinSet::new();
        for address in args.nodes.clone() {
            let port = args.http_port.unwrap_or(address.port());
            answers.spawn_blocking(move || (address.clone(), ask(&address, port)));
        }
        Self(answers.join_all().await.into_iter().collect())
    }

    pub fn requests(&self) -> impl Iterator<Item = &RequestFile> {
        self.0.values().flatten().map(|answer| &answer.request)
    }

    pub fn founders(&self) -> Result<Vec<RequestFile>> {
        if let Some(Answer { request, .. }) =
            self.0.values().flatten().find(|answer| answer.has_data)
        {
            return Err(Failure::bad_input(format!(
                "the node at {} holds a cluster's data, so nothing is founded; put that \
                 cluster's genesis.toml and authority.key back",
                request.node.address
            )));
        }
        let missing = |address, cause| {
            Failure::Unavailable(format!(
                "waiting for the node at {address}, to found the cluster: {cause}"
            ))
        };
        let founder = |(address, answer): (_, &std::result::Result<Answer, String>)| {
            answer
                .as_ref()
                .map(|answer| answer.request.clone())
                .map_err(|cause| missing(address, cause.clone()))
        };
        self.0.iter().map(founder).collect()
    }

    /// Whether a member's address has gone to another key. One that is silent, or that nobody has
    /// asked about, keeps its place.
    pub fn has_replaced(&self, key: PublicKey, address: &Address) -> bool {
        matches!(self.0.get(address), Some(Ok(answer)) if answer.request.node.key != key)
    }
}

fn ask(address: &Address, port: u16) -> std::result::Result<Answer, String> {
    let host = address.as_str().rsplit_once(':').map_or("", |(host, _)| host);
    let config =
        ureq::Agent::config_builder().timeout_global(Some(TIMEOUT)).proxy(None).max_redirects(0);
    let response =
        ureq::Agent::from(config.build()).get(format!("http://{host}:{port}/request.toml")).call();
    let mut response = response.map_err(|error| {
        format!(
            "{error}, on the HTTP port {port}; see the node's --http and the steward's --http-port"
        )
    })?;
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
        let refusal = |has_data| survey(has_data).founders().unwrap_err().to_string();
        assert!(
            refusal(true).contains("holds a cluster's data")
                && refusal(false).contains("waiting for")
        );
    }
}
