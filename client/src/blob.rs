//! Blobs: immutable streams of any length, named by their content.

use std::collections::VecDeque;
use std::fmt;
use std::ops::Range;

use bytes::Bytes;
use rota_core::Limits;
use rota_dbqs::blob::{self, Builder, Child, LEAF_BYTES, MAX_DEPTH, Node};
use rota_dbqs::{Call, Chunk};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::task::{JoinHandle, JoinSet};

use crate::{BlobId, Client, Error};

/// How many chunks of one blob are on their way at once, which bounds its memory.
const WINDOW: usize = 8;

/// A profile with a rate has fewer, so that none waits for more than a few seconds.
pub(crate) fn window(limits: Limits) -> usize {
    let chunks = |rate: u64| (rate / (LEAF_BYTES as u64 / 2)).clamp(1, WINDOW as u64) as usize;
    limits.bytes_per_second.map_or(WINDOW, chunks)
}

impl Client {
    /// Stores all that `source` yields. Storing the same bytes again is harmless, so a put that
    /// failed can simply be repeated.
    pub async fn put_blob(&self, mut source: impl AsyncRead + Unpin) -> Result<BlobId, Error> {
        let mut upload = Upload { client: self, puts: JoinSet::new() };
        let mut builder = Builder::default();
        let mut length = LEAF_BYTES;
        while length == LEAF_BYTES {
            let mut leaf = blob::empty_leaf();
            leaf.reserve_exact(LEAF_BYTES);
            length = (&mut source).take(LEAF_BYTES as u64).read_to_end(&mut leaf).await?;
            if length > 0 {
                upload.put(builder.push(leaf)).await?;
            }
        }
        let (last, id) = builder.finish();
        upload.put(last).await?;
        upload.wait_until_fewer_than(1).await?;
        Ok(BlobId(id))
    }

    /// Opens a blob for reading; `None` if there is none with this id.
    pub async fn get_blob(&self, id: BlobId) -> Result<Option<Blob>, Error> {
        let Some(chunk) = self.storage(Call::GetChunk(id.0), LEAF_BYTES).await? else {
            return Ok(None);
        };
        let root = Node::parse(&chunk).ok_or_else(malformed)?;
        let size = root.bytes().ok_or_else(malformed)?;
        let (first, children) = match root {
            Node::Leaf(data) => (Some(data), Vec::new()),
            Node::Index(children) => (None, children),
        };
        let levels = vec![Level::new(children)];
        Ok(Some(Blob { client: self.clone(), size, wanted: 0..size, first, levels }))
    }
}

struct Upload<'a> {
    client: &'a Client,
    puts: JoinSet<Result<Option<Bytes>, Error>>,
}

impl Upload<'_> {
    async fn put(&mut self, chunks: Vec<Chunk>) -> Result<(), Error> {
        for chunk in chunks {
            self.wait_until_fewer_than(self.client.blob_window).await?;
            let (client, bytes) = (self.client.clone(), chunk.bytes().len());
            self.puts.spawn(async move { client.storage(Call::PutChunk(chunk), bytes).await });
        }
        Ok(())
    }

    async fn wait_until_fewer_than(&mut self, puts: usize) -> Result<(), Error> {
        while self.puts.len() >= puts
            && let Some(put) = self.puts.join_next().await
        {
            put.map_err(|_| Error::Closed)??;
        }
        Ok(())
    }
}

/// A blob being read. Each piece is checked against the blob's id before it is handed out.
pub struct Blob {
    client: Client,
    size: u64,
    /// Counted from the start of the first chunk that is unread.
    wanted: Range<u64>,
    /// The data of a blob that is one chunk.
    first: Option<Bytes>,
    /// The indexes from the root down to the one being read.
    levels: Vec<Level>,
}

type Fetch = JoinHandle<Result<Option<Bytes>, Error>>;

struct Level {
    unread: VecDeque<Child>,
    /// For the first few of `unread`.
    fetches: VecDeque<Fetch>,
}

impl Level {
    fn new(children: Vec<Child>) -> Self {
        Self { unread: children.into(), fetches: VecDeque::new() }
    }

    /// Passes over the children that end before `wanted`, and moves that along.
    fn skip_to(&mut self, wanted: &mut Range<u64>) {
        while let Some(child) = self.unread.pop_front_if(|child| child.bytes <= wanted.start) {
            self.fetches.pop_front();
            *wanted = wanted.start - child.bytes..wanted.end - child.bytes;
        }
    }

    /// It fetches nothing that begins past `end`. Nothing is consumed unless it succeeds.
    async fn next(&mut self, client: &Client, end: u64) -> Result<Option<Node>, Error> {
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
        let (Some(child), Some(fetch)) = (self.unread.front(), self.fetches.front_mut()) else {
            return Ok(None);
        };
        let node = fetch.await.unwrap_or(Err(Error::Closed)).and_then(|chunk| {
            let chunk = chunk
                .ok_or_else(|| Error::invalid("the blob was never stored in full; put it again"))?;
            Node::parse(&chunk)
                .filter(|node| node.bytes() == Some(child.bytes))
                .ok_or_else(malformed)
        });
        let node = node.inspect_err(|_| self.fetches.clear())?;
        self.fetches.pop_front();
        self.unread.pop_front();
        Ok(Some(node))
    }
}

impl Blob {
    /// The length in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Leaves only this part of what is unread, and fetches no chunk outside it.
    pub fn narrow(&mut self, part: Range<u64>) {
        let Range { start, end } = self.wanted;
        let end = end.min(start.saturating_add(part.end));
        self.wanted = end.min(start.saturating_add(part.start))..end;
    }

    /// The next piece, of up to 1 MiB; `None` at the end. After an error, or if its future is
    /// dropped, the next call takes up the same piece.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        if self.wanted.is_empty() {
            return Ok(None);
        }
        if let Some(data) = self.first.take() {
            return Ok(Some(self.cut(data)));
        }
        while self.levels.len() <= MAX_DEPTH {
            let Some(level) = self.levels.last_mut() else { break };
            level.skip_to(&mut self.wanted);
            match level.next(&self.client, self.wanted.end).await? {
                Some(Node::Leaf(data)) => return Ok(Some(self.cut(data))),
                Some(Node::Index(children)) => self.levels.push(Level::new(children)),
                None => drop(self.levels.pop()),
            }
        }
        Err(malformed())
    }

    /// The wanted part of the leaf in which that begins.
    fn cut(&mut self, leaf: Bytes) -> Bytes {
        let (start, end) = (self.wanted.start, self.wanted.end.min(leaf.len() as u64));
        self.wanted = 0..self.wanted.end - end;
        leaf.slice(start as usize..end as usize)
    }
}

impl fmt::Debug for Blob {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Blob").field("size", &self.size).finish_non_exhaustive()
    }
}

fn malformed() -> Error {
    Error::invalid("the id names something that is not a well-formed blob")
}
