//! Connections. Each call takes a place, which is room for its record and its reply, until that has been sent.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use nfs3_types::rpc::fragment_header;
use rota_client::Bytes;
use rota_fs::MAX_TRANSFER_BYTES;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::rpc::Call;
use super::{FRONT, Nfs};
use crate::metrics::OpenConnection;
use crate::server;
use crate::warning::Warning;

const MAX_CONNECTIONS: usize = 1024;
const MAX_CALLS: usize = 256;
const MAX_CALLS_OF_ONE: usize = 32;
const MAX_RECORD_BYTES: usize = MAX_TRANSFER_BYTES as usize + 4096;
/// The time allowed for the rest of a record to arrive, and for a reply to be taken.
const TIMEOUT: Duration = Duration::from_secs(60);

static CLOSED: Warning = Warning::new();

pub(crate) async fn run(listener: TcpListener, nfs: Nfs, stop: CancellationToken) {
    let (nfs, places, mut connections) =
        (Arc::new(nfs), Arc::new(Semaphore::new(MAX_CALLS)), JoinSet::new());
    let gauge = nfs.metrics.connections(FRONT);
    while let Some(accepted) = stop.run_until_cancelled(server::accept(&listener)).await {
        while connections.try_join_next().is_some() {}
        let Some((stream, peer)) = accepted else { continue };
        if connections.len() >= MAX_CONNECTIONS {
            CLOSED.give(format_args!(
                "closed an NFS connection from {peer}: there are {MAX_CONNECTIONS} already"
            ));
            continue;
        }
        let served = serve(stream, peer, nfs.clone(), places.clone());
        let counted = OpenConnection::new(&gauge);
        connections.spawn(async move {
            let _counted = counted;
            if let Some(error) =
                served.await.err().filter(|it| it.kind() == io::ErrorKind::InvalidData)
            {
                CLOSED.give(format_args!("closed an NFS connection from {peer}: {error}"));
            }
        });
    }
}

async fn serve(
    mut stream: TcpStream,
    peer: SocketAddr,
    nfs: Arc<Nfs>,
    places: Arc<Semaphore>,
) -> io::Result<()> {
    server::tune(&stream)?;
    let (own_places, (reader, mut writer)) =
        (Arc::new(Semaphore::new(MAX_CALLS_OF_ONE)), stream.split());
    let (mut reader, (finished, mut replies)) =
        (BufReader::new(reader), mpsc::unbounded_channel::<(Bytes, _)>());
    let receive = async {
        loop {
            let first = reader.read_u32().await?;
            let own = own_places.clone().acquire_owned().await;
            let place = (own, places.clone().acquire_owned().await);
            let record = timeout(TIMEOUT, read_record(first, &mut reader)).await??;
            let call = Call::parse(record)
                .map_err(|_| invalid("it sent something that is no RPC call"))?;
            let (nfs, finished) = (nfs.clone(), finished.clone());
            // The task outlives the connection, so that a client that reconnects and retransmits
            // finds the reply.
            tokio::spawn(async move { _ = finished.send((nfs.serve(peer, call).await, place)) });
        }
    };
    let send = async {
        while let Some((reply, _place)) = replies.recv().await {
            timeout(TIMEOUT, writer.write_all(&reply)).await??;
        }
        Ok(())
    };
    tokio::select! {
        end = receive => end,
        end = send => end,
    }
}

fn invalid(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

/// Joins the fragments of one record (RFC 5531, §11). The limit is checked before any memory is
/// taken.
async fn read_record(mut header: u32, reader: &mut (impl AsyncRead + Unpin)) -> io::Result<Bytes> {
    let mut record = Vec::new();
    loop {
        let (fragment, start) = (fragment_header { header }, record.len());
        let end = start + fragment.fragment_length() as usize;
        if end > MAX_RECORD_BYTES {
            return Err(invalid("it sent a record with more than the limit of 1 MiB"));
        }
        record.resize(end, 0);
        reader.read_exact(&mut record[start..]).await?;
        if fragment.eof() {
            return Ok(record.into());
        }
        header = reader.read_u32().await?;
    }
}
