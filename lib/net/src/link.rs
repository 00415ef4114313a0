//! One connection. Each direction has two long-lived streams, or lanes, so that the membership
//! service never waits behind stored data. A frame is a 32-bit length and that many bytes.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};
use quinn::{Connection, RecvStream, SendStream};
use rota_core::codec::{self, MAX_FRAME_BYTES};
use rota_core::{ClusterId, LinkId, Peer, PublicKey};
use tokio::io::{AsyncReadExt, BufReader};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

/// For each lane: what may wait to be sent, and what may have been received and not yet handled.
const SEND_QUEUE_BYTES: usize = 32 << 20;
const RECEIVE_QUEUE_BYTES: usize = MAX_FRAME_BYTES + FRAME_OVERHEAD_BYTES;
/// What a frame costs besides its bytes, so that empty ones cannot pile up.
const FRAME_OVERHEAD_BYTES: usize = 256;
const MAX_HELLO_BYTES: usize = 4096;
const HELLO_TIMEOUT: Duration = Duration::from_secs(10);
/// Smaller frames are copied together and written at once.
const COALESCE_BYTES: usize = 32 << 10;
/// A connection that carries no frame for this long is closed.
const UNUSED_TIMEOUT: Duration = Duration::from_mins(5);

pub struct Frame {
    pub peer: Arc<Peer>,
    pub bytes: Vec<u8>,
    /// The peer can send more once the frame is dropped.
    _room: OwnedSemaphorePermit,
}

type Queued = (Bytes, OwnedSemaphorePermit);

/// A pair of things, one for each lane.
#[derive(Clone)]
pub(crate) struct Lanes<T> {
    pub urgent: T,
    pub bulk: T,
}

/// The sending side of a link. Dropping it closes the link once what is queued has arrived.
pub(crate) struct Sender(Lanes<(mpsc::UnboundedSender<Queued>, Arc<Semaphore>)>);

pub(crate) type Queues = Lanes<mpsc::UnboundedReceiver<Queued>>;

pub(crate) fn queues() -> (Sender, Queues) {
    let lane = || {
        let (sender, receiver) = mpsc::unbounded_channel();
        ((sender, Arc::new(Semaphore::new(SEND_QUEUE_BYTES))), receiver)
    };
    let ((urgent, urgent_queue), (bulk, bulk_queue)) = (lane(), lane());
    (Sender(Lanes { urgent, bulk }), Lanes { urgent: urgent_queue, bulk: bulk_queue })
}

fn cost(frame_bytes: usize) -> u32 {
    (frame_bytes + FRAME_OVERHEAD_BYTES) as u32
}

impl Sender {
    pub fn send(&self, is_urgent: bool, frame: Bytes) {
        let (queue, room) = if is_urgent { &self.0.urgent } else { &self.0.bulk };
        if frame.len() > MAX_FRAME_BYTES {
            tracing::error!(bytes = frame.len(), "a message is too large to send");
        } else if let Ok(room) = room.clone().try_acquire_many_owned(cost(frame.len())) {
            // It fails only if the link has just ended.
            let _ = queue.send((frame, room));
        }
    }
}

pub(crate) struct Link {
    pub id: LinkId,
    pub connection: Connection,
    pub key: PublicKey,
    pub cluster: ClusterId,
    pub hello: Bytes,
    pub inbox: Lanes<mpsc::UnboundedSender<Frame>>,
}

impl Link {
    /// Runs until the connection fails or is no longer wanted.
    pub async fn run(self, queues: Queues) {
        let is_used = AtomicBool::new(false);
        let unused = async {
            loop {
                tokio::time::sleep(UNUSED_TIMEOUT).await;
                if !is_used.swap(false, Ordering::Relaxed) {
                    return Ok(());
                }
            }
        };
        let ended = tokio::select! {
            ended = self.send(queues) => ended,
            ended = self.receive(&is_used) => ended,
            ended = unused => ended,
        };
        if let Err(error) = ended {
            tracing::debug!(peer = ?self.key, "a connection ended: {error}");
        }
        self.connection.close(0u32.into(), b"");
    }

    async fn send(&self, queues: Queues) -> io::Result<()> {
        let mut urgent = self.connection.open_uni().await?;
        let bulk = self.connection.open_uni().await?;
        urgent.set_priority(1)?;
        urgent
            .write_all(&[&(self.hello.len() as u32).to_be_bytes(), &self.hello[..]].concat())
            .await?;
        tokio::try_join!(write_lane(urgent, queues.urgent), write_lane(bulk, queues.bulk))?;
        Ok(())
    }

    async fn receive(&self, is_used: &AtomicBool) -> io::Result<()> {
        let greeting = async {
            let mut urgent = BufReader::new(self.connection.accept_uni().await?);
            let length = read_length(&mut urgent, MAX_HELLO_BYTES).await?;
            let hello =
                read_bytes(&mut urgent, length.ok_or(io::ErrorKind::UnexpectedEof)?).await?;
            io::Result::Ok((urgent, codec::unpack(&hello).map_err(io::Error::other)?))
        };
        let (urgent, hello) = tokio::time::timeout(HELLO_TIMEOUT, greeting).await??;
        let mut peer = Peer::new(self.id, self.key, hello, self.cluster);
        peer.dialled = self.connection.side().is_client();
        let peer = Arc::new(peer);
        let bulk = async {
            let bulk = BufReader::new(self.connection.accept_uni().await?);
            read_lane(bulk, &peer, &self.inbox.bulk, is_used).await
        };
        tokio::try_join!(read_lane(urgent, &peer, &self.inbox.urgent, is_used), bulk)?;
        Ok(())
    }
}

async fn write_lane(
    mut stream: SendStream,
    mut queue: mpsc::UnboundedReceiver<Queued>,
) -> io::Result<()> {
    let mut small = BytesMut::new();
    while let Some((frame, _room)) = queue.recv().await {
        small.put_u32(frame.len() as u32);
        if frame.len() >= COALESCE_BYTES {
            stream.write_all_chunks(&mut [small.split().freeze(), frame]).await?;
            continue;
        }
        small.put_slice(&frame);
        if queue.is_empty() || small.len() >= COALESCE_BYTES {
            stream.write_chunk(small.split().freeze()).await?;
        }
    }
    stream.finish()?;
    stream.stopped().await?;
    Ok(())
}

async fn read_lane(
    mut stream: BufReader<RecvStream>,
    peer: &Arc<Peer>,
    inbox: &mpsc::UnboundedSender<Frame>,
    is_used: &AtomicBool,
) -> io::Result<()> {
    let room = Arc::new(Semaphore::new(RECEIVE_QUEUE_BYTES));
    while let Some(length) = read_length(&mut stream, MAX_FRAME_BYTES).await? {
        let _room =
            room.clone().acquire_many_owned(cost(length)).await.map_err(io::Error::other)?;
        let bytes = read_bytes(&mut stream, length).await?;
        is_used.store(true, Ordering::Relaxed);
        // With nobody listening, the frame is lost like any other.
        let _ = inbox.send(Frame { peer: peer.clone(), bytes, _room });
    }
    Ok(())
}

/// `None` at the end of the lane.
async fn read_length(
    stream: &mut BufReader<RecvStream>,
    limit: usize,
) -> io::Result<Option<usize>> {
    match stream.read_u32().await {
        Ok(length) if length as usize <= limit => Ok(Some(length as usize)),
        Ok(length) => Err(io::Error::other(format!("a frame of {length} bytes is past the limit"))),
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
        Err(error) => Err(error),
    }
}

async fn read_bytes(stream: &mut BufReader<RecvStream>, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    stream.read_exact(&mut bytes).await?;
    Ok(bytes)
}
