//! The protocols that a connection can speak, and the first frame in each.
//!
//! \[S31\] A binary offers its newest protocol first. Two new binaries then agree on `rota/2`, and one of
//! them and release 1 on `rota/1`, where nothing is sent that release 1 cannot read.

use bytes::Bytes;
use quinn::Connection;
use quinn::crypto::rustls::HandshakeData;
use rota_core::codec::{self, DecodeError};
use rota_core::{ClusterVersion, Extensions, Hello, Support};

/// A version of the wire protocol, which TLS negotiates by ALPN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    V1,
    V2,
}

/// Whether the greeting has a certificate that release 1 cannot decode, such as a scoped credential.
fn is_too_new_for_release_1(hello: &Hello) -> bool {
    hello.certificate.as_ref().is_some_and(|it| it.version() > ClusterVersion::V1)
}

impl Protocol {
    /// The protocols that this binary speaks, in order of preference.
    pub const OFFERED: [Self; 2] = [Self::V2, Self::V1];

    pub fn alpn(self) -> &'static [u8] {
        match self {
            Self::V1 => b"rota/1",
            Self::V2 => b"rota/2",
        }
    }

    /// The protocol that the connection's handshake agreed on.
    pub fn of(connection: &Connection) -> Option<Self> {
        let agreed = connection.handshake_data()?.downcast::<HandshakeData>().ok()?.protocol?;
        Self::OFFERED.into_iter().find(|protocol| protocol.alpn() == agreed)
    }

    /// The cluster version that any speaker of this protocol supports, at least.
    pub fn version(self) -> ClusterVersion {
        match self {
            Self::V1 => ClusterVersion::V1,
            Self::V2 => ClusterVersion::V2,
        }
    }

    /// Encodes the first frame of a connection.
    pub fn greet(self, hello: &Hello) -> Bytes {
        match self {
            // Release 1 would hang up. As a stranger, the client at least gets a refusal.
            Self::V1 if is_too_new_for_release_1(hello) => {
                codec::pack(&Hello { cluster: hello.cluster, certificate: None })
            }
            Self::V1 => codec::pack(hello),
            Self::V2 => codec::pack(&(hello, Support::of_this_binary(), Extensions::default())),
        }
    }

    /// Decodes the peer's first frame: who it says it is, and which versions its binary supports.
    pub fn read_greeting(self, frame: &[u8]) -> Result<(Hello, Support), DecodeError> {
        match self {
            Self::V1 => {
                let hello = codec::unpack(frame)?;
                (!is_too_new_for_release_1(&hello))
                    .then(|| (hello, Support::of_release_1()))
                    .ok_or(DecodeError::Malformed)
            }
            Self::V2 => {
                let (hello, support, extensions): (_, _, Extensions) = codec::unpack(frame)?;
                extensions
                    .are_understood()
                    .then_some((hello, support))
                    .ok_or(DecodeError::Malformed)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rota_core::{Role, Settings, fixtures};

    use super::*;

    #[test]
    fn a_scoped_credential_is_neither_sent_nor_taken_on_release_1s_protocol() {
        let genesis = fixtures::genesis(4, Settings::default(), 0);
        let grant = fixtures::scoped_client(9, Role::Writer, &["write:kv:a"]);
        let certificate = Some(fixtures::certificate(&genesis, grant).into_signed());
        let hello = Hello { cluster: genesis.cluster(), certificate };
        for (protocol, expected) in [(Protocol::V1, &None), (Protocol::V2, &hello.certificate)] {
            let (heard, _) = protocol.read_greeting(&protocol.greet(&hello)).unwrap();
            assert_eq!(&heard.certificate, expected);
        }
        assert!(Protocol::V1.read_greeting(&codec::pack(&hello)).is_err());
    }
}
