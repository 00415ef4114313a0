//! QUIC's settings.
//!
//! Most of its cost is by the packet. So where the route to a peer allows for jumbo packets, as loopback
//! and some data centres do, a connection tries one, and uses that size if it arrives.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use quinn::{ClientConfig, EndpointConfig, MtuDiscoveryConfig, ServerConfig, TransportConfig};
use quinn_proto::HashedConnectionIdGenerator;
use rota_core::{Digest, SecretKey};

use crate::allowance::{NARROW_WINDOW_BYTES, WIDE_WINDOW_BYTES};
use crate::tls;

const KEEP_ALIVE: Duration = Duration::from_secs(4);
const IDLE_TIMEOUT_MS: u32 = 10_000;
const INITIAL_RTT: Duration = Duration::from_millis(50);
/// With `MAX_INCOMING_BYTES`, bounds the first packets of connections that have yet to be accepted.
const MAX_INCOMING: usize = 1024;
const MAX_INCOMING_BYTES: u64 = 4 << 20;
/// One connection's room, each way, for the datagrams that carry address records.
const DATAGRAM_BUFFER_BYTES: usize = 4 << 10;
/// The most packets in one send with segmentation offload, which must total under 64 KiB.
pub(crate) const MAX_SENT_AT_ONCE: usize = 10;
pub(crate) const JUMBO_BYTES: u16 = 6500;

/// Two variants of a setting: for ordinary routes, and for those that allow jumbo packets.
pub(crate) struct ByRoute<T> {
    pub plain: T,
    jumbo: T,
}

impl<T: Clone> ByRoute<T> {
    fn each(make: impl Fn(MtuDiscoveryConfig) -> T) -> Self {
        let mut at_once = MtuDiscoveryConfig::default();
        // No size between is worth a probe.
        at_once.upper_bound(JUMBO_BYTES).minimum_change(JUMBO_BYTES / 2);
        Self { plain: make(MtuDiscoveryConfig::default()), jumbo: make(at_once) }
    }

    /// The variant for the route to `peer`.
    pub fn to(&self, peer: SocketAddr) -> T {
        const HEADER_BYTES: u32 = 48;
        let fits = route_mtu(peer).is_ok_and(|mtu| mtu >= u32::from(JUMBO_BYTES) + HEADER_BYTES);
        if fits { &self.jumbo } else { &self.plain }.clone()
    }
}

/// Asks the kernel for the MTU of its route to `peer`. No packet is sent.
#[cfg(target_os = "linux")]
fn route_mtu(peer: SocketAddr) -> io::Result<u32> {
    use rustix::net::sockopt::{ip_mtu, ipv6_mtu};
    use socket2::{Domain, Socket, Type};

    let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
    let socket = Socket::new(Domain::for_address(peer), Type::DGRAM, None)?;
    socket.connect(&peer.into())?;
    Ok(if peer.is_ipv4() { ip_mtu(&socket) } else { ipv6_mtu(&socket) }?)
}

#[cfg(not(target_os = "linux"))]
fn route_mtu(_: SocketAddr) -> io::Result<u32> {
    Err(io::ErrorKind::Unsupported.into())
}

/// QUIC's configuration for incoming and outgoing connections.
pub(crate) struct Settings {
    pub accepting: ByRoute<Arc<ServerConfig>>,
    pub dialling: ByRoute<ClientConfig>,
}

impl Settings {
    pub fn new(key: &SecretKey) -> io::Result<Self> {
        let (server, client) = tls::configs(key).map_err(io::Error::other)?;
        let mut server = ServerConfig::with_crypto(Arc::new(server));
        server.max_incoming(MAX_INCOMING).incoming_buffer_size_total(MAX_INCOMING_BYTES);
        let client = ClientConfig::new(Arc::new(client));
        let accepting = ByRoute::each(|discovery| {
            let mut server = server.clone();
            server.transport_config(transport(NARROW_WINDOW_BYTES, None, discovery));
            Arc::new(server)
        });
        let dialling = ByRoute::each(|discovery| {
            let mut client = client.clone();
            client.transport_config(transport(2 * WIDE_WINDOW_BYTES, Some(KEEP_ALIVE), discovery));
            client
        });
        Ok(Self { accepting, dialling })
    }
}

fn transport(
    window_bytes: u32,
    keep_alive: Option<Duration>,
    discovery: MtuDiscoveryConfig,
) -> Arc<TransportConfig> {
    let mut transport = TransportConfig::default();
    transport
        .max_concurrent_uni_streams(2u32.into())
        .max_concurrent_bidi_streams(0u32.into())
        .datagram_receive_buffer_size(Some(DATAGRAM_BUFFER_BYTES))
        .datagram_send_buffer_size(DATAGRAM_BUFFER_BYTES)
        .stream_receive_window(WIDE_WINDOW_BYTES.into())
        .receive_window(window_bytes.into())
        .send_window(window_bytes.into())
        .initial_rtt(INITIAL_RTT)
        .mtu_discovery_config(Some(discovery))
        .keep_alive_interval(keep_alive)
        .max_idle_timeout(Some(quinn::VarInt::from_u32(IDLE_TIMEOUT_MS).into()));
    Arc::new(transport)
}

/// Derives QUIC's reset and connection-id keys from the node's own, so that after a restart it can
/// tell its peers at once that their old connections are dead.
pub(crate) fn endpoint(key: &SecretKey) -> io::Result<EndpointConfig> {
    let reset = Digest::of_bytes("rota quic reset", key.seed());
    let ids = Digest::of_bytes("rota quic ids", key.seed()).prefix();
    let mut config = EndpointConfig::new(Arc::new(hmac::Key::new(hmac::HMAC_SHA256, &reset.0)));
    // Without greasing, peers always set the bit that tells their QUIC packets from pings.
    config.grease_quic_bit(false);
    config.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(ids)));
    config.max_udp_payload_size(JUMBO_BYTES).map_err(io::Error::other)?;
    Ok(config)
}
