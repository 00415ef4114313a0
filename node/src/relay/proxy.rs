//! The proxy's part in a relay: it passes frames on, and does hinted handoff.
//!
//! A *hint* is a write to a row, which the proxy keeps and resends until its member has taken it.
//! Hints are in memory only and count towards no quorum. If one is lost, read repair or
//! anti-entropy brings the write.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use rota_core::{Config, FairQuota, Io, LinkId, Peer, PublicKey, Recipient, Tag, Time};

use super::FIRST_LINK;
use crate::relay_message::{Forward, RelayMessage, Session};

/// The memory for hints, which clients share fairly.
const MAX_HINT_BYTES: usize = 32 << 20;
/// The least that a hint counts for.
const MIN_HINT_BYTES: usize = 1 << 10;
const KEPT_FOR: Duration = Duration::from_mins(10);
const RETRY: Duration = Duration::from_secs(1);
/// How much one retry sends to a member that has taken a hint since the last. Any other member is
/// probably down, and gets a single hint.
const RETRY_BYTES: usize = 2 << 20;

/// The fields of a [`RelayMessage::Out`].
pub(crate) struct Outbound {
    pub session: Session,
    pub tags: Vec<(PublicKey, Tag)>,
    pub frame: Bytes,
    pub is_kept: bool,
}

struct Hint {
    forward: Box<Forward>,
    since: Time,
}

/// The hints that one member has yet to take.
#[derive(Default)]
struct Owed {
    /// By their ids, and so oldest first.
    hints: BTreeMap<u64, Hint>,
    /// Whether the member has taken a hint since the last retry.
    is_up: bool,
}

/// The hints of one proxy. Passing frames on takes no state.
#[derive(Default)]
pub(crate) struct Proxy {
    owed: BTreeMap<PublicKey, Owed>,
    room: FairQuota<PublicKey, MAX_HINT_BYTES>,
    next_hint: u64,
    next_retry: Time,
}

fn weight(forward: &Forward) -> usize {
    forward.frame.len().max(MIN_HINT_BYTES) + forward.credential.extra_bytes()
}

impl Proxy {
    /// Forwards a client's frame to each member that it has a tag for.
    pub fn handle_out(
        &mut self,
        client: &Peer,
        Outbound { session, tags, frame, is_kept }: Outbound,
        config: &Config,
        io: &mut Io<RelayMessage>,
    ) {
        let Some(credential) = client.certificate() else { return };
        let mut tags = BTreeMap::from_iter(tags);
        tags.retain(|&member, _| config.lists(member));
        // This bounds the amplification: a client gets no more out of one frame than a group's
        // copies of it.
        let most = config.settings().largest().size();
        for (member, tag) in tags.into_iter().take(most) {
            let (link, credential, frame) = (client.link.0, credential.clone(), frame.clone());
            let mut forward = Box::new(Forward {
                link,
                client: client.key,
                credential,
                session,
                tag,
                frame,
                hint: None,
            });
            if is_kept && self.room.take(client.key, weight(&forward)) {
                self.next_hint += 1;
                forward.hint = Some(self.next_hint);
                let hint = Hint { forward: forward.clone(), since: io.now };
                self.owed.entry(member).or_default().hints.insert(self.next_hint, hint);
            }
            io.send(member, RelayMessage::Forward(forward));
        }
    }

    /// Passes a member's frame back to the client, which checks its tag.
    pub fn handle_return(
        member: PublicKey,
        link: u64,
        tag: Tag,
        frame: Bytes,
        io: &mut Io<RelayMessage>,
    ) {
        if link < FIRST_LINK {
            io.send(Recipient::Link(LinkId(link)), RelayMessage::Back { member, tag, frame });
        }
    }

    /// Drops a hint that its member has taken.
    pub fn handle_taken(&mut self, member: PublicKey, id: u64) {
        let Some(owed) = self.owed.get_mut(&member) else { return };
        if let Some(Hint { forward, .. }) = owed.hints.remove(&id) {
            self.room.give_back(forward.client, weight(&forward));
            owed.is_up = true;
        }
    }

    /// Drops the hints that have expired, and resends others.
    pub fn advance(&mut self, io: &mut Io<RelayMessage>) {
        if self.owed.is_empty() || !io.every(RETRY, &mut self.next_retry) {
            return;
        }
        let now = io.now;
        for (&member, owed) in &mut self.owed {
            for (_, hint) in owed.hints.extract_if(.., |_, hint| now >= hint.since + KEPT_FOR) {
                self.room.give_back(hint.forward.client, weight(&hint.forward));
            }
            let mut room = if std::mem::take(&mut owed.is_up) { RETRY_BYTES } else { 1 };
            for Hint { forward, since } in owed.hints.values() {
                if room == 0 || now < *since + RETRY {
                    break;
                }
                room = room.saturating_sub(weight(forward));
                io.send(member, RelayMessage::Forward(forward.clone()));
            }
        }
        self.owed.retain(|_, owed| !owed.hints.is_empty());
    }
}
