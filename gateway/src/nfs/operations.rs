//! The procedures that change the volume.

use nfs3_types::nfs3::{NFS_PROGRAM as Procedure, *};
use rota_fs::{Action, Changes, Done, Id, New, Operation};

use super::convert::{self, optional, parse_changes, parse_time};
use super::rpc::{Answer, Call, ok};
use super::volume::Volume;

/// The write verifier, whose change tells clients to send uncommitted writes again. Every write is
/// durable when it is answered, so it never changes.
const VERIFIER: writeverf3 = writeverf3([0; 8]);
/// The most steps of one truncation: enough for the largest file, unless another client keeps it
/// growing.
const MAX_STEPS: usize = 2048;

pub fn parse(
    volume: &Volume,
    procedure: &Procedure,
    Call { user, arguments, .. }: &mut Call,
) -> Answer<Operation> {
    let now = convert::now();
    let create = |place, new, changes| Action::Create { place, new, changes };
    let action = match procedure {
        Procedure::NFSPROC3_SETATTR => Action::Change {
            file: volume.file(arguments)?,
            changes: parse_changes(arguments, now)?,
            if_changed_at: optional(arguments, parse_time)?,
        },
        Procedure::NFSPROC3_WRITE => {
            let (file, offset) = (volume.file(arguments)?, arguments.fixed()?);
            let (count, _, bytes) =
                (arguments.fixed::<u32>()?, arguments.fixed::<stable_how>()?, arguments.bytes()?);
            let bytes =
                (bytes.len() == count as usize).then_some(bytes).ok_or(nfsstat3::NFS3ERR_INVAL)?;
            Action::Write { file, offset, bytes }
        }
        Procedure::NFSPROC3_CREATE => match (volume.place(arguments)?, arguments.fixed()?) {
            (place, createmode3::UNCHECKED) => {
                create(place, New::FileUnlessThere, parse_changes(arguments, now)?)
            }
            (place, createmode3::GUARDED) => {
                create(place, New::File, parse_changes(arguments, now)?)
            }
            (place, createmode3::EXCLUSIVE) => {
                // The mode that the program asked for comes with the next call, and may be private.
                let private = Changes { mode: Some(0o600), ..Changes::default() };
                create(place, New::FileWithToken(arguments.fixed()?), private)
            }
        },
        Procedure::NFSPROC3_MKDIR => {
            create(volume.place(arguments)?, New::Directory, parse_changes(arguments, now)?)
        }
        Procedure::NFSPROC3_SYMLINK => {
            let (place, changes) = (volume.place(arguments)?, parse_changes(arguments, now)?);
            create(place, New::Symlink(arguments.bytes()?), changes)
        }
        Procedure::NFSPROC3_REMOVE => {
            Action::Remove { place: volume.place(arguments)?, is_directory: false }
        }
        Procedure::NFSPROC3_RMDIR => {
            Action::Remove { place: volume.place(arguments)?, is_directory: true }
        }
        Procedure::NFSPROC3_RENAME => {
            Action::Rename { from: volume.place(arguments)?, to: volume.place(arguments)? }
        }
        Procedure::NFSPROC3_LINK => {
            Action::Link { file: volume.file(arguments)?, place: volume.place(arguments)? }
        }
        // A device, a socket or a pipe. This is `mknod`'s own error for a file system without them. Linux would
        // show NFS3ERR_NOTSUPP as "Unknown error 524".
        _ => return Err(nfsstat3::NFS3ERR_PERM.into()),
    };
    Ok(Operation { now, user: user.clone(), action })
}

pub async fn run(volume: &Volume, operation: Operation) -> Answer {
    let done = finish(volume, &operation).await?;
    let change = |id: Id| {
        done.changed.iter().find(|(before, _)| before.id == id).map_or_else(
            wcc_data::default,
            |(before, after)| {
                let (mtime, ctime) =
                    (convert::time(before.modified), convert::time(before.changed));
                wcc_data {
                    before: pre_op_attr::Some(wcc_attr { size: before.size, mtime, ctime }),
                    after: volume.post(after),
                }
            },
        )
    };
    match operation.action {
        Action::Change { file, .. } => ok(&SETATTR3resok { obj_wcc: change(file) }),
        Action::Write { file, bytes, .. } => ok(&WRITE3resok {
            file_wcc: change(file),
            count: bytes.len() as u32,
            committed: stable_how::FILE_SYNC,
            verf: VERIFIER,
        }),
        // MKDIR and SYMLINK have the same reply as CREATE, and RMDIR as REMOVE.
        Action::Create { place, .. } => {
            let file = done.file.ok_or(nfsstat3::NFS3ERR_SERVERFAULT)?;
            let obj = post_op_fh3::Some(volume.handle(file.id));
            ok(&CREATE3resok {
                obj,
                obj_attributes: volume.post(&file),
                dir_wcc: change(place.directory),
            })
        }
        Action::Remove { place, .. } => ok(&REMOVE3resok { dir_wcc: change(place.directory) }),
        Action::Rename { from, to } => ok(&RENAME3resok {
            fromdir_wcc: change(from.directory),
            todir_wcc: change(to.directory),
        }),
        Action::Link { file, place } => ok(&LINK3resok {
            file_attributes: change(file).after,
            linkdir_wcc: change(place.directory),
        }),
    }
}

/// Runs an operation, and then the further steps in which a large file shrinks.
async fn finish(volume: &Volume, operation: &Operation) -> Answer<Done> {
    let mut done = volume.run(operation).await?;
    let changes = match operation.action {
        Action::Change { changes, .. } => changes,
        Action::Create { changes, .. } => Changes { size: changes.size, ..Changes::default() },
        _ => return Ok(done),
    };
    for _ in 0..MAX_STEPS {
        let Some(file) = done.shrinking else { return Ok(done) };
        let action = Action::Change { file, changes, if_changed_at: None };
        let step = volume
            .run(&Operation { now: operation.now, user: operation.user.clone(), action })
            .await?;
        done = Done { file: step.changed.first().map(|&(_, after)| after), ..step };
    }
    Err(nfsstat3::NFS3ERR_IO.into())
}

pub fn commit(volume: &Volume, mut call: Call) -> Answer {
    volume.file(&mut call.arguments)?;
    ok(&COMMIT3resok { file_wcc: wcc_data::default(), verf: VERIFIER })
}
