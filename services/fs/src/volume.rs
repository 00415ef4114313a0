//! One operation's edits to inodes, which keep the times and the totals right.

use rota_core::{ClusterVersion, codec};
use rota_dbft::State;

use crate::outcome::{Outcome, require};
use crate::protocol::{Changes, Done, Fault, Id, Time, User};
use crate::records::{self, Body, Inode, Summary};

/// The root and the cookies of `.` and `..` have lower numbers.
const FIRST_NUMBER: u64 = 3;
/// An inode's time does not go back for a caller whose clock is behind by less. A larger step back is
/// taken, or one bad clock would spoil the inode for good.
const SKEW_NANOSECONDS: u64 = 60_000_000_000;

/// A volume during one operation. `done` gathers the reply.
pub struct Volume<'a, 'b> {
    pub state: &'a mut State<'b>,
    pub done: Done,
    pub user: User,
    now: Time,
    summary: Summary,
}

impl<'a, 'b> Volume<'a, 'b> {
    pub fn edit(
        state: &'a mut State<'b>,
        (now, user): (Time, User),
        work: impl FnOnce(&mut Self) -> Outcome,
    ) -> Outcome<Done> {
        let mut summary = Summary::load(state)?;
        summary.version = (summary.version + 1).max(state.sequence()).max(FIRST_NUMBER);
        let mut volume = Self { state, done: Done::default(), user, now, summary };
        work(&mut volume)?;
        volume.state.put(records::SUMMARY, codec::pack(&volume.summary))?;
        Ok(volume.done)
    }

    /// This operation's number, which names the one inode and the one entry that it may make.
    pub fn number(&self) -> u64 {
        self.summary.version
    }

    pub fn inode(&self, id: Id) -> Outcome<Inode> {
        Inode::load(self.state, id)
    }

    pub fn add(&mut self, body: Body, gid: u32) -> Outcome<Id> {
        let id = Id(self.number());
        let mut inode = Inode::new(id, body, self.now);
        (inode.attributes.uid, inode.attributes.gid) = (self.user.uid, gid);
        self.summary.usage.files += 1;
        self.save(inode).map(|()| id)
    }

    fn save(&mut self, inode: Inode) -> Outcome {
        let inode = Inode { version: self.number(), ..inode };
        Ok(self.state.put(records::inode_key(inode.attributes.id), codec::pack(&inode))?)
    }

    /// Edits an inode, and keeps its time, the totals and the reply right. `edit` finds the new time in `changed`.
    pub fn update(&mut self, id: Id, edit: impl FnOnce(&mut Inode)) -> Outcome {
        let mut inode = self.inode(id)?;
        let before = inode.attributes;
        if inode.version != self.number() {
            let is_near = before
                .changed
                .0
                .checked_sub(self.now.0)
                .is_some_and(|lead| lead < SKEW_NANOSECONDS);
            inode.attributes.changed =
                if is_near { Time(before.changed.0.wrapping_add(1)) } else { self.now };
            // Whoever changes the file has had the reply to its creation, and will not repeat that.
            if let Body::File { token, .. } = &mut inode.body {
                token.take_if(|_| self.state.version() > ClusterVersion::V1.0);
            }
        }
        edit(&mut inode);
        self.summary.usage.bytes = self.summary.usage.bytes + inode.attributes.used - before.used;
        match self.done.changed.iter_mut().find(|(old, _)| old.id == id) {
            Some((_, after)) => *after = inode.attributes,
            None if id.0 == self.summary.version => {}
            None => self.done.changed.push((before, inode.attributes)),
        }
        self.save(inode)
    }

    /// As [`Volume::update`], for a change of what it holds.
    pub fn modify(&mut self, id: Id, edit: impl FnOnce(&mut Inode)) -> Outcome {
        self.update(id, |inode| {
            inode.attributes.modified = inode.attributes.changed;
            edit(inode);
        })
    }

    /// Deletes an inode whose last name is gone.
    pub fn discard(&mut self, inode: &Inode) -> Outcome {
        self.summary.usage.files -= 1;
        self.summary.usage.bytes -= inode.attributes.used;
        self.state.delete(records::inode_key(inode.attributes.id))?;
        self.discard_contents(inode)
    }

    pub fn change(&mut self, id: Id, changes: Changes, if_changed_at: Option<Time>) -> Outcome {
        let file = self.inode(id)?.attributes;
        require(if_changed_at.is_none_or(|time| time == file.changed), Fault::ChangedMeanwhile)?;
        let changes = self.user.permit(&file, changes, self.now)?;
        changes.size.map_or(Ok(()), |size| self.resize(id, size))?;
        self.update(id, |Inode { attributes: it, .. }| {
            it.mode = changes.mode.unwrap_or(it.mode);
            it.uid = changes.uid.unwrap_or(it.uid);
            it.gid = changes.gid.unwrap_or(it.gid);
            it.accessed = changes.accessed.unwrap_or(it.accessed);
            it.modified = changes.modified.unwrap_or(it.modified);
        })
    }
}
