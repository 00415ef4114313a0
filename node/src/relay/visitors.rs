//! Clients that reach this member through a proxy. Each gets a link of its own, so the protocols treat
//! it as they do one that has connected.

use std::collections::BTreeMap;

use bytes::Bytes;
use rota_core::{ClusterId, Hello, LinkId, PairKey, Peer, PublicKey, SecretKey, codec};

use super::{FIRST_LINK, Forward, RelayMessage, Relayed, Session};

/// Past this the earliest is forgotten, which costs it a key agreement.
const MAX_VISITORS: usize = 16_384;
/// Twice the largest that an authority signs.
const MAX_CREDENTIAL_BYTES: usize = 1 << 10;

/// The proxy, the client's link there, the client, and its process.
type Way = (PublicKey, u64, PublicKey, Session);

struct Visitor {
    way: Way,
    peer: Peer,
    key: PairKey,
}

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

    /// Who has sent the frame; `None` if the client that it names has not.
    pub fn admit(&mut self, proxy: PublicKey, forward: &Forward) -> Option<Peer> {
        let Forward { link, client, session, tag, .. } = *forward;
        let (way, cluster) = ((proxy, link, client, session), self.cluster);
        if codec::size(&forward.credential) > MAX_CREDENTIAL_BYTES {
            return None;
        }
        let relayed = Relayed::new(client, session, &forward.frame).with(&forward.credential);
        let is_genuine = |key: &PairKey| key.tagged(cluster, &relayed, tag);
        if let Some(known) = self.links.get(&way).and_then(|link| self.visitors.get(link)) {
            return is_genuine(&known.key).then(|| known.peer.clone());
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

    /// The proxy, and what takes `frame` through it.
    pub fn wrap(&self, link: LinkId, frame: Bytes) -> Option<(PublicKey, RelayMessage)> {
        let Visitor { way: (proxy, link, _, session), key, .. } = self.visitors.get(&link)?;
        let tag = RelayMessage::tag(key, self.cluster, self.me.public(), *session, &frame);
        Some((*proxy, RelayMessage::Return { link: *link, tag, frame }))
    }
}
