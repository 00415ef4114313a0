//! Reads a blob: a depth-first walk of its Merkle tree that fetches a few chunks ahead.

use std::collections::VecDeque;
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{fmt, io, mem};

use bytes::{Buf, Bytes};
use futures_util::FutureExt;
use rota_dbqs::Call;
use rota_dbqs::blob::{Child, LEAF_BYTES, MAX_DEPTH, Node};
use tokio::io::{AsyncBufRead, AsyncRead, ReadBuf};
use tokio::task::JoinHandle;

use crate::error::fixed;
use crate::{Client, Error};

/// A blob being read, as an [`AsyncRead`] or piece by piece with [`Blob::next`], which does not copy.
/// Every byte is checked against the blob's id before it is handed out.
///
/// An [`io::Error`] from a read holds the client's [`Error`], which [`io::Error::downcast`] gives back.
pub struct Blob {
    client: Client,
    size: u64,
    /// Checked bytes that have not been handed out. They come before `wanted`.
    buffered: Bytes,
    /// The bytes still to fetch, counted from the start of the first chunk that is unread.
    wanted: Range<u64>,
    /// The index chunks from the root down to the one being read.
    levels: Vec<Level>,
}

type Fetch = JoinHandle<Result<Option<Bytes>, Error>>;

/// The walk's place in one index chunk.
struct Level {
    unread: VecDeque<Child>,
    /// The fetches of the first few of `unread`, in the same order.
    fetches: VecDeque<Fetch>,
}

impl Level {
    fn new(children: Vec<Child>) -> Self {
        Self { unread: children.into(), fetches: VecDeque::new() }
    }

    /// Skips the children that end before `wanted` begins, and counts `wanted` from the next one.
    fn skip_to(&mut self, wanted: &mut Range<u64>) {
        while let Some(child) = self.unread.pop_front_if(|child| child.bytes <= wanted.start) {
            self.fetches.pop_front();
            *wanted = wanted.start - child.bytes..wanted.end - child.bytes;
        }
    }

    /// Fills the window of fetches, with no child that begins at or past `end`.
    fn fetch_ahead(&mut self, client: &Client, end: u64) {
        let mut start = 0;
        let is_wanted = |child: &&Child| {
            start += child.bytes;
            start - child.bytes < end
        };
        let window = self.unread.iter().take(client.blob_window).take_while(is_wanted);
        for &Child { key, .. } in window.skip(self.fetches.len()) {
            let client = client.clone();
            let fetch = async move { client.storage(Call::GetChunk(key), LEAF_BYTES).await };
            self.fetches.push_back(tokio::spawn(fetch));
        }
    }

    /// The next child that has been asked for. It stays unread after an error, to be fetched again.
    fn poll_child(&mut self, context: &mut Context) -> Poll<Result<Option<Node>, Error>> {
        let (Some(child), Some(fetch)) = (self.unread.front(), self.fetches.front_mut()) else {
            return Poll::Ready(Ok(None));
        };
        let node =
            ready!(fetch.poll_unpin(context)).unwrap_or(Err(Error::Closed)).and_then(|chunk| {
                let chunk = chunk.ok_or_else(|| Error::invalid(fixed::INCOMPLETE_BLOB))?;
                // The hash proves only that the writer stored this chunk. A faulty writer's index may
                // still misstate its length, and every offset here rests on those lengths.
                Node::parse(&chunk)
                    .filter(|node| node.bytes() == Some(child.bytes))
                    .ok_or_else(malformed)
            });
        let node = node.inspect_err(|_| self.fetches.clear())?;
        self.fetches.pop_front();
        self.unread.pop_front();
        Poll::Ready(Ok(Some(node)))
    }
}

impl Blob {
    pub(super) fn open(client: Client, root: &Bytes) -> Result<Self, Error> {
        let root = Node::parse(root).ok_or_else(malformed)?;
        let size = root.bytes().ok_or_else(malformed)?;
        let (buffered, wanted, levels) = match root {
            Node::Leaf(data) => (data, 0..0, Vec::new()),
            Node::Index(children) => (Bytes::new(), 0..size, vec![Level::new(children)]),
        };
        Ok(Self { client, size, buffered, wanted, levels })
    }

    /// The length of the whole blob, in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Leaves only this part of what is unread, and fetches no chunk outside it.
    pub fn narrow(&mut self, part: Range<u64>) {
        let held = self.buffered.len() as u64;
        self.buffered.truncate(part.end.min(held) as usize);
        self.buffered.advance(part.start.min(self.buffered.len() as u64) as usize);

        let Range { start, end } = self.wanted;
        let position = |offset: u64| end.min(start.saturating_add(offset.saturating_sub(held)));
        self.wanted = position(part.start.min(part.end))..position(part.end);
    }

    /// The next piece, of up to 1 MiB; `None` at the end. After an error, or if its future is
    /// dropped, the next call takes up the same piece.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        std::future::poll_fn(|context| self.poll_fill(context)).await?;
        Ok(Some(mem::take(&mut self.buffered)).filter(|piece| !piece.is_empty()))
    }

    /// Walks on until `buffered` has bytes, or none are wanted.
    fn poll_fill(&mut self, context: &mut Context) -> Poll<Result<(), Error>> {
        while self.buffered.is_empty() && !self.wanted.is_empty() {
            // The bound on depth keeps a faulty writer's endless chain of indexes out of memory.
            let is_too_deep = self.levels.len() > MAX_DEPTH;
            let level = self.levels.last_mut().filter(|_| !is_too_deep).ok_or_else(malformed)?;
            level.skip_to(&mut self.wanted);
            level.fetch_ahead(&self.client, self.wanted.end);
            match ready!(level.poll_child(context))? {
                Some(Node::Leaf(data)) => self.buffered = self.cut(&data),
                Some(Node::Index(children)) => self.levels.push(Level::new(children)),
                None => drop(self.levels.pop()),
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Takes the wanted bytes of the leaf in which `wanted` begins.
    fn cut(&mut self, leaf: &Bytes) -> Bytes {
        let (start, end) = (self.wanted.start, self.wanted.end.min(leaf.len() as u64));
        self.wanted = 0..self.wanted.end - end;
        leaf.slice(start as usize..end as usize)
    }
}

impl AsyncRead for Blob {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        into: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let available = ready!(self.as_mut().poll_fill_buf(context))?;
        let length = available.len().min(into.remaining());
        into.put_slice(&available[..length]);
        self.consume(length);
        Poll::Ready(Ok(()))
    }
}

impl AsyncBufRead for Blob {
    fn poll_fill_buf(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<&[u8]>> {
        let blob = self.get_mut();
        ready!(blob.poll_fill(context)).map_err(|error| {
            let kind = match error {
                Error::Unavailable { .. } => io::ErrorKind::TimedOut,
                Error::Refused(_) => io::ErrorKind::PermissionDenied,
                Error::InvalidInput(_) => io::ErrorKind::InvalidData,
                _ => io::ErrorKind::Other,
            };
            io::Error::new(kind, error)
        })?;
        Poll::Ready(Ok(&blob.buffered))
    }

    fn consume(self: Pin<&mut Self>, length: usize) {
        self.get_mut().buffered.advance(length);
    }
}

impl fmt::Debug for Blob {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Blob").field("size", &self.size).finish_non_exhaustive()
    }
}

fn malformed() -> Error {
    Error::invalid(fixed::MALFORMED_BLOB)
}
