//! Pings and their echoes share QUIC's socket. Each is one datagram:
//!
//! ```text
//! kind: u8 | format: u8 | token: 16 bytes
//! ```
//!
//! Every QUIC packet has the second bit of its first byte set, and these do not. An echo is no
//! larger than its ping and is never answered, so forged senders gain nothing.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, UdpPoller};
use rota_core::Token;
use rota_core::codec::FORMAT;
use tokio::sync::Notify;

use crate::lock;

const PING: u8 = 1;
const ECHO: u8 = 2;
/// Of those that the node has yet to take.
const MAX_ECHOES: usize = 16_384;

#[derive(Debug)]
pub(crate) struct Socket {
    udp: Arc<dyn AsyncUdpSocket>,
    is_ipv6: bool,
    /// A client does not.
    answers: bool,
    echoes: Mutex<Vec<Token>>,
    has_echoes: Notify,
}

impl Socket {
    pub fn new(udp: Arc<dyn AsyncUdpSocket>, answers: bool) -> io::Result<Arc<Self>> {
        let (is_ipv6, (echoes, has_echoes)) = (udp.local_addr()?.is_ipv6(), Default::default());
        Ok(Arc::new(Self { udp, is_ipv6, answers, echoes, has_echoes }))
    }

    pub fn ping(&self, to: SocketAddr, token: &Token) {
        let to = match to {
            SocketAddr::V4(to) if self.is_ipv6 => (to.ip().to_ipv6_mapped(), to.port()).into(),
            _ => to,
        };
        self.send(PING, token, &RecvMeta { addr: to, ..RecvMeta::default() });
    }

    /// Waits until there are any.
    pub async fn echoes(&self) -> Vec<Token> {
        tokio::task::coop::consume_budget().await;
        while lock(&self.echoes).is_empty() {
            self.has_echoes.notified().await;
        }
        std::mem::take(&mut lock(&self.echoes))
    }

    /// Back along `path`. One that cannot be sent is lost.
    fn send(&self, kind: u8, token: &Token, path: &RecvMeta) {
        let mut contents = [FORMAT; 2 + size_of::<Token>()];
        contents[0] = kind;
        contents[2..].copy_from_slice(token);
        let (destination, src_ip) = (path.addr, path.dst_ip);
        let _ = self.udp.try_send(&Transmit {
            destination,
            src_ip,
            contents: &contents,
            ecn: None,
            segment_size: None,
        });
    }

    /// Whether it was one of ours.
    fn take(&self, datagram: &[u8], path: &RecvMeta) -> bool {
        let Some(([kind @ (PING | ECHO), FORMAT], token)) = datagram.split_last_chunk() else {
            return false;
        };
        if *kind == PING && self.answers {
            self.send(ECHO, token, path);
        } else if let (ECHO, mut echoes) = (*kind, lock(&self.echoes))
            && echoes.len() < MAX_ECHOES
        {
            echoes.push(*token);
            self.has_echoes.notify_one();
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
            // The system may have joined ours to QUIC's, which then drops them as malformed.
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
        self.udp.max_transmit_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.udp.max_receive_segments()
    }

    fn may_fragment(&self) -> bool {
        self.udp.may_fragment()
    }
}
