//! Mends the malformed `:authority` that etcd's Go client of 3.5.0 sends:
//! `#initially=[http://HOST:PORT]`.
//!
//! Go's server takes any authority, but the `h2` crate resets such a stream before the gateway sees
//! it, and has no setting for that. So the mending is done on the bytes, between TLS and `h2`.
//!
//! - `frames`: finds the header blocks among a connection's bytes.
//! - `fields`: decodes a block, and encodes it again with a sound authority.

mod fields;
mod frames;

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use self::frames::Rewriter;
use crate::warning::Warning;

static CLOSED: Warning = Warning::new();

/// A connection whose requests all have a well-formed authority. A gRPC client sends the same one
/// in each request, so after a first request that needs no mending, reads go straight to the
/// stream.
pub struct Mended<S> {
    stream: S,
    peer: SocketAddr,
    rewriter: Option<Rewriter>,
    /// What the rewriter has put out, and the server has yet to read.
    unread: Bytes,
}

impl<S> Mended<S> {
    /// `local` is the gateway's end of the connection, which stands in for an authority that names
    /// no endpoint.
    pub fn new(stream: S, local: SocketAddr, peer: SocketAddr) -> Self {
        Self { stream, peer, rewriter: Some(Rewriter::new(local)), unread: Bytes::new() }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Mended<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        while this.unread.is_empty() {
            let Some(rewriter) = &mut this.rewriter else {
                return Pin::new(&mut this.stream).poll_read(context, buffer);
            };
            this.unread = rewriter.pull().map_err(|cause| {
                CLOSED.give(format_args!("closed a connection from {}: {cause}", this.peer));
                io::Error::new(io::ErrorKind::InvalidData, cause)
            })?;
            if rewriter.is_finished() {
                this.rewriter = None;
            } else if this.unread.is_empty() {
                // The server's buffer serves as scratch space, and goes back as it came.
                let start = buffer.filled().len();
                ready!(Pin::new(&mut this.stream).poll_read(context, buffer))?;
                if buffer.filled().len() == start {
                    return Poll::Ready(Ok(()));
                }
                rewriter.push(&buffer.filled()[start..]);
                buffer.set_filled(start);
            }
        }
        buffer.put_slice(&this.unread.split_to(buffer.remaining().min(this.unread.len())));
        if this.unread.is_empty() {
            // An empty slice would keep the rewriter's buffer for as long as the connection lasts.
            this.unread = Bytes::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Mended<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
