//! A roll call: a client probes the nodes to find out which of them answer, and which release they
//! run.
//!
//! It needs no lease and no quorum, so it can tell an operator what is wrong when nothing else
//! works.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use rota_core::{ClusterVersion, Config, Incarnation, Peer, PublicKey, Support, Time};

use crate::concerns::{names_up_to, outdated};

type Io<'a> = rota_core::Io<'a, rota_ms::Message>;

/// The most nodes that are probed. In a larger cluster the committee, the leavers and the members
/// that are known to be silent come first.
const MAX_CALLED: usize = 512;
/// The most nodes that one part of an explanation names.
const MAX_NAMED: usize = 64;
const TIMEOUT: Duration = Duration::from_secs(1);
const ASK_AGAIN: Duration = Duration::from_millis(300);

/// What a roll call has found.
#[derive(Clone, Debug)]
pub struct Roll {
    /// The latest Config that any node showed. No lease need vouch for it.
    pub config: Arc<Config>,
    /// The nodes that did not answer in time, or answered as another incarnation.
    pub silent: BTreeSet<PublicKey>,
    /// What each node that answered supports, unless it answered through a proxy.
    pub support: BTreeMap<PublicKey, Support>,
}

impl Roll {
    /// Why the cluster was not raised to `version`, with the nodes' addresses.
    pub fn why_not(&self, version: ClusterVersion) -> String {
        let Self { config, silent, support } = self;
        let is_active = |key: &PublicKey| config.member(*key).is_some_and(|member| member.active);
        let old = names_up_to(MAX_NAMED, config, outdated(config, support, version))
            .map(|nodes| format!("it takes a newer release on {nodes}"));
        let absent =
            names_up_to(MAX_NAMED, config, silent.iter().copied().filter(is_active)).map(|nodes| {
                format!("every active member has to answer, and there is no answer from {nodes}")
            });
        let mut causes: Vec<_> = old.into_iter().chain(absent).collect();
        if causes.is_empty() {
            causes.push(
                "a member or a joining node has not told the committee that it supports it".into(),
            );
        }
        format!("the cluster was not raised to version {version}: {}", causes.join("; "))
    }
}

/// A roll call in progress.
#[derive(Default)]
pub(crate) struct RollCall {
    answered: BTreeMap<PublicKey, Incarnation>,
    support: BTreeMap<PublicKey, Support>,
    end: Option<Time>,
    next_send: Time,
}

impl RollCall {
    /// Notes a node's answer to a probe.
    pub fn hear(&mut self, from: &Peer, incarnation: Incarnation) {
        self.answered.insert(from.key, incarnation);
        self.support.extend(from.support.clone().map(|support| (from.key, support)));
    }

    /// Probes the nodes that have not answered. Returns the result once all have, or the time is
    /// up.
    pub fn advance(&mut self, config: &Arc<Config>, io: &mut Io) -> Option<Roll> {
        let body = config.body();
        let leavers = body.leaving.iter().map(|leaver| leaver.id.key);
        let first = config
            .header()
            .committee_keys()
            .chain(leavers)
            .chain(body.carry_over.silence.keys().copied());
        let called = first.chain(config.members().map(|member| member.key())).take(MAX_CALLED);
        // [S8] A member that has lost its disk is not there, whatever answers with its key.
        let is_there = |key: &PublicKey| {
            let expected = config.member(*key).map(|member| member.contact.id.incarnation);
            self.answered.get(key).is_some_and(|&heard| expected.is_none_or(|id| id == heard))
        };
        let silent: BTreeSet<_> = called.filter(|key| !is_there(key)).collect();

        let end = *self.end.get_or_insert(io.now + TIMEOUT);
        if silent.is_empty() || io.is_due(end) {
            let support = std::mem::take(&mut self.support);
            return Some(Roll { config: config.clone(), silent, support });
        }
        if io.every(ASK_AGAIN, &mut self.next_send) {
            io.broadcast(silent, rota_ms::Message::Probe);
        }
        None
    }
}
