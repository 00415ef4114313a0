//! The client's end of a relay: sends all its frames through one proxy at a time, and fails over to
//! another when a call stalls.
//!
//! The client cannot tell a proxy that drops frames from members that are slow, so it goes by time
//! alone. It rotates through the proxies that the user has named, and if none serves it, tries
//! other nodes of the cluster between their turns.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use rota_core::{
    Address, Author, Config, Env, Hello, LinkId, PairKey, Peer, PublicKey, Recipient, Tag, Time,
};

use super::FIRST_LINK;
use crate::relay_message::{RelayMessage, Relayed, Session};
use crate::{Envelope, Message, Transmit};

/// How long a call may wait before the client tries another proxy. The timeout doubles while no
/// call ends.
const MIN_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_TIMEOUT: Duration = Duration::from_secs(8);
/// The most members whose shared keys are kept. Past this the earliest is forgotten.
const MAX_MEMBERS: usize = 16_384;

/// A client's choice of proxy, and its keys with the members beyond.
pub(crate) struct Route {
    author: Author,
    session: Session,
    /// The proxies that the user has named. The first is in use, unless there is a `stand_in`.
    named: Vec<Address>,
    /// Another node, which is tried as the proxy for one turn.
    stand_in: Option<Address>,
    seeds: Vec<Address>,
    /// When the client last changed its proxy.
    since: Time,
    timeout: Duration,
    /// Whether a call has succeeded since then.
    has_served: bool,
    /// The members that have been sent to, each with its virtual link and the key shared with it.
    members: BTreeMap<PublicKey, (Peer, PairKey)>,
    links: BTreeMap<LinkId, PublicKey>,
    next_link: u64,
}

impl Route {
    /// `None` if no proxy is named.
    pub fn new(
        author: Author,
        named: Vec<Address>,
        seeds: Vec<Address>,
        env: &mut Env,
    ) -> Option<Self> {
        (!named.is_empty()).then(|| Self {
            author,
            session: env.entropy.array(),
            named,
            stand_in: None,
            seeds,
            since: env.now,
            timeout: MIN_TIMEOUT,
            has_served: false,
            members: BTreeMap::new(),
            links: BTreeMap::new(),
            next_link: FIRST_LINK,
        })
    }

    fn proxy(&self) -> Recipient {
        Recipient::Seed(self.stand_in.as_ref().unwrap_or(&self.named[0]).clone())
    }

    /// Notes that a call has ended with an answer, which resets the timeout.
    pub fn note_success(&mut self) {
        (self.has_served, self.timeout) = (true, MIN_TIMEOUT);
    }

    /// Changes the proxy if a call has waited too long for it. `oldest` is when the longest running
    /// call began.
    pub fn advance(&mut self, oldest: Option<Time>, config: Option<&Config>, env: &mut Env) {
        if !oldest.is_some_and(|began| env.is_due(began.max(self.since) + self.timeout)) {
            return;
        }
        let has_served = std::mem::take(&mut self.has_served);
        // The timeout has doubled with each change, so it shows whether every named proxy, or four
        // of them, has had a turn.
        let is_round = self.timeout >= MIN_TIMEOUT * (1 << (self.named.len() - 1).min(3));
        if self.stand_in.take().is_none() {
            self.named.rotate_left(1);
            if !has_served && is_round {
                let members =
                    config.into_iter().flat_map(Config::members).map(|it| &it.contact.address);
                let others: Vec<_> =
                    members.chain(&self.seeds).filter(|it| !self.named.contains(it)).collect();
                self.stand_in = env.entropy.pick(&others).map(|&address| address.clone());
            }
        }
        (self.since, self.timeout) = (env.now, MAX_TIMEOUT.min(2 * self.timeout));
        env.wake_at(self.since + self.timeout);
        tracing::debug!(proxy = ?self.proxy(), "a call has stalled; trying another proxy");
    }

    /// Whether `peer` is at the far end of a relay.
    pub fn is_far(peer: &Peer) -> bool {
        peer.link.0 >= FIRST_LINK
    }

    /// The frames that take `envelope` to `to`. What is for members goes through the proxy. What is
    /// for seeds goes to the proxy itself, since any node gives Configs and leases, and those are
    /// signed.
    pub fn carry(
        &mut self,
        mut to: Vec<Recipient>,
        envelope: &Envelope,
    ) -> impl Iterator<Item = Transmit> + use<> {
        let is_kept = matches!(&envelope.message, Message::Dbqs(message) if message.writes_a_row());
        let far = self.wrap(&mut to, &envelope.encode(), is_kept).map(|out| {
            let wrapped = Envelope { epoch: envelope.epoch, message: Message::Relay(out) };
            let version = envelope.message.version();
            Transmit { version, ..Transmit::new(vec![self.proxy()], &wrapped, None) }
        });
        far.into_iter().chain((!to.is_empty()).then(|| Transmit::new(to, envelope, None)))
    }

    /// Takes the members out of `to`, and returns the message that asks the proxy to forward
    /// `frame` to them. The recipients that are reached directly stay in `to`.
    fn wrap(
        &mut self,
        to: &mut Vec<Recipient>,
        frame: &Bytes,
        is_kept: bool,
    ) -> Option<RelayMessage> {
        let relayed = Relayed::new(self.author.key.public(), self.session, frame)
            .with(&self.author.credential);
        let (cluster, mut tags) = (self.author.cluster, Vec::new());
        for recipient in std::mem::take(to) {
            let member = match recipient {
                Recipient::Member(key) | Recipient::Node(key, _) => Some(key),
                Recipient::Link(link) if link.0 >= FIRST_LINK => self.links.get(&link).copied(),
                Recipient::Link(_) | Recipient::Seed(_) => {
                    let near = if matches!(recipient, Recipient::Link(_)) {
                        recipient
                    } else {
                        self.proxy()
                    };
                    to.extend((!to.contains(&near)).then_some(near));
                    None
                }
            };
            tags.extend(
                member.and_then(|member| {
                    Some((member, self.key_for(member)?.tag(cluster, &relayed)))
                }),
            );
        }
        let (session, frame) = (self.session, frame.clone());
        (!tags.is_empty()).then_some(RelayMessage::Out { session, tags, frame, is_kept })
    }

    /// The key shared with `member`, which is derived on first use and takes no handshake.
    fn key_for(&mut self, member: PublicKey) -> Option<&PairKey> {
        if !self.members.contains_key(&member) {
            if self.members.len() >= MAX_MEMBERS {
                self.links.pop_first().inspect(|(_, earliest)| drop(self.members.remove(earliest)));
            }
            let (key, cluster) = (PairKey::between(&self.author.key, member)?, self.author.cluster);
            self.next_link += 1;
            let mut peer = Peer::new(
                LinkId(self.next_link),
                member,
                Hello { cluster, certificate: None },
                cluster,
            );
            peer.dialled = true;
            self.links.insert(peer.link, member);
            self.members.insert(member, (peer, key));
        }
        self.members.get(&member).map(|(_, key)| key)
    }

    /// Checks the tag on a frame that the proxy says is from `member`, and returns that member as a
    /// peer if it is right.
    pub fn admit(&self, member: PublicKey, tag: Tag, frame: &[u8]) -> Option<Peer> {
        let (peer, key) = self.members.get(&member)?;
        key.tagged(self.author.cluster, &Relayed::new(member, self.session, frame), tag)
            .then(|| peer.clone())
    }
}
