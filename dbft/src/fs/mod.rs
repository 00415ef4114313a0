//! The bundled file system (thesis §7.3). A volume is one item, and this uses nothing that another
//! service could not.
//!
//! It is deterministic: an operation brings its own time, and numbers come from the item's sequence. No
//! number is used twice, so one names its file for good.
//!
//! - `protocol`: operations, queries and their replies.
//! - `records`: what is stored under which key.
//! - `volume`: one operation's edits.
//! - `names`, `contents`: directories, and the bytes of files.
//! - `rights`: who may change what.

mod contents;
mod names;
mod protocol;
mod records;
mod rights;
#[cfg(test)]
mod tests;
mod volume;

use rota_core::codec;
use serde::Serialize;

pub use self::protocol::*;
use self::records::{Inode, Summary};
pub use self::rights::User;
use self::volume::Volume;
use crate::{Item, Rejection, Service};

pub const SERVICE: &str = "fs";

pub(crate) struct FileSystem;

impl Service for FileSystem {
    fn execute(&self, item: &mut Item, operation: &[u8]) -> Result<Vec<u8>, Rejection> {
        let Operation { now, user, action } = codec::unpack(operation)?;
        let outcome = Volume::edit(item, (now, user), |volume| match action {
            Action::Create { place, new, changes } => volume.create(&place, new, changes),
            Action::Link { file, place } => volume.link(file, &place),
            Action::Remove { place, is_directory } => volume.remove(&place, is_directory),
            Action::Rename { from, to } => volume.rename(&from, &to),
            Action::Write { file, offset, bytes } => volume.write(file, offset, &bytes),
            Action::Change { file, changes, if_changed_at } => {
                volume.change(file, changes, if_changed_at)
            }
        });
        if outcome.is_err() {
            item.undo();
        }
        reply(outcome)
    }

    fn query(&self, item: &Item, query: &[u8]) -> Result<Vec<u8>, Rejection> {
        let stamped = |id| Inode::load(item, id).inspect(|inode| item.stamp(inode.version));
        match codec::unpack(query)? {
            Query::Attributes(id) => reply(stamped(id).map(|inode| inode.attributes)),
            Query::Lookup(place) => reply(names::look_up(item, &place)),
            Query::List { directory, after, most } => {
                reply(names::list(item, directory, after, most))
            }
            Query::Read { file, offset, length } => {
                reply(stamped(file).and_then(|inode| contents::read(item, &inode, offset, length)))
            }
            Query::Target(id) => reply(stamped(id).and_then(Inode::into_target)),
            Query::Usage => reply(Summary::load(item).map(|summary| summary.usage)),
        }
    }

    fn wake(&self, item: &mut Item) -> Result<(), Rejection> {
        contents::sweep(item).map_err(|_| Rejection::new("the volume is damaged"))
    }
}

pub(crate) fn may_add_data(operation: &Operation) -> bool {
    matches!(operation.action, Action::Create { .. } | Action::Link { .. } | Action::Write { .. })
}

/// Why a call has ended early.
enum Stop {
    Fault(Fault),
    Rejected(Rejection),
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl From<Rejection> for Stop {
    fn from(rejection: Rejection) -> Self {
        Self::Rejected(rejection)
    }
}

type Outcome<T = ()> = Result<T, Stop>;

fn require(holds: bool, otherwise: Fault) -> Outcome {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}

fn reply<T: Serialize>(outcome: Outcome<T>) -> Result<Vec<u8>, Rejection> {
    let result = match outcome {
        Ok(value) => Ok(value),
        Err(Stop::Fault(fault)) => Err(fault),
        Err(Stop::Rejected(rejection)) => return Err(rejection),
    };
    Ok(codec::pack(&result).into())
}
