//! A node's two sockets.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};

use rota_core::Address;
use rota_net::Network;

use crate::failure::{Failure, Result};

pub fn bind_http(at: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(at).map_err(Failure::cannot_listen(at, "--http"))
}

/// An address that is not this machine's own, such as a name or a NAT's, binds every interface.
pub fn bind(listen: Option<SocketAddr>, address: &Address) -> Result<UdpSocket> {
    if let Some(listen) = listen {
        return UdpSocket::bind(listen).map_err(Failure::cannot_listen(listen, "--listen"));
    }
    let port = address.port();
    let local =
        address.as_str().starts_with("localhost:").then_some((Ipv4Addr::LOCALHOST, port).into());
    let bound = match address.as_str().parse::<SocketAddr>().ok().or(local).map(UdpSocket::bind) {
        Some(Err(error)) if error.kind() == io::ErrorKind::AddrNotAvailable => {
            Network::bind_any(port)
        }
        own => own.unwrap_or_else(|| Network::bind_any(port)),
    };
    bound.map_err(Failure::cannot_listen(address, "`rota node init --address`"))
}
