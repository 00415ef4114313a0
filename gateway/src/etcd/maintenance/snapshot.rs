//! A snapshot is a Rota backup of the keyspace, streamed as it is read.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use rota_client::{Admin, Error};
use tokio::io::{AsyncReadExt, DuplexStream, duplex};
use tokio::sync::{Semaphore, mpsc};
use tonic::Status;

use crate::etcd::errors::Fault;
use crate::etcd::wire::pb::SnapshotResponse;

/// Each holds a few megabytes here, and keeps a snapshot of its group on the nodes.
const MAX_AT_ONCE: usize = 4;
const CHUNK_BYTES: usize = 64 << 10;
/// A caller that reads nothing for so long loses its turn. The nodes have dropped their snapshot by then.
const MAX_STALL: Duration = Duration::from_mins(2);

type Chunks = mpsc::Sender<SnapshotResponse>;

pub struct Snapshots {
    admin: Admin,
    keyspace: [String; 1],
    turns: Arc<Semaphore>,
}

impl Snapshots {
    pub fn new(admin: Admin, keyspace: String) -> Self {
        Self { admin, keyspace: [keyspace], turns: Arc::new(Semaphore::new(MAX_AT_ONCE)) }
    }

    /// The backup runs in a task of its own, since nothing polls the stream of a caller that has stalled.
    pub fn start(
        self: &Arc<Self>,
    ) -> Result<BoxStream<'static, Result<SnapshotResponse, Status>>, Status> {
        let turn = self.turns.clone().try_acquire_owned().map_err(|_| Fault::TooManyRequests)?;
        let ((chunks, mut sent), snapshots) = (mpsc::channel(1), self.clone());
        let backup = tokio::spawn(async move {
            let _turn = turn;
            tokio::select! {
                result = snapshots.send(&chunks) => result,
                () = chunks.closed() => Ok(()),
            }
        });
        let failure = stream::once(backup).filter_map(|ended| async {
            ended.unwrap_or_else(|_| Err(Status::internal("the backup has broken off"))).err()
        });
        Ok(stream::poll_fn(move |context| sent.poll_recv(context))
            .map(Ok)
            .chain(failure.map(Err))
            .boxed())
    }

    async fn send(&self, chunks: &Chunks) -> Result<(), Status> {
        let (sink, source) = duplex(CHUNK_BYTES);
        let backup =
            async { self.admin.back_up_keyspaces(&self.keyspace, sink).await.map_err(explain) };
        let (_, last) = tokio::try_join!(backup, forward(source, chunks))?;
        deliver(chunks, last, 0).await
    }
}

/// Sends all chunks but the last, and returns that. Some clients stop at `remaining_bytes` of 0, and the size is not
/// known before the end, so each chunk counts just the next.
async fn forward(mut source: DuplexStream, chunks: &Chunks) -> Result<Bytes, Status> {
    let mut held = Bytes::new();
    loop {
        let mut next = BytesMut::with_capacity(CHUNK_BYTES);
        let length = source.read_buf(&mut next).await?;
        if length == 0 {
            return Ok(held);
        }
        let blob = std::mem::replace(&mut held, next.freeze());
        if !blob.is_empty() {
            deliver(chunks, blob, length as u64).await?;
        }
    }
}

async fn deliver(chunks: &Chunks, blob: Bytes, remaining_bytes: u64) -> Result<(), Status> {
    let sent = chunks.send_timeout(SnapshotResponse { remaining_bytes, blob }, MAX_STALL).await;
    sent.map_err(|_| Status::deadline_exceeded("the snapshot was not read for two minutes"))
}

/// etcd's "permission denied" would have an operator look for the fault in the caller's own credentials.
fn explain(error: Error) -> Status {
    match error {
        Error::Refused(cause) => Status::permission_denied(format!(
            "a snapshot needs a gateway whose profile has the admin role and no scopes, or else `rota backup \
             --keyspace` with such a profile: {cause}"
        )),
        other => Fault::from(other).into(),
    }
}
