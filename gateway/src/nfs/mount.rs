//! The mount protocol. It exports `/` and every directory below, and keeps no list of mounts.

use nfs3_types::mount::{
    MNTPATHLEN, MOUNT_PROGRAM as Procedure, dirpath, export_node, fhandle3, mountres3,
    mountres3_ok, mountstat3,
};
use nfs3_types::nfs3::nfsstat3;
use nfs3_types::rpc::{accept_stat_data as Accepted, auth_flavor};
use nfs3_types::xdr_codec::{List, Opaque};
use rota_client::Bytes;
use rota_fs::{Attributes, Id, Kind, Place, Query};

use super::rpc::{Answer, Call, Failure, packed};
use super::volume::Volume;

pub async fn serve(volume: &Volume, mut call: Call) -> Answer {
    let procedure =
        Procedure::try_from(call.procedure).map_err(|_| Failure::Rpc(Accepted::PROC_UNAVAIL))?;
    let result = match procedure {
        Procedure::MOUNTPROC3_NULL | Procedure::MOUNTPROC3_UMNT | Procedure::MOUNTPROC3_UMNTALL => {
            Vec::new()
        }
        Procedure::MOUNTPROC3_DUMP => packed(&List::<u32>::default()),
        Procedure::MOUNTPROC3_EXPORT => packed(&List(vec![export_node {
            ex_dir: dirpath(Opaque::borrowed(b"/")),
            ex_groups: List::default(),
        }])),
        Procedure::MOUNTPROC3_MNT => {
            packed(&walk(volume, call.arguments.bytes()?).await.map_or_else(mountres3::Err, |id| {
                let auth_flavors =
                    vec![auth_flavor::AUTH_UNIX as u32, auth_flavor::AUTH_NULL as u32];
                mountres3::Ok(mountres3_ok {
                    fhandle: fhandle3(volume.handle(id).data),
                    auth_flavors,
                })
            }))
        }
    };
    Ok(result.into())
}

async fn walk(volume: &Volume, path: Bytes) -> Result<Id, mountstat3> {
    if path.len() > MNTPATHLEN {
        return Err(mountstat3::MNT3ERR_NAMETOOLONG);
    }
    let mut directory = Id::ROOT;
    for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
        directory = match volume
            .ask(Query::Lookup(Place { directory, name: path.slice_ref(name) }))
            .await
        {
            Ok(Attributes { id, kind: Kind::Directory, .. }) => id,
            Ok(_) => return Err(mountstat3::MNT3ERR_NOTDIR),
            Err(nfsstat3::NFS3ERR_NOENT) => return Err(mountstat3::MNT3ERR_NOENT),
            Err(nfsstat3::NFS3ERR_NAMETOOLONG) => return Err(mountstat3::MNT3ERR_NAMETOOLONG),
            Err(nfsstat3::NFS3ERR_ACCES) => return Err(mountstat3::MNT3ERR_ACCES),
            Err(_) => return Err(mountstat3::MNT3ERR_IO),
        };
    }
    Ok(directory)
}
