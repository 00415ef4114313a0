//! Rolling upgrades: the poll by which a seat finds out whether the members' binaries can follow a
//! raise of the cluster's version.
//!
//! What a binary supports stays out of the log, since a node can go back to an older one at any
//! moment before the raise. Each seat polls for itself, and only while an admin is asking it for a
//! raise. So no leader can bring back a raise that was refused.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::{ClusterVersion, Config, Peer, PublicKey, Time};

use crate::message::Message;
use crate::{Io, RESEND};

/// How long a poll goes on after the raise was last asked for. An admin's client repeats itself sooner.
const LINGER: Duration = Duration::from_secs(2);
/// The shortest poll. A joiner or an inactive member is not waited for, so one that does run gets
/// this long to be heard.
const LEAST_LISTENING: Duration = Duration::from_millis(500);
/// How long a report counts, and how long a member gets to make one. A large cluster takes longer to ask.
const REPORT_LIFE: Duration = Duration::from_secs(2);
const REPORT_LIFE_PER_MEMBER: Duration = Duration::from_millis(1);
/// How many nodes are probed in each `RESEND`: enough that each is probed at least twice in the
/// life of its report.
const PROBED_AT_ONCE: usize = 1024;

struct Poll {
    began: Time,
    ends: Time,
    next_probe: Time,
    /// How many of the listed nodes have been probed in this turn through them.
    probed: usize,
    /// The highest version that each node supports, and when it said so.
    reports: BTreeMap<PublicKey, (ClusterVersion, Time)>,
}

/// The poll, while one is going on.
#[derive(Default)]
pub(super) struct SupportPoll(Option<Poll>);

pub(super) fn report_life(config: &Config) -> Duration {
    REPORT_LIFE + REPORT_LIFE_PER_MEMBER * config.size() as u32
}

impl SupportPoll {
    /// Begins a poll, or keeps one going.
    pub fn want(&mut self, now: Time) {
        let begin =
            || Poll { began: now, ends: now, next_probe: now, probed: 0, reports: BTreeMap::new() };
        self.0.get_or_insert_with(begin).ends = now + LINGER;
    }

    /// \[S32\] Ends the poll, because this seat has refused the raise. The admin takes f+1 refusals
    /// for final, while the leader may have been asked later and still be waiting for the last
    /// member. So this seat must not vote for the raise once that member is back.
    pub fn end(&mut self) {
        self.0 = None;
    }

    /// Takes any frame from `node`, which is listed or joining, as its report. The connection's
    /// greeting has the version.
    pub fn hear(&mut self, node: &Peer, now: Time) {
        if let (Some(poll), Some(support)) = (&mut self.0, &node.support) {
            poll.reports.insert(node.key, (support.max_version, now));
        }
    }

    pub fn advance(&mut self, config: &Config, io: &mut Io) {
        self.0.take_if(|poll| io.is_due(poll.ends));
        let Some(poll) = &mut self.0 else { return };
        // This only sets a timer, so that the seat looks at the poll as soon as it can be complete.
        io.is_due(poll.began + LEAST_LISTENING);
        if io.every(RESEND, &mut poll.next_probe) {
            let nodes = config.body().contacts().skip(poll.probed).take(PROBED_AT_ONCE);
            let nodes: Vec<_> = nodes.map(|node| node.id.key).collect();
            poll.probed = if nodes.len() < PROBED_AT_ONCE { 0 } else { poll.probed + nodes.len() };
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

#[cfg(test)]
mod tests {
    use rota_core::{Hello, LinkId, Recipient, Settings, Support, fixtures};

    use super::*;

    #[test]
    fn a_poll_of_a_large_cluster_completes_before_its_admin_is_refused_and_stays_so() {
        let (config, mut env) =
            (fixtures::genesis(6500, Settings::default(), 0).config(), fixtures::env(0));
        let hello = Hello { cluster: config.cluster(), certificate: None };
        let mut peer = Peer::new(LinkId(0), fixtures::member(0).key, hello, config.cluster());
        peer.support = Some(Support::of_this_binary());
        let mut poll = SupportPoll::default();
        while env.now.0 < 3 * report_life(&config) {
            poll.want(env.now);
            let mut io = Io::new(&mut env);
            poll.advance(&config, &mut io);
            for recipient in io.into_outbox().into_iter().flat_map(|sent| sent.to) {
                let Recipient::Member(key) = recipient else { panic!("{recipient:?}") };
                peer.key = key;
                poll.hear(&peer, env.now);
            }
            let is_supported = poll.supported(&config, env.now) == ClusterVersion::V2;
            assert!(is_supported || env.now.0 < report_life(&config), "at {:?}", env.now);
            env.now = env.now + RESEND;
        }
    }
}
