//! Blobs: immutable streams of any length, named by their content.

use std::collections::VecDeque;
use std::fmt;

use bytes::Bytes;
use rota_core::Limits;
use rota_dbqs::Call;
use rota_dbqs::blob::{self, Builder, Child, LEAF_BYTES, MAX_DEPTH, Node};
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
        Ok(Some(Blob { client: self.clone(), size, first, levels: vec![Level::new(children)] }))
    }
}

struct Upload<'a> {
    client: &'a Client,
    puts: JoinSet<Result<Option<Bytes>, Error>>,
}

impl Upload<'_> {
    async fn put(&mut self, chunks: Vec<Bytes>) -> Result<(), Error> {
        for chunk in chunks {
            self.wait_until_fewer_than(self.client.blob_window).await?;
            let (client, bytes) = (self.client.clone(), chunk.len());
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

    /// Nothing is consumed unless it succeeds.
    async fn next(&mut self, client: &Client) -> Result<Option<Node>, Error> {
        for &Child { key, .. } in
            self.unread.iter().take(client.blob_window).skip(self.fetches.len())
        {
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

    /// The next piece, of up to 1 MiB; `None` at the end. After an error, or if its future is
    /// dropped, the next call takes up the same piece.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        if let Some(data) = self.first.take().filter(|data| !data.is_empty()) {
            return Ok(Some(data));
        }
        while self.levels.len() <= MAX_DEPTH {
            let Some(level) = self.levels.last_mut() else { return Ok(None) };
            match level.next(&self.client).await? {
                Some(Node::Leaf(data)) => return Ok(Some(data)),
                Some(Node::Index(children)) => self.levels.push(Level::new(children)),
                None => drop(self.levels.pop()),
            }
        }
        Err(malformed())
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
