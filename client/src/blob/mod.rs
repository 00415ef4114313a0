//! Blobs: immutable streams of any length, named by their content.
//!
//! A blob is a Merkle tree of chunks. Leaves hold up to 1 MiB of data, index chunks list their
//! children's hashes and lengths, and the hash of the root is the blob's id. This file uploads such a
//! tree, and `reader` walks one.

mod reader;

use bytes::Bytes;
use rota_dbqs::blob::{self, Builder, LEAF_BYTES};
use rota_dbqs::{Call, Chunk};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::task::JoinSet;

pub use self::reader::Blob;
use crate::{BlobId, Client, Error};

/// A handle on the cluster's blobs. A transfer holds only a few chunks in memory at a time.
#[derive(Clone, Debug)]
pub struct Blobs(Client);

impl Client {
    /// The handle on the cluster's blobs.
    pub fn blobs(&self) -> Blobs {
        Blobs(self.clone())
    }
}

impl Blobs {
    /// Stores all that `source` yields. Storing the same bytes again is harmless, so a put that
    /// failed can simply be repeated.
    pub async fn put(&self, mut source: impl AsyncRead + Unpin) -> Result<BlobId, Error> {
        let mut upload = Upload { client: &self.0, puts: JoinSet::new() };
        let mut builder = Builder::default();
        // Every leaf but the last is filled, however the source splits its reads. Otherwise equal
        // bytes could get different ids.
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
    pub async fn get(&self, id: BlobId) -> Result<Option<Blob>, Error> {
        let root = self.0.storage(Call::GetChunk(id.0), LEAF_BYTES).await?;
        root.map(|root| Blob::open(self.0.clone(), &root)).transpose()
    }

    /// The addresses of the replicas of a blob's root. Its other chunks spread over the ring.
    pub async fn locate(&self, id: BlobId) -> Result<Vec<String>, Error> {
        self.0.locate(id.0).await
    }
}

/// The chunks of one blob that are being written, at most the client's `blob_window` at once.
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
