//! `rota node pre-stop`: holds a deleted pod until the cluster can do without its node.
//!
//! Kubernetes shrinks a StatefulSet by deleting its last pods all at once, and two of them may share a
//! group. It signals a pod only when this hook has returned, so the node serves on meanwhile, until the
//! steward has revoked it and it has left. If the size is raised again first, the held pods must still
//! restart, and they do that one at a time, from the last.

use std::net::Ipv4Addr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rota_core::Address;
use serde_json::Value;

use crate::failure::{Failure, Result};
use crate::kubernetes::{self, Endpoints, Resource};

const POLL: Duration = Duration::from_millis(500);
/// The longest that a pod is held unless it has been seen to be scaled away.
const COURTESY: Duration = Duration::from_mins(1);
/// The same, while the API server does not answer.
const UNANSWERED: Duration = Duration::from_secs(10);
/// How long a node that may be stopped is given to get its signal handler.
const STARTING: Duration = Duration::from_secs(5);

pub fn run(address: &Address, http_port: u16) -> Result {
    let mut labels = address.as_str().split('.');
    let (pod, set) = (labels.next().unwrap_or_default(), labels.next().unwrap_or_default());
    let ordinal = kubernetes::ordinal(set, pod).ok_or_else(|| {
        Failure::bad_input(format!("{address} is not that of a StatefulSet's pod"))
    })?;
    let (mut hold, began) = (Hold { ordinal, least_replicas: usize::MAX }, Instant::now());
    let own_state = || state(Ipv4Addr::LOCALHOST, http_port);
    while takes_part(own_state().as_deref()) {
        let look = || Ok((Resource::scale(set).get()?, pods(set, http_port)?));
        let limit = match look() {
            Ok((scale, pods)) if hold.may_stop(kubernetes::replicas(&scale), &pods) => break,
            Ok(_) => COURTESY,
            // The release has been uninstalled.
            Err(Failure::NotFound(_) | Failure::Refused(_)) => break,
            Err(_) => UNANSWERED,
        };
        if !hold.was_scaled_away() && began.elapsed() > limit {
            break;
        }
        sleep(POLL);
    }
    let began = Instant::now();
    while may_miss_a_signal(own_state().as_deref()) && began.elapsed() < STARTING {
        sleep(POLL);
    }
    Ok(())
}

/// Whether the node may be listed, or holds an admission by which it may be listed at any moment. One that
/// has left is waited for until it has its new key, since it [may miss a signal](may_miss_a_signal) before.
fn takes_part(state: Option<&str>) -> bool {
    !matches!(state, Some("enrolling" | "refused" | "fenced"))
}

/// Whether the node is starting, or is about to start again with a new key. A container's first process gets
/// no signal until it has a handler, and kubelet sends only one: the pod would stay for its whole grace period.
fn may_miss_a_signal(state: Option<&str>) -> bool {
    matches!(state, None | Some("leaving" | "left"))
}

/// The StatefulSet's pods. One that is not ready only because of a handover counts as serving: it does its part in
/// its groups, and waiting for a slow handover would have the held pods reach the end of their grace period together.
fn pods(set: &str, http_port: u16) -> Result<Endpoints> {
    let mut pods = kubernetes::endpoints(set)?;
    for pod in pods.values_mut().filter(|pod| !pod.is_serving && !pod.is_terminating) {
        let state = state(pod.ip, http_port);
        pod.is_serving = matches!(state.as_deref(), Some("joining" | "settling" | "leaving"));
    }
    Ok(pods)
}

/// The name of a node's state, or `None` if it does not answer.
fn state(ip: Ipv4Addr, http_port: u16) -> Option<String> {
    let config = ureq::Agent::config_builder().timeout_global(Some(4 * POLL)).proxy(None);
    let request =
        ureq::Agent::from(config.build()).get(format!("http://{ip}:{http_port}/status.json"));
    let body = request.call().and_then(|mut response| response.body_mut().read_to_vec());
    let page: Value = serde_json::from_slice(&body.unwrap_or_default()).unwrap_or_default();
    page["state_name"].as_str().map(Into::into)
}

/// What one pod has seen of its StatefulSet since it was deleted.
struct Hold {
    ordinal: usize,
    /// The least size. The pods from there on have been deleted together, and are held as this one is.
    least_replicas: usize,
}

impl Hold {
    fn was_scaled_away(&self) -> bool {
        self.ordinal >= self.least_replicas
    }

    fn may_stop(&mut self, replicas: usize, pods: &Endpoints) -> bool {
        self.least_replicas = self.least_replicas.min(replicas);
        let is_up = |n| pods.get(&n).is_some_and(|pod| pod.is_serving && !pod.is_terminating);
        let is_held =
            |n| n >= self.least_replicas && pods.get(&n).is_some_and(|pod| pod.is_terminating);
        let has_its_turn = (self.ordinal + 1..replicas).all(is_up);
        match replicas {
            // The whole cluster is being stopped, and keeps its data.
            0 => true,
            _ if self.ordinal >= replicas => false,
            _ if self.was_scaled_away() => {
                has_its_turn && (0..self.ordinal).all(|n| is_up(n) || is_held(n))
            }
            // Most likely an upgrade or an eviction, and then all others are up. But the size may have been
            // lowered and raised again before this hook began, so the later pods go first. No such scaling
            // touches pod 0: if that is down too, all pods are being deleted and none may come back.
            _ => has_its_turn || !is_up(0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kubernetes::Endpoint;

    /// Whether pod `ordinal` may stop after seeing these sizes. `pods` has a letter for each: Up, Terminating,
    /// Starting, or a dash for none.
    fn may_stop(ordinal: usize, sizes: &[usize], pods: &str) -> bool {
        let endpoint = |(n, state)| {
            let (is_serving, is_terminating) = (state != 'S', state == 'T');
            (state != '-').then_some((
                n,
                Endpoint { ip: Ipv4Addr::LOCALHOST, is_serving, is_terminating, zone: None },
            ))
        };
        let pods = pods.chars().enumerate().filter_map(endpoint).collect();
        let mut hold = Hold { ordinal, least_replicas: usize::MAX };
        sizes.iter().fold(false, |_, &replicas| hold.may_stop(replicas, &pods))
    }

    #[test]
    fn a_pod_that_is_scaled_away_is_held_unless_all_are() {
        assert!(!may_stop(6, &[5], "UUUUUTT") && !may_stop(5, &[5], "-UUUUT"));
        assert!(may_stop(3, &[0], "TTTTT") && may_stop(6, &[5, 0], "TTTTTTT"));
    }

    #[test]
    fn pods_that_are_wanted_again_restart_one_at_a_time() {
        // The second is a hook that began too late to see the smaller size.
        for sizes in [&[5, 7][..], &[7]] {
            assert!(may_stop(6, sizes, "UUUUUTT"));
            let turns =
                ["UUUUUTT", "UUUUUT-", "UUUUUTS", "UUUUUTU"].map(|pods| may_stop(5, sizes, pods));
            assert_eq!(turns, [false, false, false, true]);
        }
        // Not while a drain has taken another.
        assert!(["UUTUUTT", "-UUUUTT", "UUSUUTT"].iter().all(|pods| !may_stop(6, &[5, 7], pods)));
    }

    #[test]
    fn an_upgrade_an_eviction_and_the_end_of_a_namespace_are_not_held() {
        assert!(may_stop(2, &[5], "UUTUU") && may_stop(0, &[5], "TUUUS"));
        assert!(may_stop(2, &[5], "TTTTT") && may_stop(2, &[5], "--T--"));
    }

    #[test]
    fn a_node_that_has_left_is_not_signalled_while_it_changes_its_key() {
        let is_held = [Some("leaving"), Some("left"), None, Some("enrolling")]
            .map(|state| (takes_part(state), may_miss_a_signal(state)));
        assert_eq!(is_held, [(true, true), (true, true), (true, true), (false, false)]);
    }
}
