//! One UDP socket, with the QUIC endpoint on it.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;

use quinn::{Endpoint, EndpointConfig, ServerConfig};
use socket2::SockRef;

use crate::pings::{self, Echoes};

/// The size asked for the socket's buffers. The system may grant less.
const SOCKET_BUFFER_BYTES: usize = 4 << 20;

pub(crate) struct Port {
    pub endpoint: Endpoint,
    pub socket: Arc<pings::Socket>,
    local: IpAddr,
    is_dual_stack: bool,
}

impl Port {
    /// The port accepts connections if it has a `server`, and sends and answers pings if it has
    /// `echoes`.
    pub fn new(
        socket: UdpSocket,
        config: EndpointConfig,
        server: Option<ServerConfig>,
        echoes: Option<Arc<Echoes>>,
    ) -> io::Result<Self> {
        let (options, local) = (SockRef::from(&socket), socket.local_addr()?.ip());
        let _ = options.set_recv_buffer_size(SOCKET_BUFFER_BYTES);
        let _ = options.set_send_buffer_size(SOCKET_BUFFER_BYTES);
        let is_dual_stack = local == Ipv6Addr::UNSPECIFIED && !options.only_v6()?;
        let runtime = Arc::new(quinn::TokioRuntime);
        let socket = pings::Socket::new(socket, &*runtime, echoes)?;
        let endpoint = Endpoint::new_with_abstract_socket(config, server, socket.clone(), runtime)?;
        Ok(Self { endpoint, socket, local: local.to_canonical(), is_dual_stack })
    }

    /// Whether the socket is of the peer's address family.
    pub fn reaches(&self, peer: SocketAddr) -> bool {
        self.is_dual_stack || peer.ip().to_canonical().is_ipv4() == self.local.is_ipv4()
    }

    /// The address from which this host's packets leave for `peer`. No packet is sent.
    pub fn source_for(&self, peer: SocketAddr) -> io::Result<IpAddr> {
        if !self.local.is_unspecified() {
            return Ok(self.local);
        }
        let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
        let any: IpAddr = if peer.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let socket = UdpSocket::bind((any, 0))?;
        socket.connect(peer)?;
        Ok(socket.local_addr()?.ip())
    }

    /// Binds any free port in the family that this one lacks. A node on loopback stays on loopback.
    pub fn bind_other_family(&self) -> io::Result<UdpSocket> {
        let ip: IpAddr = match (self.local.is_ipv4(), self.local.is_loopback()) {
            (true, true) => Ipv6Addr::LOCALHOST.into(),
            (true, false) => Ipv6Addr::UNSPECIFIED.into(),
            (false, true) => Ipv4Addr::LOCALHOST.into(),
            (false, false) => Ipv4Addr::UNSPECIFIED.into(),
        };
        UdpSocket::bind((ip, 0))
    }
}
