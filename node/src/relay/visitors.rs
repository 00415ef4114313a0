//! The member's end of a relay. A *visitor* is a client that reaches this member through a proxy.
//!
//! Each visitor gets a virtual link of its own, so the protocols treat it as they do a client that
//! has connected.

use std::collections::BTreeMap;

use bytes::Bytes;
use rota_core::{ClusterId, Hello, LinkId, PairKey, Peer, PublicKey, SecretKey, codec};

use super::FIRST_LINK;
use crate::relay_message::{Forward, RelayMessage, Relayed, Session};

/// The most visitors that are remembered. Past this the earliest is forgotten, and its next frame
/// costs a new key agreement.
const MAX_VISITORS: usize = 16_384;
/// The largest credential that is kept for a visitor: as in a greeting, a little over the largest that an
/// authority signs.
const MAX_CREDENTIAL_BYTES: usize = 4 << 10;

/// One client process's way to this member.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Way {
    proxy: PublicKey,
    /// The client's link at the proxy.
    link: u64,
    client: PublicKey,
    session: Session,
}

struct Visitor {
    way: Way,
    peer: Peer,
    key: PairKey,
}

/// The visitors of one member, by their ways and by their virtual links.
pub(crate) struct Visitors {
    cluster: ClusterId,
    me: SecretKey,
    links: BTreeMap<Way, LinkId>,
    visitors: BTreeMap<LinkId, Visitor>,
    arrivals: u64,
}

impl Visitors {
    pub fn new(cluster: ClusterId, me: SecretKey) -> Self {
        Self { cluster, me, links: BTreeMap::new(), visitors: BTreeMap::new(), arrivals: 0 }
    }

    /// Checks the tag on a forwarded frame, and returns its client as a peer if it is right.
    /// Nothing is remembered of a frame with a wrong tag.
    pub fn admit(&mut self, proxy: PublicKey, forward: &Forward) -> Option<Peer> {
        let Forward { link, client, session, tag, .. } = *forward;
        let (way, cluster) = (Way { proxy, link, client, session }, self.cluster);
        if codec::size(&forward.credential) > MAX_CREDENTIAL_BYTES {
            return None;
        }
        let relayed = Relayed::new(client, session, &forward.frame).with(&forward.credential);
        let is_genuine = |key: &PairKey| key.tagged(cluster, &relayed, tag);
        if let Some(known) = self.links.get(&way).and_then(|link| self.visitors.get(link)) {
            // The proxy chooses the way, and could send a key's narrower credential along its wider one's.
            let is_same = known.peer.certificate().is_none_or(|it| *it == forward.credential);
            return (is_same && is_genuine(&known.key)).then(|| known.peer.clone());
        }
        let key = PairKey::between(&self.me, client).filter(is_genuine)?;
        let hello = Hello { cluster, certificate: Some(forward.credential.clone()) };
        self.arrivals += 1;
        let peer = Peer::new(LinkId(FIRST_LINK + self.arrivals), client, hello, cluster);
        if self.visitors.len() >= MAX_VISITORS {
            self.visitors.pop_first().inspect(|(_, earliest)| _ = self.links.remove(&earliest.way));
        }
        self.links.insert(way, peer.link);
        self.visitors.insert(peer.link, Visitor { way, peer: peer.clone(), key });
        Some(peer)
    }

    pub fn has(&self, link: LinkId) -> bool {
        self.visitors.contains_key(&link)
    }

    /// The proxy of the visitor on `link`, and the message that takes `frame` back through it.
    pub fn wrap(&self, link: LinkId, frame: Bytes) -> Option<(PublicKey, RelayMessage)> {
        let Visitor { way: Way { proxy, link, session, .. }, key, .. } =
            self.visitors.get(&link)?;
        let tag = RelayMessage::tag(key, self.cluster, self.me.public(), *session, &frame);
        Some((*proxy, RelayMessage::Return { link: *link, tag, frame }))
    }
}
