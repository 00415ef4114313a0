//! Carries a client's frames to members that it cannot reach, through a node that it does not trust.
//!
//! ```text
//! client ──Out──▶ proxy ──Forward──▶ member        client ◀──Back── proxy ◀──Return── member
//! ```
//!
//! \[S27\] Each frame has a tag under a key that only the client and that member have, which covers the
//! direction and a nonce of the client's process. So a proxy can lose, delay and repeat frames, as any
//! network can, and nothing else. The protocols run unchanged, and count answers as they always do.
//!
//! - `route`: the client's end, which also moves on from a proxy that stalls.
//! - `proxy`: the middle, which keeps writes for members that are down.
//! - `visitors`: the member's end.

mod proxy;
mod route;
mod visitors;

use bytes::Bytes;
pub(crate) use proxy::Proxy;
use rota_core::{Certificate, ClusterId, Digest, PairKey, PublicKey, Statement, Tag, codec};
pub(crate) use route::Route;
use serde::{Deserialize, Serialize};
pub(crate) use visitors::Visitors;

/// A group has no more members.
const MAX_RECIPIENTS: usize = 64;
/// Links that stand for the far end of a relay count from here.
const FIRST_LINK: u64 = 1 << 62;

type Session = [u8; 16];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum RelayMessage {
    Out {
        session: Session,
        #[serde(deserialize_with = "codec::at_most::<MAX_RECIPIENTS, _, _>")]
        tags: Vec<(PublicKey, Tag)>,
        frame: Bytes,
        /// Whether the proxy should keep it until each member has taken it.
        is_kept: bool,
    },
    Forward(Box<Forward>),
    /// The member has had the `Forward` with this hint.
    Taken(u64),
    Return {
        link: u64,
        tag: Tag,
        frame: Bytes,
    },
    Back {
        member: PublicKey,
        tag: Tag,
        frame: Bytes,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Forward {
    /// The client's, at the proxy.
    pub link: u64,
    pub client: PublicKey,
    pub credential: Certificate,
    pub session: Session,
    pub tag: Tag,
    pub frame: Bytes,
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

    /// Whether it is a member's own word, and not just passed on.
    pub(crate) fn is_an_answer(&self) -> bool {
        matches!(self, Self::Return { .. } | Self::Taken(_))
    }
}

/// What a tag covers.
#[derive(Serialize)]
struct Relayed {
    sender: PublicKey,
    session: Session,
    /// A client's, or a proxy could have it refused for another.
    credential: Option<Digest>,
    frame: Digest,
}

impl Statement for Relayed {
    const PURPOSE: &'static str = "rota relayed frame";
}

impl Relayed {
    fn new(sender: PublicKey, session: Session, frame: &[u8]) -> Self {
        Self { sender, session, credential: None, frame: Digest::of_bytes("rota frame", frame) }
    }

    fn with(self, credential: &Certificate) -> Self {
        Self { credential: Some(Digest::of("rota credential", credential)), ..self }
    }
}
