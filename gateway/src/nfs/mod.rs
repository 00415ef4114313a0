//! NFS version 3 and its mount protocol (RFC 1813), on one TCP port, over one volume.
//!
//! Each call is one operation or query of the file system service, so it is atomic, and a write is durable
//! when it is answered. The XDR types are `nfs3_types`'. Its sibling server is not used, since that takes
//! records of any size, and makes several calls for one.
//!
//! - `connection`: records, and how many may be under way.
//! - `rpc`: calls and their replies. `replies` keeps the latest.
//! - `volume`, `convert`: the service, in NFS's terms.
//! - `mount`, `queries`, `operations`: the procedures.

mod connection;
mod convert;
mod mount;
mod operations;
mod queries;
mod replies;
mod rpc;
mod volume;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use nfs3_types::nfs3::{self, NFS_PROGRAM as Procedure, nfsstat3};
use nfs3_types::rpc::accept_stat_data as Accepted;
use nfs3_types::xdr_codec::Unpack;
use rota_client::{Bytes, Client};
use rota_core::Digest;

pub(crate) use self::connection::run;
use self::replies::Replies;
use self::rpc::{Answer, Call, Failure, packed};
use self::volume::Volume;
use crate::metrics::{CallName, Metrics};

/// Its label in the metrics.
const FRONT: &str = "nfs";

pub(crate) struct Nfs {
    volume: Volume,
    replies: Replies,
    metrics: Arc<Metrics>,
}

impl Nfs {
    pub fn new(client: &Client, volume: &str, metrics: Arc<Metrics>) -> Self {
        Self { volume: Volume::new(client, volume), replies: Replies::default(), metrics }
    }

    async fn serve(&self, peer: SocketAddr, call: Call) -> Bytes {
        let xid = call.xid;
        let answer = match (call.program, call.version, Procedure::try_from(call.procedure)) {
            (nfs3::PROGRAM, nfs3::VERSION, Ok(procedure)) => {
                let absent = absent_words(&procedure);
                let name = format!("{procedure:?}");
                let method = name.trim_start_matches("NFSPROC3_");
                let timed = self.metrics.time(CallName { front: FRONT, method });
                let answer = match self.serve_nfs(peer, procedure, call).await {
                    Err(Failure::Status(failed)) => Ok(failure(failed, absent)),
                    other => other,
                };
                timed.answer(code(&answer));
                answer
            }
            (nfs3::PROGRAM, nfs3::VERSION, Err(_)) => Err(Failure::Rpc(Accepted::PROC_UNAVAIL)),
            (nfs3_types::mount::PROGRAM, nfs3::VERSION, _) => {
                mount::serve(&self.volume, call).await
            }
            (nfs3::PROGRAM | nfs3_types::mount::PROGRAM, ..) => {
                Err(Failure::Rpc(Accepted::PROG_MISMATCH {
                    low: nfs3::VERSION,
                    high: nfs3::VERSION,
                }))
            }
            _ => Err(Failure::Rpc(Accepted::PROG_UNAVAIL)),
        };
        rpc::reply(xid, answer)
    }

    async fn serve_nfs(&self, peer: SocketAddr, procedure: Procedure, mut call: Call) -> Answer {
        let volume = &self.volume;
        match procedure {
            Procedure::NFSPROC3_NULL => Ok(Bytes::new()),
            Procedure::NFSPROC3_GETATTR => queries::attributes(volume, call).await,
            Procedure::NFSPROC3_LOOKUP => queries::look_up(volume, call).await,
            Procedure::NFSPROC3_ACCESS => queries::access(volume, call).await,
            Procedure::NFSPROC3_READLINK => queries::target(volume, call).await,
            Procedure::NFSPROC3_READ => queries::read(volume, call).await,
            Procedure::NFSPROC3_READDIR => queries::list(volume, call).await,
            Procedure::NFSPROC3_READDIRPLUS => queries::list_in_full(volume, call).await,
            Procedure::NFSPROC3_FSSTAT => queries::usage(volume, call).await,
            Procedure::NFSPROC3_FSINFO => queries::sizes(volume, call),
            Procedure::NFSPROC3_PATHCONF => queries::limits(volume, call),
            Procedure::NFSPROC3_COMMIT => operations::commit(volume, call),
            _ => {
                // Every other procedure changes the volume, and is not idempotent: a REMOVE that
                // ran twice would report that its name is gone. So a retransmission waits for the
                // first one's reply. JUKEBOX means that nothing ran, and is not remembered.
                let identity = (call.xid, call.procedure, call.user.clone(), call.arguments.rest());
                let action = operations::parse(volume, &procedure, &mut call)?;
                let slot = self
                    .replies
                    .slot((peer, Digest::of("rota nfs call", &identity)), Instant::now());
                let run = async || match operations::run(volume, action).await {
                    Err(Failure::Status(failed)) if failed != nfsstat3::NFS3ERR_JUKEBOX => {
                        Ok(failure(failed, absent_words(&procedure)))
                    }
                    other => other,
                };
                slot.get_or_try_init(run).await.cloned()
            }
        }
    }
}

/// For the metrics. Every result begins with its status, but for that of NULL, which is empty.
fn code(answer: &Answer) -> String {
    let Ok(result) = answer else { return "RPC_ERROR".into() };
    let status = nfsstat3::unpack(&mut &result[..]).map_or(nfsstat3::NFS3_OK, |(status, _)| status);
    format!("{status:?}")
}

fn failure(status: nfsstat3, absent_words: usize) -> Bytes {
    [packed(&status), vec![0; 4 * absent_words]].concat().into()
}

/// How many optional attributes the failure reply of a procedure has. Each is left out by one word
/// of zeros.
fn absent_words(procedure: &Procedure) -> usize {
    use Procedure::*;
    match procedure {
        NFSPROC3_NULL | NFSPROC3_GETATTR => 0,
        NFSPROC3_LOOKUP | NFSPROC3_ACCESS | NFSPROC3_READLINK | NFSPROC3_READ
        | NFSPROC3_READDIR | NFSPROC3_READDIRPLUS | NFSPROC3_FSSTAT | NFSPROC3_FSINFO
        | NFSPROC3_PATHCONF => 1,
        NFSPROC3_SETATTR | NFSPROC3_WRITE | NFSPROC3_CREATE | NFSPROC3_MKDIR | NFSPROC3_SYMLINK
        | NFSPROC3_MKNOD | NFSPROC3_REMOVE | NFSPROC3_RMDIR | NFSPROC3_COMMIT => 2,
        NFSPROC3_LINK => 3,
        NFSPROC3_RENAME => 4,
    }
}
