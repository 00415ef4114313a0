//! A client's requests for the nodes of a snapshot. Each goes to the member that has been delivering
//! fastest, so one that trickles soon gets none.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use rota_core::{Digest, PublicKey, Time};

use crate::Io;
use crate::message::{GroupMessage, Message};
use crate::request::Snapshot;
use crate::state::Node;

const TIMEOUT: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(50);
/// Between reminders to all members that the snapshot is still needed.
const REMINDER: Duration = Duration::from_secs(2);
/// What any answer counts for, besides its bytes.
const ANSWER_BYTES: u32 = 16 << 10;

struct Download {
    snapshot: Snapshot,
    wanted: Vec<Digest>,
    /// Who was asked last, and when.
    asked: Option<(PublicKey, Time)>,
    next_send: Time,
}

/// The fetches that a client has under way, by the ids of their calls.
#[derive(Default)]
pub struct Downloads {
    open: BTreeMap<u64, Download>,
    /// How long each member took for a KiB. It fades, so that each is tried again some time.
    slowness: BTreeMap<PublicKey, Duration>,
    next_reminder: Time,
}

impl Downloads {
    pub fn start(&mut self, id: u64, snapshot: Snapshot, wanted: Vec<Digest>) {
        self.open.insert(id, Download { snapshot, wanted, asked: None, next_send: Time::ZERO });
    }

    pub fn cancel(&mut self, id: u64) {
        self.open.remove(&id);
    }

    pub fn advance(&mut self, io: &mut Io) {
        let should_remind = !self.open.is_empty() && io.every(REMINDER, &mut self.next_reminder);
        for (&id, Download { snapshot: Snapshot { group, root }, wanted, asked, next_send }) in
            &mut self.open
        {
            let fetch = |nodes| Message {
                group: group.id,
                body: GroupMessage::Fetch { id, root: *root, nodes },
            };
            if should_remind {
                io.broadcast(group.keys(), fetch(Vec::new()));
            }
            if io.every(TIMEOUT, next_send) {
                if let Some((silent, _)) = *asked {
                    *self.slowness.entry(silent).or_default() += TIMEOUT;
                }
                let fastest = group.keys().min_by_key(|key| self.slowness.get(key).copied());
                *asked = fastest.map(|member| (member, io.now));
                io.broadcast(fastest, fetch(wanted.clone()));
            }
        }
    }

    /// Returns the first so many of the nodes that a call wanted, at least one.
    pub fn handle(
        &mut self,
        from: PublicKey,
        id: u64,
        mut nodes: Vec<Bytes>,
        now: Time,
    ) -> Option<Vec<Bytes>> {
        let download = self.open.get_mut(&id)?;
        // The snapshot's root came from a quorum, and each digest from a checked parent. So any one member's nodes
        // will do, up to the first that does not match.
        let pairs = nodes.iter().zip(&download.wanted);
        nodes
            .truncate(pairs.take_while(|&(node, &wanted)| Node::digest_of(node) == wanted).count());
        match download.asked.filter(|&(asked, _)| asked == from) {
            Some(_) if nodes.is_empty() => download.next_send = download.next_send.min(now + PAUSE),
            Some((_, sent)) => {
                self.slowness.retain(|&member, _| download.snapshot.group.has_key(member));
                self.slowness.values_mut().for_each(|slowness| *slowness -= *slowness / 64);
                let bytes = ANSWER_BYTES + nodes.iter().map(|node| node.len() as u32).sum::<u32>();
                self.slowness.insert(from, (now - sent) / (bytes >> 10));
            }
            None => {}
        }
        (!nodes.is_empty()).then(|| self.open.remove(&id)).map(|_| nodes)
    }
}
