//! Calls to one volume, and its handles.

use std::time::Duration;

use nfs3_types::nfs3::{fattr3, nfs_fh3, nfsstat3, post_op_attr};
use rota_client::{Bytes, Client, Error, ServiceHandle};
use rota_core::{Digest, codec};
use rota_fs::{self as fs, Attributes, Done, Fault, Id, Operation, Place, Query};
use serde::de::DeserializeOwned;

use super::convert;
use super::rpc::{Answer, Arguments};
use crate::warning::Warning;

/// How long a change waits for a quorum. One that was given up could still take effect, after later
/// ones, so changes wait as they do on a hard mount.
const TIMEOUT: Duration = Duration::from_hours(1);

static FAILED: Warning = Warning::new();

/// One volume by inode numbers, as NFS addresses it. The client's own `Volume` goes by paths.
pub struct Volume {
    queries: ServiceHandle,
    operations: ServiceHandle,
    /// The file system id: a hash of the cluster and the volume's name, so a handle holds in every
    /// gateway.
    id: u64,
    /// Whether the profile only ever reads, which NFS calls a read-only file system. One with scopes is
    /// denied access instead.
    is_read_only: bool,
}

impl Volume {
    pub fn new(client: &Client, name: &str) -> Self {
        let digest = Digest::of("rota volume", &(client.cluster().to_bytes(), name));
        Self {
            queries: client.service(fs::SERVICE, name),
            operations: client.with_timeout(TIMEOUT).service(fs::SERVICE, name),
            id: digest.prefix(),
            is_read_only: client.is_read_only() && client.scopes().is_none(),
        }
    }

    pub fn is_writable(&self) -> bool {
        self.operations.is_writable()
    }

    pub fn handle(&self, id: Id) -> nfs_fh3 {
        nfs_fh3 { data: Vec::from(codec::pack(&(self.id, id))).into() }
    }

    /// Reads a file handle. One of another volume is stale.
    pub fn file(&self, arguments: &mut Arguments) -> Answer<Id> {
        let (volume, id): (u64, Id) =
            codec::unpack(&arguments.bytes()?).map_err(|_| nfsstat3::NFS3ERR_BADHANDLE)?;
        Ok((volume == self.id).then_some(id).ok_or(nfsstat3::NFS3ERR_STALE)?)
    }

    pub fn place(&self, arguments: &mut Arguments) -> Answer<Place> {
        Ok(Place { directory: self.file(arguments)?, name: arguments.bytes()? })
    }

    pub fn describe(&self, file: &Attributes) -> fattr3 {
        convert::attributes(file, self.id)
    }

    pub fn post(&self, file: &Attributes) -> post_op_attr {
        post_op_attr::Some(self.describe(file))
    }

    pub async fn ask<T: DeserializeOwned>(&self, query: Query) -> Result<T, nfsstat3> {
        unpacked(self.queries.query(codec::pack(&query)).await)
    }

    pub async fn run(&self, operation: &Operation) -> Result<Done, nfsstat3> {
        if self.is_read_only {
            return Err(nfsstat3::NFS3ERR_ROFS);
        }
        unpacked(self.operations.execute(codec::pack(operation)).await)
    }
}

fn unpacked<T: DeserializeOwned>(reply: Result<Bytes, Error>) -> Result<T, nfsstat3> {
    let reply = reply.map_err(|error| {
        FAILED.give(format_args!("an NFS call failed: {error}"));
        match error {
            // The client tries again.
            Error::Unavailable { may_have_happened: false, .. } | Error::Restoring => {
                nfsstat3::NFS3ERR_JUKEBOX
            }
            Error::Refused(_) => nfsstat3::NFS3ERR_ACCES,
            Error::OverQuota => nfsstat3::NFS3ERR_DQUOT,
            Error::DiskFull => nfsstat3::NFS3ERR_NOSPC,
            _ => nfsstat3::NFS3ERR_IO,
        }
    })?;
    let result: Result<T, Fault> =
        codec::unpack(&reply).map_err(|_| nfsstat3::NFS3ERR_SERVERFAULT)?;
    result.map_err(convert::status)
}
