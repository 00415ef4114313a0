//! Sends all that a connection has to say in one write, as `TCP_CORK` would.
//!
//! The `h2` crate flushes after every DATA frame of 256 bytes or more. With many calls on one connection that is a
//! system call and a packet for each response, which costs more than all else that the gateway does for a get. So
//! flushes are ignored here, and the bytes leave when the server has nothing more to do on the connection. Nothing
//! waits for a timer.

use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// The most that is held back. It fills one record of TLS.
const MAX_HELD_BYTES: usize = 16 << 10;

/// The stream to give to the server, whose future has to be run by [`Cork::drive`].
pub struct Corked<S>(Arc<Mutex<Shared<S>>>);

/// The handle that lets a [`Corked`] stream's bytes out.
pub struct Cork<S>(Corked<S>);

struct Shared<S> {
    stream: S,
    held: BytesMut,
    /// Whether anything has been written since the stream was last flushed.
    is_dirty: bool,
}

pub fn cork<S>(stream: S) -> (Corked<S>, Cork<S>) {
    let shared = Arc::new(Mutex::new(Shared { stream, held: BytesMut::new(), is_dirty: false }));
    (Corked(shared.clone()), Cork(Corked(shared)))
}

impl<S> Corked<S> {
    /// Only one task ever takes the lock.
    fn lock(&self) -> MutexGuard<'_, Shared<S>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<S: AsyncWrite + Unpin> Cork<S> {
    /// Runs `server`, and flushes the stream whenever that waits or has ended. Fails if the stream does.
    pub async fn drive<T>(self, server: impl Future<Output = T>) -> io::Result<T> {
        let mut server = pin!(server);
        let flush = |context: &mut Context| self.0.lock().poll_flush(context);
        let output = std::future::poll_fn(|context| {
            let polled = server.as_mut().poll(context);
            if polled.is_pending() {
                // A flush that has to wait wakes this task, which then tries again.
                let _ = flush(context)?;
            }
            polled.map(io::Result::Ok)
        });
        let output = output.await?;
        std::future::poll_fn(flush).await.map(|()| output)
    }
}

impl<S: AsyncWrite + Unpin> Shared<S> {
    fn poll_write_held(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while !self.held.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.held))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.held.advance(written),
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_flush(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        if self.is_dirty {
            ready!(self.poll_write_held(context))?;
            ready!(Pin::new(&mut self.stream).poll_flush(context))?;
            // An idle connection keeps no buffer.
            (self.held, self.is_dirty) = (BytesMut::new(), false);
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Corked<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.lock().stream).poll_read(context, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Corked<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let (mut shared, length) = (self.lock(), slices.iter().map(|slice| slice.len()).sum());
        shared.is_dirty = true;
        if shared.held.len() + length > MAX_HELD_BYTES {
            ready!(shared.poll_write_held(context))?;
        }
        if length > MAX_HELD_BYTES {
            return Pin::new(&mut shared.stream).poll_write_vectored(context, slices);
        }
        slices.iter().for_each(|slice| shared.held.extend_from_slice(slice));
        Poll::Ready(Ok(length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let mut shared = self.lock();
        ready!(shared.poll_flush(context))?;
        Pin::new(&mut shared.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn small_writes_leave_together_once_the_server_waits() {
        let (near, mut far) = duplex(100);
        let (mut stream, cork) = cork(near);
        let server = async {
            for word in ["one ", "two"] {
                stream.write_all(word.as_bytes()).await.unwrap();
                stream.flush().await.unwrap();
                assert!(far.read_u8().now_or_never().is_none());
            }
            let mut heard = [0; 7];
            far.read_exact(&mut heard).await.unwrap();
            heard
        };
        assert_eq!(&cork.drive(server).await.unwrap(), b"one two");
    }

    #[tokio::test]
    async fn every_byte_arrives_in_order_however_slowly_it_is_read() {
        let sizes = [1, MAX_HELD_BYTES, 300, 3 * MAX_HELD_BYTES, 5, MAX_HELD_BYTES - 1, 2];
        let pieces: Vec<_> = (0u8..).zip(sizes).map(|(byte, size)| vec![byte; size]).collect();
        for shuts_down in [true, false] {
            let (near, mut far) = duplex(1000);
            let (mut stream, cork) = cork(near);
            let pieces = &pieces;
            let server = async move {
                for piece in pieces {
                    stream.write_all(piece).await.unwrap();
                    assert!(stream.lock().held.len() <= MAX_HELD_BYTES);
                }
                if shuts_down {
                    stream.shutdown().await.unwrap();
                }
            };
            let mut heard = Vec::new();
            let (driven, read) = tokio::join!(cork.drive(server), far.read_to_end(&mut heard));
            assert!(driven.is_ok() && read.is_ok() && heard == pieces.concat());
        }
    }

    #[tokio::test]
    async fn a_stream_that_fails_ends_its_server() {
        let (mut stream, cork) = cork(duplex(100).0);
        let server = async {
            stream.write_all(b"lost").await.unwrap();
            std::future::pending::<()>().await;
        };
        assert!(cork.drive(server).await.is_err());
    }
}
