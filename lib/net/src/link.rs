//! One connection. Each direction has two long-lived streams, or lanes, so that the membership
//! service never waits behind stored data. A frame is a 32-bit length and that many bytes.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};
use quinn::{Connection, RecvStream, SendStream};
use rota_core::codec::MAX_FRAME_BYTES;
use rota_core::{ClusterId, ClusterVersion, LinkId, Peer, PublicKey};
use tokio::io::{AsyncReadExt, BufReader};
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::task::JoinSet;

use crate::accounts::FRAME_WORK_BYTES;
use crate::allowance::Allowance;
use crate::greeting::Protocol;
use crate::inbox::{Frame, Lanes, Queue};
use crate::lock;

const MAX_HELLO_BYTES: usize = 4096;
const HELLO_TIMEOUT: Duration = Duration::from_secs(10);
/// Smaller frames are copied together and written at once.
const COALESCE_BYTES: usize = 32 << 10;
/// What is read at a time from a client that has a rate.
const PACED_BYTES: usize = 16 << 10;
/// A connection that carries no frame for this long is closed.
const UNUSED_TIMEOUT: Duration = Duration::from_mins(5);

/// With the cluster version that the peer has to support, which is not known while the link is being dialled.
type Queued = (Bytes, ClusterVersion, OwnedSemaphorePermit);
/// The large frames that wait in one lane. On a slow link their senders repeat them, and the repeats
/// would only make it slower.
type Backlog = Arc<Mutex<VecDeque<Bytes>>>;

/// The sending side of a link. Dropping it closes the link once what is queued has arrived.
pub(crate) struct Sender {
    lanes: Lanes<(mpsc::UnboundedSender<Queued>, Backlog)>,
    pub allowance: Arc<Allowance>,
}

pub(crate) struct Queues {
    lanes: Lanes<(mpsc::UnboundedReceiver<Queued>, Backlog)>,
    allowance: Arc<Allowance>,
}

pub(crate) fn queues(allowance: Arc<Allowance>) -> (Sender, Queues) {
    let lane = || {
        let ((sender, receiver), backlog) = (mpsc::unbounded_channel(), Backlog::default());
        ((sender, backlog.clone()), (receiver, backlog))
    };
    let (urgent, bulk) = (lane(), lane());
    (
        Sender { lanes: Lanes { urgent: urgent.0, bulk: bulk.0 }, allowance: allowance.clone() },
        Queues { lanes: Lanes { urgent: urgent.1, bulk: bulk.1 }, allowance },
    )
}

impl Sender {
    pub fn send(&self, version: ClusterVersion, is_urgent: bool, frame: &Bytes) {
        let ((queue, backlog), is_large) =
            (self.lanes.get(is_urgent), frame.len() >= COALESCE_BYTES);
        if frame.len() > MAX_FRAME_BYTES {
            tracing::error!(bytes = frame.len(), "a message is too large to send");
        } else if !(is_large && lock(backlog).contains(frame))
            && let Some(room) = self.allowance.room_to_send(is_urgent, frame.len())
        {
            if is_large {
                lock(backlog).push_back(frame.clone());
            }
            // It fails only if the link has just ended.
            let _ = queue.send((frame.clone(), version, room));
        }
    }
}

pub(crate) struct Link {
    pub id: LinkId,
    pub connection: Connection,
    pub protocol: Protocol,
    pub key: PublicKey,
    pub cluster: ClusterId,
    pub hello: Bytes,
    pub inbox: Arc<Lanes<Arc<Queue>>>,
}

impl Link {
    /// Runs until the connection fails or is no longer wanted.
    pub async fn run(self, queues: Queues) {
        let (is_used, allowance) = (Arc::new(AtomicBool::new(false)), queues.allowance.clone());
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
            ended = self.receive(&allowance, &is_used) => ended,
            ended = unused => ended,
            () = allowance.evicted() => Err(io::Error::other("there are too many strangers")),
        };
        if let Err(error) = ended {
            tracing::debug!(peer = ?self.key, "a connection ended: {error}");
        }
        self.connection.close(0u32.into(), b"");
    }

    async fn send(&self, Queues { lanes, allowance }: Queues) -> io::Result<()> {
        let mut urgent = self.connection.open_uni().await?;
        let bulk = self.connection.open_uni().await?;
        urgent.set_priority(1)?;
        urgent
            .write_all(&[&(self.hello.len() as u32).to_be_bytes(), &self.hello[..]].concat())
            .await?;
        both(
            write_lane(urgent, self.protocol, true, lanes.urgent, allowance.clone()),
            write_lane(bulk, self.protocol, false, lanes.bulk, allowance),
        )
        .await
    }

    async fn receive(
        &self,
        allowance: &Arc<Allowance>,
        is_used: &Arc<AtomicBool>,
    ) -> io::Result<()> {
        let greeting = async {
            let mut urgent = BufReader::new(self.connection.accept_uni().await?);
            let length = read_length(&mut urgent, MAX_HELLO_BYTES).await?;
            let mut hello = vec![0; length.ok_or(io::ErrorKind::UnexpectedEof)?];
            urgent.read_exact(&mut hello).await?;
            io::Result::Ok((urgent, self.protocol.read_greeting(&hello).map_err(io::Error::other)?))
        };
        let (urgent, (hello, support)) = tokio::time::timeout(HELLO_TIMEOUT, greeting).await??;
        let mut peer = Peer::new(self.id, self.key, hello, self.cluster);
        peer.dialled = self.connection.side().is_client();
        peer.support = Some(support);
        let peer = Arc::new(peer);
        allowance.review(&peer, &self.connection)?;
        let reader = Reader {
            connection: self.connection.clone(),
            peer,
            inbox: self.inbox.clone(),
            allowance: allowance.clone(),
            is_used: is_used.clone(),
        };
        let urgent = reader.clone().read_lane(urgent, true);
        let bulk = async move {
            let bulk = BufReader::new(reader.connection.accept_uni().await?);
            reader.read_lane(bulk, false).await
        };
        both(urgent, bulk).await
    }
}

/// Each lane is a task, so that a frame wakes nothing else. Dropping this ends them.
async fn both(
    urgent: impl Future<Output = io::Result<()>> + Send + 'static,
    bulk: impl Future<Output = io::Result<()>> + Send + 'static,
) -> io::Result<()> {
    let mut lanes = JoinSet::new();
    lanes.spawn(urgent);
    lanes.spawn(bulk);
    while let Some(ended) = lanes.join_next().await {
        ended??;
    }
    Ok(())
}

#[derive(Clone)]
struct Reader {
    connection: Connection,
    peer: Arc<Peer>,
    inbox: Arc<Lanes<Arc<Queue>>>,
    allowance: Arc<Allowance>,
    is_used: Arc<AtomicBool>,
}

impl Reader {
    async fn read_lane(self, mut stream: BufReader<RecvStream>, is_urgent: bool) -> io::Result<()> {
        let Self { connection, peer, inbox, allowance, is_used } = self;
        while let Some(length) = read_length(&mut stream, MAX_FRAME_BYTES).await? {
            allowance.review(&peer, &connection)?;
            let account = allowance.account();
            let pace = account.receiving.get(is_urgent);
            pace.take(FRAME_WORK_BYTES).await;
            if let Some(_room) = allowance.room_to_receive(is_urgent, length).await {
                let mut bytes = Vec::with_capacity(length);
                // A steady trickle leaves the other lane a part of a narrow window.
                let most = pace.bytes_per_second().map_or(usize::MAX, |_| PACED_BYTES);
                while let slice @ 1.. = most.min(length - bytes.len()) {
                    pace.take(slice).await;
                    read_more(&mut stream, &mut bytes, slice).await?;
                }
                let frame =
                    Frame { peer: peer.clone(), bytes: bytes.into(), party: account.party, _room };
                let _bell = inbox.get(is_urgent).push(frame);
                // Other links' frames that have come with it then wake the receiver once.
                if stream.buffer().is_empty() {
                    tokio::task::yield_now().await;
                }
            } else {
                let mut unwanted = (&mut stream).take(length as u64);
                tokio::io::copy_buf(&mut unwanted, &mut tokio::io::sink()).await?;
            }
            is_used.store(true, Ordering::Relaxed);
        }
        Ok(())
    }
}

async fn write_lane(
    mut stream: SendStream,
    protocol: Protocol,
    is_urgent: bool,
    (mut queue, backlog): (mpsc::UnboundedReceiver<Queued>, Backlog),
    allowance: Arc<Allowance>,
) -> io::Result<()> {
    let mut small = BytesMut::new();
    while let Some((frame, version, _room)) = queue.recv().await {
        let is_large = frame.len() >= COALESCE_BYTES;
        if version <= protocol.version() {
            allowance.account().sending.get(is_urgent).take(FRAME_WORK_BYTES + frame.len()).await;
            small.put_u32(frame.len() as u32);
            if is_large {
                stream.write_all_chunks(&mut [small.split().freeze(), frame]).await?;
            } else {
                small.put_slice(&frame);
            }
        }
        if is_large {
            lock(&backlog).pop_front();
        }
        if !small.is_empty() && (queue.is_empty() || small.len() >= COALESCE_BYTES) {
            stream.write_chunk(small.split().freeze()).await?;
        }
    }
    stream.finish()?;
    stream.stopped().await?;
    Ok(())
}

/// As `read_exact`, with no need to clear the buffer first.
async fn read_more(
    stream: &mut BufReader<RecvStream>,
    bytes: &mut Vec<u8>,
    length: usize,
) -> io::Result<()> {
    let mut room = bytes.limit(length);
    while room.has_remaining_mut() {
        if stream.read_buf(&mut room).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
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
