//! The records that a benchmark writes: their names, values that do not compress, and blobs that share no chunk.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rota_client::Bytes;
use tokio::io::{AsyncRead, ReadBuf};

/// The name of the record with this number. Padding makes names sort as their numbers do.
pub fn name(key: u64) -> String {
    format!("rota-bench/{key:010}")
}

pub fn value(size: usize, random: &mut SmallRng) -> Bytes {
    let mut value = vec![0; size];
    random.fill_bytes(&mut value);
    value.into()
}

pub struct Stream {
    random: SmallRng,
    left: usize,
}

impl Stream {
    pub fn new(size: usize, random: &mut SmallRng) -> Self {
        Self { random: SmallRng::from_rng(random), left: size }
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let length = self.left.min(buffer.remaining());
        self.random.fill_bytes(buffer.initialize_unfilled_to(length));
        buffer.advance(length);
        self.left -= length;
        Poll::Ready(Ok(()))
    }
}
