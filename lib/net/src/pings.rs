//! Pings and their echoes share QUIC's socket. Each is one datagram:
//!
//! ```text
//! kind: u8 | format: u8 | token: 16 bytes
//! ```
//!
//! Every QUIC packet has the second bit of its first byte set, and these do not. An echo is no
//! larger than its ping and is never answered, so forged senders gain nothing.

use std::io::{self, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, Runtime, UdpPoller};
use rota_core::Token;
use tokio::sync::Notify;

use crate::lock;
use crate::settings::{JUMBO_BYTES, MAX_SENT_AT_ONCE};

const FORMAT: u8 = 1;
const PING: u8 = 1;
const ECHO: u8 = 2;
/// The most echoes that wait for the node to take them. Further ones are dropped.
const MAX_ECHOES: usize = 16_384;

/// The echoes that have come in on any of a node's sockets.
#[derive(Debug, Default)]
pub(crate) struct Echoes {
    tokens: Mutex<Vec<Token>>,
    has_any: Notify,
}

impl Echoes {
    /// Waits until there are any echoes, and takes them all.
    pub async fn take(&self) -> Vec<Token> {
        tokio::task::coop::consume_budget().await;
        while lock(&self.tokens).is_empty() {
            self.has_any.notified().await;
        }
        std::mem::take(&mut lock(&self.tokens))
    }

    fn push(&self, token: Token) {
        let mut tokens = lock(&self.tokens);
        if tokens.len() < MAX_ECHOES {
            tokens.push(token);
            self.has_any.notify_one();
        }
    }
}

/// The UDP socket as quinn sees it. It takes pings and echoes out of what arrives, and passes on
/// the rest.
#[derive(Debug)]
pub(crate) struct Socket {
    udp: Arc<dyn AsyncUdpSocket>,
    /// The same socket, for a system call that quinn does not make, and where its echoes go. A client has
    /// neither, and neither pings nor answers.
    pinger: Option<(UdpSocket, Arc<Echoes>)>,
    is_ipv6: bool,
}

type Datagram = [u8; 2 + size_of::<Token>()];

fn datagram(kind: u8, token: &Token) -> Datagram {
    let mut datagram = [FORMAT; _];
    datagram[0] = kind;
    datagram[2..].copy_from_slice(token);
    datagram
}

#[cfg(target_os = "linux")]
fn send_all(socket: &UdpSocket, datagrams: &[(SocketAddr, Datagram)]) {
    use rustix::net::{MMsgHdr, SendAncillaryBuffer, SendFlags, SocketAddrAny, sendmmsg};

    let parts = datagrams.iter().map(|(to, datagram)| {
        (SocketAddrAny::from(*to), [io::IoSlice::new(datagram)], SendAncillaryBuffer::default())
    });
    let mut parts: Vec<_> = parts.collect();
    let messages = parts.iter_mut().map(|(to, body, none)| MMsgHdr::new_with_addr(to, body, none));
    let (mut messages, mut sent) = (messages.collect::<Vec<_>>(), 0);
    while sent < messages.len() {
        // An error is the first message's alone.
        sent += sendmmsg(socket, &mut messages[sent..], SendFlags::DONTWAIT).unwrap_or(0).max(1);
    }
}

#[cfg(not(target_os = "linux"))]
fn send_all(socket: &UdpSocket, datagrams: &[(SocketAddr, Datagram)]) {
    datagrams.iter().for_each(|(to, datagram)| drop(socket.send_to(datagram, to)));
}

impl Socket {
    pub fn new(
        socket: UdpSocket,
        runtime: &dyn Runtime,
        echoes: Option<Arc<Echoes>>,
    ) -> io::Result<Arc<Self>> {
        let is_ipv6 = socket.local_addr()?.is_ipv6();
        let pinger = echoes.map(|echoes| socket.try_clone().map(|it| (it, echoes))).transpose()?;
        Ok(Arc::new(Self { udp: runtime.wrap_udp_socket(socket)?, pinger, is_ipv6 }))
    }

    /// Sends pings. One that cannot be sent is lost.
    pub fn ping(&self, pings: impl Iterator<Item = (SocketAddr, Token)>) {
        let reachable = |to| match to {
            SocketAddr::V4(to) if self.is_ipv6 => (to.ip().to_ipv6_mapped(), to.port()).into(),
            _ => to,
        };
        let pings = pings.map(|(to, token)| (reachable(to), datagram(PING, &token)));
        if let Some((plain, _)) = &self.pinger {
            send_all(plain, &pings.collect::<Vec<_>>());
        }
    }

    /// Answers a ping along the `path` that it came by. An echo that cannot be sent is lost.
    fn echo(&self, token: &Token, path: &RecvMeta) {
        let _ = self.udp.try_send(&Transmit {
            destination: path.addr,
            src_ip: path.dst_ip,
            contents: &datagram(ECHO, token),
            ecn: None,
            segment_size: None,
        });
    }

    /// Handles `datagram` if it is a ping or an echo, and returns whether it was.
    fn take(&self, datagram: &[u8], path: &RecvMeta) -> bool {
        let Some(([kind @ (PING | ECHO), FORMAT], token)) = datagram.split_last_chunk() else {
            return false;
        };
        match &self.pinger {
            Some(_) if *kind == PING => self.echo(token, path),
            Some((_, echoes)) => echoes.push(*token),
            None => {}
        }
        true
    }
}

impl AsyncUdpSocket for Socket {
    fn poll_recv(
        &self,
        cx: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        paths: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let count = ready!(self.udp.poll_recv(cx, buffers, paths))?;
        for (buffer, path) in buffers.iter().zip(paths).take(count) {
            // Receive offload may have joined pings and QUIC packets in one buffer. Such a buffer
            // goes to quinn whole, which drops the pings as malformed.
            let datagrams = buffer[..path.len].chunks(path.stride.max(1));
            if datagrams.filter(|datagram| !self.take(datagram, path)).count() == 0 {
                path.len = 0;
            }
        }
        Poll::Ready(Ok(count))
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.udp.clone().create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        self.udp.try_send(transmit)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.udp.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.udp.max_transmit_segments().min(MAX_SENT_AT_ONCE)
    }

    /// quinn's buffers have room for so many of the largest packets. The system joins 64 KiB at most.
    fn max_receive_segments(&self) -> usize {
        self.udp.max_receive_segments().min(u16::MAX.div_ceil(JUMBO_BYTES).into())
    }

    fn may_fragment(&self) -> bool {
        self.udp.may_fragment()
    }
}
