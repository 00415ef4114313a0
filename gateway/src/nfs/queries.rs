//! The procedures that change nothing.

use nfs3_types::nfs3::*;
use nfs3_types::xdr_codec::{BoundedList, List, Opaque, Pack};
use rota_fs::{self as fs, Attributes, Contents, Entry, Kind, Listing, Query, Usage, User};

use super::rpc::{Answer, Call, ok};
use super::volume::Volume;

/// The free space to report. A volume has no size of its own, and `df` has to say something.
const FREE_BYTES: u64 = 1 << 40;
const FREE_FILES: u64 = 1 << 30;
/// The size of a listing's reply, without its entries.
const LISTING_BYTES: u32 = 104;
const WRITE_ACCESS: u32 = ACCESS3_MODIFY | ACCESS3_EXTEND | ACCESS3_DELETE;

pub async fn attributes(volume: &Volume, mut call: Call) -> Answer {
    let file = volume.ask(Query::Attributes(volume.file(&mut call.arguments)?)).await?;
    ok(&GETATTR3resok { obj_attributes: volume.describe(&file) })
}

pub async fn look_up(volume: &Volume, mut call: Call) -> Answer {
    let file: Attributes = volume.ask(Query::Lookup(volume.place(&mut call.arguments)?)).await?;
    ok(&LOOKUP3resok {
        object: volume.handle(file.id),
        obj_attributes: volume.post(&file),
        dir_attributes: post_op_attr::None,
    })
}

/// ACCESS, by which clients decide whether to open a file. It must not allow too much: a client
/// caches the writes, and reports their refusal only at the close, where most programs do not look.
pub async fn access(volume: &Volume, mut call: Call) -> Answer {
    let (id, wanted) = (volume.file(&mut call.arguments)?, call.arguments.fixed::<u32>()?);
    let file = volume.ask(Query::Attributes(id)).await?;
    let denied = if volume.is_writable() { 0 } else { WRITE_ACCESS };
    ok(&ACCESS3resok {
        obj_attributes: volume.post(&file),
        access: wanted & rights(&call.user, &file) & !denied,
    })
}

fn rights(user: &User, file: &Attributes) -> u32 {
    let is_directory = file.kind == Kind::Directory;
    let bits = user.rights(file);
    let (write, execute) = match is_directory {
        true => (WRITE_ACCESS, ACCESS3_LOOKUP),
        false => (ACCESS3_MODIFY | ACCESS3_EXTEND, ACCESS3_EXECUTE),
    };
    [(4, ACCESS3_READ), (2, write), (1, execute)]
        .into_iter()
        .filter(|(bit, _)| bits & bit != 0)
        .map(|(_, right)| right)
        .sum()
}

pub async fn target(volume: &Volume, mut call: Call) -> Answer {
    let Contents { file, bytes } =
        volume.ask(Query::Target(volume.file(&mut call.arguments)?)).await?;
    ok(&READLINK3resok { symlink_attributes: volume.post(&file), data: bytes[..].into() })
}

pub async fn read(volume: &Volume, Call { mut arguments, .. }: Call) -> Answer {
    let (file, offset, length) =
        (volume.file(&mut arguments)?, arguments.fixed()?, arguments.fixed()?);
    let Contents { file, bytes } = volume.ask(Query::Read { file, offset, length }).await?;
    let eof = offset.saturating_add(bytes.len() as u64) >= file.size;
    ok(&READ3resok {
        file_attributes: volume.post(&file),
        count: bytes.len() as u32,
        eof,
        data: Opaque::borrowed(&bytes),
    })
}

pub async fn list(volume: &Volume, Call { mut arguments, .. }: Call) -> Answer {
    let (directory, after, _) =
        (volume.file(&mut arguments)?, arguments.fixed()?, arguments.fixed::<cookieverf3>()?);
    let room = arguments.fixed::<u32>()?;
    let listing: Listing = volume.ask(Query::List { directory, after, most: room / 28 }).await?;
    let (entries, eof) = fit(&listing, room, |entry| entry3 {
        fileid: entry.file.id.0,
        name: entry.name[..].into(),
        cookie: entry.cookie,
    })?;
    ok(&READDIR3resok {
        dir_attributes: volume.post(&listing.directory),
        cookieverf: cookieverf3::default(),
        reply: dirlist3 { entries, eof },
    })
}

pub async fn list_in_full(volume: &Volume, Call { mut arguments, .. }: Call) -> Answer {
    let (directory, after, _) =
        (volume.file(&mut arguments)?, arguments.fixed()?, arguments.fixed::<cookieverf3>()?);
    let (_for_names, room) = (arguments.fixed::<u32>()?, arguments.fixed::<u32>()?);
    let listing: Listing = volume.ask(Query::List { directory, after, most: room / 136 }).await?;
    let (entries, eof) = fit(&listing, room, |entry| entryplus3 {
        fileid: entry.file.id.0,
        name: entry.name[..].into(),
        cookie: entry.cookie,
        name_attributes: volume.post(&entry.file),
        name_handle: post_op_fh3::Some(volume.handle(entry.file.id)),
    })?;
    ok(&READDIRPLUS3resok {
        dir_attributes: volume.post(&listing.directory),
        cookieverf: cookieverf3::default(),
        reply: dirlistplus3 { entries, eof },
    })
}

/// As many entries as a reply of `room` bytes holds, and whether they are the last.
fn fit<'a, T: Pack>(
    listing: &'a Listing,
    room: u32,
    convert: impl Fn(&'a Entry) -> T,
) -> Answer<(List<T>, bool)> {
    let mut list = BoundedList::new(room.saturating_sub(LISTING_BYTES) as usize);
    let is_last = listing.entries.iter().all(|entry| list.try_push(convert(entry)).is_ok())
        && listing.is_last;
    let list = list.into_inner();
    if list.is_empty() && !is_last {
        Err(nfsstat3::NFS3ERR_TOOSMALL.into())
    } else {
        Ok((list, is_last))
    }
}

pub async fn usage(volume: &Volume, mut call: Call) -> Answer {
    volume.file(&mut call.arguments)?;
    let Usage { files, bytes } = volume.ask(Query::Usage).await?;
    ok(&FSSTAT3resok {
        obj_attributes: post_op_attr::None,
        tbytes: bytes + FREE_BYTES,
        fbytes: FREE_BYTES,
        abytes: FREE_BYTES,
        tfiles: files + FREE_FILES,
        ffiles: FREE_FILES,
        afiles: FREE_FILES,
        invarsec: 0,
    })
}

pub fn sizes(volume: &Volume, mut call: Call) -> Answer {
    volume.file(&mut call.arguments)?;
    ok(&FSINFO3resok {
        obj_attributes: post_op_attr::None,
        rtmax: fs::MAX_TRANSFER_BYTES,
        rtpref: fs::MAX_TRANSFER_BYTES,
        rtmult: 4096,
        wtmax: fs::MAX_TRANSFER_BYTES,
        wtpref: fs::MAX_TRANSFER_BYTES,
        wtmult: 4096,
        dtpref: 64 << 10,
        maxfilesize: fs::MAX_FILE_BYTES,
        time_delta: nfstime3 { seconds: 0, nseconds: 1 },
        properties: FSF3_LINK | FSF3_SYMLINK | FSF3_HOMOGENEOUS | FSF3_CANSETTIME,
    })
}

pub fn limits(volume: &Volume, mut call: Call) -> Answer {
    volume.file(&mut call.arguments)?;
    ok(&PATHCONF3resok {
        obj_attributes: post_op_attr::None,
        linkmax: fs::MAX_LINKS,
        name_max: fs::MAX_NAME_BYTES as u32,
        no_trunc: true,
        chown_restricted: false,
        case_insensitive: false,
        case_preserving: true,
    })
}
