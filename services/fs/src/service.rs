//! The file system as the framework sees it: it decodes each call, and hands it to the module for its kind.

use rota_core::codec;
use rota_dbft::{Rejection, Service, State};
use serde::Serialize;

use crate::outcome::{Outcome, Stop};
use crate::protocol::{Action, Operation, Query};
use crate::records::{Inode, Summary};
use crate::volume::Volume;
use crate::{contents, names};

/// The name that the service is registered and called by.
pub const SERVICE: &str = "fs";

/// The state machine of a volume.
#[derive(Debug)]
pub struct FileSystem;

impl Service for FileSystem {
    fn execute(&self, state: &mut State, operation: &[u8]) -> Result<Vec<u8>, Rejection> {
        let Operation { now, user, action } = codec::unpack(operation)?;
        let outcome = Volume::edit(state, (now, user), |volume| match action {
            Action::Create { place, new, changes } => volume.create(&place, new, changes),
            Action::Link { file, place } => volume.link(file, &place),
            Action::Remove { place, is_directory } => volume.remove(&place, is_directory),
            Action::Rename { from, to } => volume.rename(&from, &to),
            Action::Write { file, offset, bytes } => volume.write(file, offset, &bytes),
            Action::Change { file, changes, if_changed_at } => {
                volume.change(file, changes, if_changed_at)
            }
        });
        // A `Fault` is a successful reply to the framework, which would keep the writes.
        if outcome.is_err() {
            state.undo();
        }
        reply(outcome)
    }

    fn query(&self, state: &State, query: &[u8]) -> Result<Vec<u8>, Rejection> {
        let stamped = |id| Inode::load(state, id).inspect(|inode| state.stamp(inode.version));
        match codec::unpack(query)? {
            Query::Attributes(id) => reply(stamped(id).map(|inode| inode.attributes)),
            Query::Lookup(place) => reply(names::look_up(state, &place)),
            Query::List { directory, after, most } => {
                reply(names::list(state, directory, after, most))
            }
            Query::Read { file, offset, length } => {
                reply(stamped(file).and_then(|inode| contents::read(state, &inode, offset, length)))
            }
            Query::Target(id) => reply(stamped(id).and_then(Inode::into_target)),
            Query::Usage => reply(Summary::load(state).map(|summary| summary.usage)),
        }
    }

    fn bears_trial_queries(&self) -> bool {
        true
    }

    fn wake(&self, state: &mut State) -> Result<(), Rejection> {
        contents::sweep(state).map_err(|_| Rejection::new("the volume is damaged"))
    }

    fn works_in_slices(&self) -> bool {
        true
    }

    fn may_add_data(&self, operation: &[u8]) -> bool {
        codec::unpack(operation).is_ok_and(|Operation { action, .. }| {
            matches!(action, Action::Create { .. } | Action::Link { .. } | Action::Write { .. })
        })
    }
}

fn reply<T: Serialize>(outcome: Outcome<T>) -> Result<Vec<u8>, Rejection> {
    let result = match outcome {
        Ok(value) => Ok(value),
        Err(Stop::Fault(fault)) => Err(fault),
        Err(Stop::Rejected(rejection)) => return Err(rejection),
    };
    Ok(codec::pack(&result).into())
}
