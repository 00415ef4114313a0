//! The messages of the [relay](crate::relay), and the MAC that protects a frame from its proxy.

use bytes::Bytes;
use rota_core::{Certificate, ClusterId, Digest, PairKey, PublicKey, Statement, Tag, codec};
use serde::{Deserialize, Serialize};

/// The most members that one frame may be for. No group is larger.
const MAX_RECIPIENTS: usize = 64;

/// The nonce of one client process. Tags cover it, so a proxy cannot replay to a new process the
/// answers that an earlier one got.
pub(crate) type Session = [u8; 16];

/// One hop of a relayed frame.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum RelayMessage {
    /// From a client to its proxy: one frame, with a tag for each member that it is for.
    Out {
        session: Session,
        #[serde(deserialize_with = "codec::at_most::<MAX_RECIPIENTS, _, _>")]
        tags: Vec<(PublicKey, Tag)>,
        frame: Bytes,
        /// Whether the proxy should keep the frame until each member has taken it (hinted handoff).
        is_kept: bool,
    },
    /// From the proxy to a member.
    Forward(Box<Forward>),
    /// From a member to the proxy: it has had the `Forward` with this hint, which can be dropped.
    Taken(u64),
    /// From a member to the proxy: a frame for the client on that link.
    Return { link: u64, tag: Tag, frame: Bytes },
    /// From the proxy to the client: a member's frame.
    Back { member: PublicKey, tag: Tag, frame: Bytes },
}

/// A client's frame, with all that a member needs to authenticate the client.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Forward {
    /// The client's link at the proxy, which the answer has to name.
    pub link: u64,
    pub client: PublicKey,
    pub credential: Certificate,
    pub session: Session,
    pub tag: Tag,
    pub frame: Bytes,
    /// The id under which the proxy keeps the frame, if it does.
    pub hint: Option<u64>,
}

impl RelayMessage {
    /// The tag that a member puts on a frame, with the key that it shares with the client.
    pub fn tag(
        key: &PairKey,
        cluster: ClusterId,
        sender: PublicKey,
        session: Session,
        frame: &[u8],
    ) -> Tag {
        key.tag(cluster, &Relayed::new(sender, session, frame))
    }

    /// Whether the sender speaks for itself, and does not just pass a frame on. Only then does the
    /// message wait for the sender's disk.
    pub(crate) fn is_an_answer(&self) -> bool {
        matches!(self, Self::Return { .. } | Self::Taken(_))
    }
}

/// What a tag covers.
#[derive(Serialize)]
pub(crate) struct Relayed {
    sender: PublicKey,
    session: Session,
    /// In a client's frame, the digest of its credential. Without this a proxy could attach another
    /// credential, and have the client refused.
    credential: Option<Digest>,
    frame: Digest,
}

impl Statement for Relayed {
    const PURPOSE: &'static str = "rota relayed frame";
}

impl Relayed {
    pub fn new(sender: PublicKey, session: Session, frame: &[u8]) -> Self {
        Self { sender, session, credential: None, frame: Digest::of_bytes("rota frame", frame) }
    }

    pub fn with(self, credential: &Certificate) -> Self {
        Self { credential: Some(Digest::of("rota credential", credential)), ..self }
    }
}
