//! Between NFS's types and the service's.

use std::time::{Duration, SystemTime};

use nfs3_types::nfs3::{fattr3, ftype3, nfsstat3, nfstime3, set_mtime, specdata3};
use rota_fs::{Attributes, Changes, Fault, Kind, Time};

use super::rpc::{Answer, Arguments};

pub fn now() -> Time {
    Time(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64)
}

pub fn time(time: Time) -> nfstime3 {
    let time = Duration::from_nanos(time.0);
    nfstime3 {
        seconds: time.as_secs().try_into().unwrap_or(u32::MAX),
        nseconds: time.subsec_nanos(),
    }
}

pub fn parse_time(arguments: &mut Arguments) -> Answer<Time> {
    arguments.fixed().map(nanoseconds)
}

fn nanoseconds(nfstime3 { seconds, nseconds }: nfstime3) -> Time {
    Time(Duration::new(seconds.into(), nseconds).as_nanos() as u64)
}

pub fn optional<T>(
    arguments: &mut Arguments,
    parse: fn(&mut Arguments) -> Answer<T>,
) -> Answer<Option<T>> {
    arguments.fixed::<bool>()?.then(|| parse(arguments)).transpose()
}

/// An `sattr3`.
pub fn parse_changes(arguments: &mut Arguments, now: Time) -> Answer<Changes> {
    let time = |arguments: &mut Arguments| {
        arguments.fixed().map(|time| match time {
            set_mtime::DONT_CHANGE => None,
            set_mtime::SET_TO_SERVER_TIME => Some(now),
            set_mtime::SET_TO_CLIENT_TIME(time) => Some(nanoseconds(time)),
        })
    };
    Ok(Changes {
        mode: optional(arguments, Arguments::fixed)?,
        uid: optional(arguments, Arguments::fixed)?,
        gid: optional(arguments, Arguments::fixed)?,
        size: optional(arguments, Arguments::fixed)?,
        accessed: time(arguments)?,
        modified: time(arguments)?,
    })
}

pub fn attributes(file: &Attributes, fsid: u64) -> fattr3 {
    fattr3 {
        type_: match file.kind {
            Kind::File => ftype3::NF3REG,
            Kind::Directory => ftype3::NF3DIR,
            Kind::Symlink => ftype3::NF3LNK,
        },
        mode: file.mode,
        nlink: file.links,
        uid: file.uid,
        gid: file.gid,
        size: file.size,
        used: file.used,
        rdev: specdata3 { specdata1: 0, specdata2: 0 },
        fsid,
        fileid: file.id.0,
        atime: time(file.accessed),
        mtime: time(file.modified),
        ctime: time(file.changed),
    }
}

pub fn status(fault: Fault) -> nfsstat3 {
    match fault {
        Fault::Denied => nfsstat3::NFS3ERR_ACCES,
        Fault::NotOwner => nfsstat3::NFS3ERR_PERM,
        Fault::Stale => nfsstat3::NFS3ERR_STALE,
        Fault::NotFound => nfsstat3::NFS3ERR_NOENT,
        Fault::Exists => nfsstat3::NFS3ERR_EXIST,
        Fault::NotADirectory => nfsstat3::NFS3ERR_NOTDIR,
        Fault::IsADirectory => nfsstat3::NFS3ERR_ISDIR,
        Fault::NotEmpty => nfsstat3::NFS3ERR_NOTEMPTY,
        Fault::Invalid => nfsstat3::NFS3ERR_INVAL,
        Fault::NameTooLong => nfsstat3::NFS3ERR_NAMETOOLONG,
        Fault::TooLarge => nfsstat3::NFS3ERR_FBIG,
        Fault::TooManyLinks => nfsstat3::NFS3ERR_MLINK,
        Fault::ChangedMeanwhile => nfsstat3::NFS3ERR_NOT_SYNC,
    }
}
