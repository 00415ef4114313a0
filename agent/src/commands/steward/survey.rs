//! Who answers at each of the addresses that the steward has been given.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::files::RequestFile;
use rota_core::{Address, PublicKey, document};
use tokio::task::JoinSet;

use crate::cli::Steward;
use crate::failure::{Failure, Result};

const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_REQUEST_BYTES: u64 = 16 << 10;

/// For each address, its node's request or why there is none.
pub struct Survey(BTreeMap<Address, std::result::Result<RequestFile, String>>);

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
        self.0.values().flatten()
    }

    pub fn all_requests(&self) -> Result<Vec<RequestFile>> {
        let missing = |address, cause| {
            Failure::Unavailable(format!(
                "waiting for the node at {address}, to found the cluster: {cause}"
            ))
        };
        self.0
            .iter()
            .map(|(address, answer)| answer.clone().map_err(|cause| missing(address, cause)))
            .collect()
    }

    /// Whether a member's address has been given up, or has gone to another key. One that is merely
    /// silent keeps its place.
    pub fn has_no_place_for(&self, key: PublicKey, address: &str) -> bool {
        let answer = address.parse().ok().and_then(|address: Address| self.0.get(&address));
        answer.is_none_or(|answer| answer.as_ref().is_ok_and(|request| request.node.key != key))
    }
}

fn ask(address: &Address, port: u16) -> std::result::Result<RequestFile, String> {
    let host = address.as_str().rsplit_once(':').map_or("", |(host, _)| host);
    let config =
        ureq::Agent::config_builder().timeout_global(Some(TIMEOUT)).proxy(None).max_redirects(0);
    let response =
        ureq::Agent::from(config.build()).get(format!("http://{host}:{port}/request.toml")).call();
    let bytes = response.and_then(|mut response| {
        response.body_mut().with_config().limit(MAX_REQUEST_BYTES).read_to_vec()
    });
    let request: RequestFile = document::parse(&bytes.map_err(|error| error.to_string())?)
        .map_err(|error| format!("its answer {error}"))?;
    // A name may still lead to an IP address that has gone to another node.
    if request.node.address != *address {
        return Err(format!("the node that answers there calls itself {}", request.node.address));
    }
    Ok(request)
}

#[cfg(test)]
mod tests {
    use rota_core::{Settings, fixtures};

    use super::*;

    #[test]
    fn a_member_loses_its_place_to_another_key_or_with_its_address_and_never_by_silence() {
        let founder = fixtures::genesis(1, Settings::default(), 0).founders.remove(0);
        let answers =
            [(0, Ok(RequestFile::new(&fixtures::key(0), founder))), (1, Err("down".into()))];
        let survey = Survey(answers.map(|(n, answer)| (fixtures::address(n), answer)).into());
        let is_revoked = |(key, address)| {
            survey.has_no_place_for(fixtures::member(key).key, fixtures::address(address).as_str())
        };
        assert_eq!([(0, 0), (1, 1), (7, 0), (2, 2)].map(is_revoked), [false, false, true, true]);
    }
}
