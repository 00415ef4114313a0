//! Finds out whether the members' binaries can follow a raise of the cluster's version.
//!
//! What a binary supports stays out of the log, since a node can go back to an older one at any moment
//! before the raise. Each seat asks for itself, and only while a raise is wanted.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::{ClusterVersion, Config, Peer, PublicKey, Time};

use crate::message::Message;
use crate::{Io, RESEND};

/// How long a poll goes on after the raise was last asked for. An admin's client repeats itself sooner.
const LINGER: Duration = Duration::from_secs(2);
/// No verdict comes sooner, so that a joiner or an inactive member that does run has been heard.
const LEAST_LISTENING: Duration = Duration::from_millis(500);
/// How long a report counts, and how long a member gets to make one. A large cluster takes longer to ask.
const REPORT_LIFE: Duration = Duration::from_secs(2);
const REPORT_LIFE_PER_MEMBER: Duration = Duration::from_millis(1);
const PROBED_AT_ONCE: usize = 1024;

struct Poll {
    began: Time,
    ends: Time,
    next_probe: Time,
    /// The highest version that each node supports, and when it said so.
    reports: BTreeMap<PublicKey, (ClusterVersion, Time)>,
}

#[derive(Default)]
pub(super) struct SupportPoll(Option<Poll>);

pub(super) fn report_life(config: &Config) -> Duration {
    REPORT_LIFE + REPORT_LIFE_PER_MEMBER * config.size() as u32
}

impl SupportPoll {
    /// Begins a poll, or keeps one going.
    pub fn want(&mut self, now: Time) {
        let begin = || Poll { began: now, ends: now, next_probe: now, reports: BTreeMap::new() };
        self.0.get_or_insert_with(begin).ends = now + LINGER;
    }

    /// A frame has come from `node`, which is listed or joining.
    pub fn hear(&mut self, node: &Peer, now: Time) {
        if let (Some(poll), Some(support)) = (&mut self.0, &node.support) {
            poll.reports.insert(node.key, (support.max_version, now));
        }
    }

    pub fn advance(&mut self, config: &Config, io: &mut Io) {
        self.0.take_if(|poll| io.is_due(poll.ends));
        let Some(poll) = &mut self.0 else { return };
        io.is_due(poll.began + LEAST_LISTENING);
        if io.every(RESEND, &mut poll.next_probe) {
            let is_stale = |key: &PublicKey| {
                poll.reports.get(key).is_none_or(|&(_, at)| io.now >= at + report_life(config) / 4)
            };
            let nodes = config.body().contacts().map(|node| node.id.key).filter(is_stale);
            let mut nodes: Vec<_> = nodes.collect();
            // Inactive members may never answer, and must not take the others' turns.
            nodes.sort_by_key(|&key| config.member(key).is_some_and(|member| !member.active));
            nodes.truncate(PROBED_AT_ONCE);
            io.broadcast(nodes, Message::Probe);
        }
    }

    /// \[S32\] The highest version that this seat may vote for. Every active member has just reported
    /// it, and no other node that answers falls short of it.
    pub fn supported(&self, config: &Config, now: Time) -> ClusterVersion {
        let lowest = self.0.as_ref().and_then(|poll| {
            let recent =
                |&(version, at): &(_, Time)| (now < at + report_life(config)).then_some(version);
            let mut active = config.members().filter(|member| member.active);
            let is_complete = now >= poll.began + LEAST_LISTENING
                && active.all(|member| poll.reports.get(&member.key()).and_then(recent).is_some());
            poll.reports.values().filter_map(recent).min().filter(|_| is_complete)
        });
        lowest.unwrap_or_default().max(config.version())
    }
}
