//! One connection. Each direction has two long-lived streams, one for each lane. A frame is a
//! 32-bit length and that many bytes, and the first on the urgent lane is the greeting.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};
use quinn::{Connection, ConnectionError, RecvStream, SendStream, VarInt};
use rota_core::codec::MAX_FRAME_BYTES;
use rota_core::{ClusterId, ClusterVersion, LinkId, Peer, PublicKey};
use tokio::io::{AsyncReadExt, BufReader};
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::task::JoinSet;

use crate::accounts::FRAME_WORK_BYTES;
use crate::allowance::Allowance;
use crate::greeting::Protocol;
use crate::inbox::{Frame, Queue};
use crate::lanes::{Lane, Lanes};
use crate::lock;

const MAX_HELLO_BYTES: usize = 4096;
const HELLO_TIMEOUT: Duration = Duration::from_secs(10);
/// Smaller frames are copied together and written at once.
const COALESCE_BYTES: usize = 32 << 10;
/// How much is read at a time from a client that has a rate limit.
const PACED_BYTES: usize = 16 << 10;
/// A connection that carries no frame for this long is closed.
const UNUSED_TIMEOUT: Duration = Duration::from_mins(5);
/// The code with which a process that stops closes its connections. Any other close has 0.
pub(crate) const GOODBYE: VarInt = VarInt::from_u32(1);

/// Why a link has ended.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Ending {
    /// The peer is stopping.
    Goodbye,
    /// The peer has fallen silent, or has restarted and forgotten the connection.
    Lost,
    /// One end had no more use for the link.
    Closed,
}

/// A frame that waits to be sent.
struct Queued {
    frame: Bytes,
    /// The cluster version that the peer has to support. It is checked as the frame leaves the queue,
    /// since the peer's is not known while the link is being dialled.
    version: ClusterVersion,
    /// The frame's memory in the link's allowance.
    _room: OwnedSemaphorePermit,
}

/// One end of a lane's send queue.
struct QueueEnd<T> {
    channel: T,
    /// The large frames in the queue, so that a second copy of one is dropped. On a slow link their
    /// senders retransmit them, which would only make it slower.
    backlog: Arc<Mutex<VecDeque<Bytes>>>,
}

/// The sending side of a link. Dropping it closes the link once what is queued has arrived.
pub(crate) struct Sender {
    lanes: Lanes<QueueEnd<mpsc::UnboundedSender<Queued>>>,
    pub allowance: Arc<Allowance>,
}

/// The other end of a [`Sender`], which [`Link::run`] drains.
pub(crate) struct Queues {
    lanes: Lanes<QueueEnd<mpsc::UnboundedReceiver<Queued>>>,
    pub allowance: Arc<Allowance>,
}

/// Makes a link's send queues. The channels are unbounded because `allowance` bounds them, in
/// bytes.
pub(crate) fn queues(allowance: Arc<Allowance>) -> (Sender, Queues) {
    let lane = || {
        let ((sender, receiver), backlog) = (mpsc::unbounded_channel(), Arc::default());
        (
            QueueEnd { channel: sender, backlog: Arc::clone(&backlog) },
            QueueEnd { channel: receiver, backlog },
        )
    };
    let (urgent, bulk) = (lane(), lane());
    (
        Sender { lanes: Lanes { urgent: urgent.0, bulk: bulk.0 }, allowance: allowance.clone() },
        Queues { lanes: Lanes { urgent: urgent.1, bulk: bulk.1 }, allowance },
    )
}

impl Sender {
    /// Queues a frame, or drops it if there is no room or the same large frame is still waiting.
    pub fn send(&self, version: ClusterVersion, lane: Lane, frame: &Bytes) {
        let QueueEnd { channel, backlog } = self.lanes.get(lane);
        let is_large = frame.len() >= COALESCE_BYTES;
        if frame.len() > MAX_FRAME_BYTES {
            tracing::error!(bytes = frame.len(), "a message is too large to send");
        } else if !(is_large && lock(backlog).contains(frame))
            && let Some(room) = self.allowance.room_to_send(lane, frame.len())
        {
            if is_large {
                lock(backlog).push_back(frame.clone());
            }
            // It fails only if the link has just ended.
            let _ = channel.send(Queued { frame: frame.clone(), version, _room: room });
        }
    }
}

/// An established connection whose peer has proved `key`.
pub(crate) struct Link {
    pub id: LinkId,
    pub connection: Connection,
    pub protocol: Protocol,
    pub key: PublicKey,
    pub cluster: ClusterId,
    /// Our own encoded greeting.
    pub hello: Bytes,
    pub inbox: Arc<Lanes<Arc<Queue>>>,
}

impl Link {
    /// Runs until the connection fails or is no longer wanted, or `abuse` returns.
    pub async fn run(self, queues: Queues, abuse: impl Future<Output = io::Error>) -> Ending {
        let (is_used, allowance) = (Arc::new(AtomicBool::new(false)), queues.allowance.clone());
        let unused = async {
            loop {
                tokio::time::sleep(UNUSED_TIMEOUT).await;
                if !is_used.swap(false, Ordering::Relaxed) {
                    return Ok(());
                }
            }
        };
        // Only a process that stops finishes its streams.
        let (mut is_stopping, mut is_peer_stopping) = (false, false);
        let ended = tokio::select! {
            ended = self.send(queues) => ended.inspect(|()| is_stopping = true),
            ended = self.receive(&allowance, &is_used) => ended.inspect(|()| is_peer_stopping = true),
            error = abuse => Err(error),
            ended = unused => ended,
            () = allowance.evicted() => Err(io::Error::other("there are too many strangers")),
        };
        if let Err(error) = ended {
            tracing::debug!(peer = ?self.key, "a connection ended: {error}");
        }
        let ending = match self.connection.close_reason() {
            _ if is_peer_stopping => Ending::Goodbye,
            Some(ConnectionError::ApplicationClosed(close)) if close.error_code == GOODBYE => {
                Ending::Goodbye
            }
            Some(ConnectionError::TimedOut | ConnectionError::Reset) => Ending::Lost,
            _ => Ending::Closed,
        };
        self.connection.close(if is_stopping { GOODBYE } else { 0u32.into() }, b"");
        ending
    }

    async fn send(&self, Queues { lanes, allowance }: Queues) -> io::Result<()> {
        let mut urgent = self.connection.open_uni().await?;
        let bulk = self.connection.open_uni().await?;
        urgent.set_priority(1)?;
        urgent
            .write_all(&[&(self.hello.len() as u32).to_be_bytes(), &self.hello[..]].concat())
            .await?;
        both(
            write_lane(urgent, self.protocol, Lane::Urgent, lanes.urgent, allowance.clone()),
            write_lane(bulk, self.protocol, Lane::Bulk, lanes.bulk, allowance),
        )
        .await
    }

    /// Reads the peer's greeting, and then both of its lanes into the inbox.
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
        let urgent = reader.clone().read_lane(urgent, Lane::Urgent);
        let bulk = async move {
            let bulk = BufReader::new(reader.connection.accept_uni().await?);
            reader.read_lane(bulk, Lane::Bulk).await
        };
        both(urgent, bulk).await
    }
}

/// Runs each lane as a task of its own, so that a frame wakes nothing else. Returns when both have
/// ended or one fails. Dropping the future ends them.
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

/// What the two receiving tasks of a link share.
#[derive(Clone)]
struct Reader {
    connection: Connection,
    peer: Arc<Peer>,
    inbox: Arc<Lanes<Arc<Queue>>>,
    allowance: Arc<Allowance>,
    is_used: Arc<AtomicBool>,
}

impl Reader {
    /// Reads frames into the inbox until the stream ends.
    async fn read_lane(self, mut stream: BufReader<RecvStream>, lane: Lane) -> io::Result<()> {
        let Self { connection, peer, inbox, allowance, is_used } = self;
        while let Some(length) = read_length(&mut stream, MAX_FRAME_BYTES).await? {
            allowance.review(&peer, &connection)?;
            let account = allowance.account();
            let limiter = account.receiving.get(lane);
            limiter.take(FRAME_WORK_BYTES).await;
            // Room is reserved before the buffer is made, so a claimed length takes no unmetered
            // memory.
            if let Some(_room) = allowance.room_to_receive(lane, length).await {
                let mut bytes = Vec::with_capacity(length);
                // Reading a rate-limited frame in small pieces keeps the connection's window
                // opening, so the other lane gets a part of it too.
                let most = limiter.bytes_per_second().map_or(usize::MAX, |_| PACED_BYTES);
                while let slice @ 1.. = most.min(length - bytes.len()) {
                    limiter.take(slice).await;
                    read_more(&mut stream, &mut bytes, slice).await?;
                }
                let frame =
                    Frame { peer: peer.clone(), bytes: bytes.into(), party: account.party, _room };
                let _wake = inbox.get(lane).push(frame);
                // Yield before the wake-up, so that frames which came with this one on other links
                // share it.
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

/// Writes one lane's queued frames to its stream, but for those that the peer's protocol is too old
/// for. Small frames are coalesced into one write.
async fn write_lane(
    mut stream: SendStream,
    protocol: Protocol,
    lane: Lane,
    QueueEnd { channel: mut queue, backlog }: QueueEnd<mpsc::UnboundedReceiver<Queued>>,
    allowance: Arc<Allowance>,
) -> io::Result<()> {
    let mut small = BytesMut::new();
    while let Some(Queued { frame, version, _room }) = queue.recv().await {
        let is_large = frame.len() >= COALESCE_BYTES;
        if version <= protocol.version() {
            allowance.account().sending.get(lane).take(FRAME_WORK_BYTES + frame.len()).await;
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

/// Reads a frame's length, and refuses one past `limit`. `None` at the end of the lane.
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
