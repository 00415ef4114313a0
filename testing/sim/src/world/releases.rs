//! Hosts that run different releases.
//!
//! An old node here is today's code that reports release 1's support, and so follows no Config and checks no
//! signature of a later version. The end-to-end tests run the real release 1.

use std::sync::Arc;

use rota_core::{ClusterVersion, Config, StoreError, Support};
use rota_dbft::GroupMessage;
use rota_ms::{ConfigMessage, EpochMessage};
use rota_node::{Envelope, Message};

use super::machine::Process;
use super::{Host, World};
use crate::Verdict;
use crate::checks::ensure;

impl World {
    pub fn max_version(&self, host: Host) -> ClusterVersion {
        self.machines[host].support().max_version
    }

    /// Restarts a node with today's release.
    pub fn upgrade(&mut self, host: Host) {
        self.machines[host].old_since = None;
        self.restart_with(host, Support::of_this_binary());
    }

    /// Restarts a node with release 1. If that refuses the store, it is restarted with today's, and this is `false`.
    pub fn roll_back(&mut self, host: Host) -> bool {
        self.restart_with(host, Support::of_release_1());
        // Twins have a store each, and one release between them.
        let is_refused = [host].into_iter().chain(self.machines[host].copy).any(|host| {
            matches!(self.node(host).and_then(|node| node.failure()), Some(StoreError::Newer(_)))
        });
        if is_refused {
            self.upgrade(host);
        } else {
            self.machines[host].old_since.get_or_insert(self.now);
            self.violate(crate::checks::is_of_version_1(self, host));
        }
        self.count(if is_refused { "rollbacks refused" } else { "rollbacks" }, 1);
        !is_refused
    }

    /// Has a client call as one of release 1 does, and the nodes take it for one.
    pub fn make_old_client(&mut self, host: Host) {
        if let Some(Process::Client(client)) = &mut self.machines[host].process {
            client.keep_to(ClusterVersion::V1);
        }
        self.machines[host].peer.support = Some(Support::of_release_1());
    }

    fn restart_with(&mut self, host: Host, support: Support) {
        // An answer that a peer holds for the old process must not reach another release.
        self.network.reconnect(&mut self.machines[host].peer.link);
        for host in [host].into_iter().chain(self.machines[host].copy) {
            self.crash(host);
            self.machines[host].peer.support = Some(support.clone());
            self.start(host);
        }
    }

    /// `new` has just appeared. An honest member that was old for the whole epoch before it has held any raise up.
    pub(super) fn check_raise(&self, new: &Config) -> Verdict {
        let mut earlier = self.configs().rev().filter(|old| old.epoch() < new.epoch());
        let Some(old) = earlier.next().filter(|old| old.version() < new.version()) else {
            return Ok(());
        };
        self.old_member(old).map_or(Ok(()), |host| {
            Err(format!("epoch {} raises the version past node {host}", new.epoch()))
        })
    }

    /// An active member that has run release 1 since the latest epoch began.
    fn old_member(&self, config: &Config) -> Option<Host> {
        let active = config.members().filter(|member| member.active);
        active.filter_map(|member| self.host_of(member.key())).find(|&host| {
            self.machines[host].old_since.is_some_and(|since| since <= self.epoch_began)
        })
    }

    /// \[S31\] \[S32\] An honest seat has voted for a block that release 1 cannot read.
    pub(super) fn check_vote_for_raise(&self, seat: Host, config: &Config) -> Verdict {
        let is_latest = self.latest().is_some_and(|latest| latest.epoch() == config.epoch());
        if let Some(old) = self.old_member(config).filter(|_| is_latest) {
            return Err(format!("node {seat} votes to raise the version past node {old}"));
        }
        ensure(self.release_1_refuses(seat), || {
            format!("node {seat} votes for a raise, and could still go back")
        })
    }

    /// An honest node has just synced its store, under `config`.
    pub(super) fn check_store(&self, host: Host, config: &Config, is_new_epoch: bool) -> Verdict {
        if config.version() == ClusterVersion::V1 {
            // [S31] Only a node that lags behind a raise can have been told of one.
            let lags = self.latest().is_some_and(|latest| latest.version() > config.version());
            return if lags { crate::checks::is_of_version_1(self, host) } else { Ok(()) };
        }
        // [S32]
        let is_raised = is_new_epoch && self.genesis.version < config.version();
        ensure(!is_raised || self.release_1_refuses(host), || {
            format!("node {host} has followed the raise, and could still go back")
        })
    }

    /// Tries it on a copy of the store.
    fn release_1_refuses(&self, host: Host) -> bool {
        let copy = Arc::new((*self.machines[host].store).clone());
        let node = self.open_node(host, Support::of_release_1(), copy, 0);
        matches!(node.failure(), Some(StoreError::Newer(_)))
    }

    /// An honest node whose Config is `config` has sent this, and the link lets it through.
    pub(super) fn check_gift(&self, config: &Config, to: Host, frame: &bytes::Bytes) -> Verdict {
        use rota_ms::Message::{Announce, Config as AboutConfigs, InEpoch, Lease};

        if self.machines[to].is_client() || self.max_version(to) >= config.version() {
            return Ok(());
        }
        let is_gift = Envelope::decode(frame).is_ok_and(|envelope| match envelope.message {
            // The node may have sent it under the Config before, and held it back for its disk.
            _ if config.version_at(envelope.epoch) < config.version() => false,
            Message::Ms(message) => matches!(
                message,
                AboutConfigs(ConfigMessage::Update(_))
                    | Announce { .. }
                    | Lease(_)
                    | InEpoch(_, EpochMessage::Consensus(_))
            ),
            Message::Dbft(message) => {
                matches!(message.body, GroupMessage::Consensus { .. } | GroupMessage::Outline(_))
            }
            _ => false,
        });
        ensure(!is_gift, || format!("outdated node {to} is given a Config, a block or a lease"))
    }
}
