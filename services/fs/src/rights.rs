//! Unix's permissions, for changes. A caller can name any user, so they keep a client's users apart,
//! and not the clients.

use crate::outcome::{Outcome, require};
use crate::protocol::{Attributes, Changes, Fault, Kind, Time, User};
use crate::records::Inode;
use crate::volume::Volume;

pub(super) const SET_GID: u32 = 0o2000;
pub(super) const SET_ID: u32 = 0o4000 | SET_GID;
const STICKY: u32 = 0o1000;
const WRITE: u32 = 2;
const SEARCH: u32 = 1;

impl User {
    pub(super) fn is_root(&self) -> bool {
        self.uid == 0
    }

    fn owns(&self, file: &Attributes) -> bool {
        self.is_root() || self.uid == file.uid
    }

    fn is_in(&self, gid: u32) -> bool {
        self.is_root() || self.gid == gid || self.groups.contains(&gid)
    }

    /// Read, write and execute, as the three lowest bits.
    pub fn rights(&self, file: &Attributes) -> u32 {
        7 & match self.uid {
            0 => 6 | u32::from(file.kind == Kind::Directory || file.mode & 0o111 != 0),
            uid if uid == file.uid => file.mode >> 6,
            _ if self.is_in(file.gid) => file.mode >> 3,
            _ => file.mode,
        }
    }

    /// The changes, without a bit that it may not set.
    pub(super) fn permit(
        &self,
        file: &Attributes,
        changes: Changes,
        now: Time,
    ) -> Outcome<Changes> {
        let Changes { mode, uid, gid, accessed, modified, .. } = changes;
        let (is_owner, may_write) = (self.owns(file), self.rights(file) & WRITE != 0);
        let may_date =
            |time: Option<Time>| time.is_none_or(|time| is_owner || may_write && time == now);
        // A client clears those itself before a write.
        let only_clears = |mode: u32| may_write && mode & 0o7777 == file.mode & !SET_ID;
        let is_permitted = mode.is_none_or(|mode| is_owner || only_clears(mode))
            && uid.is_none_or(|uid| self.is_root() || uid == file.uid)
            && gid.is_none_or(|gid| gid == file.gid || is_owner && self.is_in(gid))
            && may_date(accessed)
            && may_date(modified);
        require(is_permitted, Fault::NotOwner)?;
        let is_given_away = file.kind == Kind::File && uid.or(gid).is_some();
        let mode = mode.or(is_given_away.then_some(file.mode & !SET_ID));
        let forbidden = if self.is_in(gid.unwrap_or(file.gid)) { 0 } else { SET_GID };
        Ok(Changes { mode: mode.map(|mode| mode & 0o7777 & !forbidden), ..changes })
    }
}

impl Volume<'_, '_> {
    /// Its owner always may, since it may have opened the file before the mode changed.
    pub fn require_writable(&self, file: &Inode) -> Outcome {
        require(
            self.user.owns(&file.attributes) || self.user.rights(&file.attributes) & WRITE != 0,
            Fault::Denied,
        )
    }

    /// To add a name, or to take that of `leaving` away.
    pub fn require_editable(&self, directory: &Inode, leaving: Option<&Inode>) -> Outcome {
        let (user, directory) = (&self.user, &directory.attributes);
        let may_take = |file: &Inode| {
            directory.mode & STICKY == 0 || user.owns(directory) || user.owns(&file.attributes)
        };
        require(user.rights(directory) & (WRITE | SEARCH) == WRITE | SEARCH, Fault::Denied)?;
        require(leaving.is_none_or(may_take), Fault::NotOwner)
    }
}
