//! Directories.

use bytes::Bytes;
use rota_core::{ClusterVersion, codec};
use rota_dbft::State;

use crate::outcome::{Outcome, require};
use crate::protocol::{
    Attributes, Changes, Entry, Fault, Id, Listing, MAX_DEPTH, MAX_ENTRIES, MAX_LINKS,
    MAX_NAME_BYTES, MAX_TARGET_BYTES, New, Place,
};
use crate::records::{self, Body, Inode, listing_key, name_key};
use crate::rights::SET_GID;
use crate::volume::Volume;

/// What a name leads to, and its cookie, which `.` and `..` lack.
fn find(state: &State, place: &Place) -> Outcome<Option<(Inode, Option<u64>)>> {
    let parent = Inode::load(state, place.directory)?.parent()?;
    require(place.name.len() <= MAX_NAME_BYTES, Fault::NameTooLong)?;
    let found = match &place.name[..] {
        b"." => Some((place.directory, None)),
        b".." => Some((parent, None)),
        _ => records::load(state, &name_key(place))?.map(|(id, cookie)| (id, Some(cookie))),
    };
    found.map(|(id, cookie)| Ok((Inode::load(state, id)?, cookie))).transpose()
}

pub fn look_up(state: &State, place: &Place) -> Outcome<Attributes> {
    let version = Inode::load(state, place.directory)?.version;
    let found = find(state, place)?.map(|(inode, _)| inode);
    state.stamp(found.iter().fold(version, |version, inode| version.max(inode.version)));
    Ok(found.ok_or(Fault::NotFound)?.attributes)
}

pub fn list(state: &State, id: Id, after: u64, most: u32) -> Outcome<Listing> {
    let directory = Inode::load(state, id)?;
    let dots = [(1, Bytes::from("."), id), (2, Bytes::from(".."), directory.parent()?)];
    let (start, end) = (listing_key(id, after.saturating_add(1)), listing_key(id, u64::MAX));
    let stored = state.range(&start, Some(&end)).map(|(key, value)| {
        records::decode(state, &value).map(|(name, id)| (records::last_number(&key), name, id))
    });
    let mut all = dots.into_iter().filter(|&(cookie, ..)| cookie > after).map(Ok).chain(stored);
    let (mut entries, mut version) = (Vec::new(), directory.version);
    for entry in all.by_ref().take(most.min(MAX_ENTRIES) as usize) {
        let (cookie, name, id) = entry?;
        let inode = Inode::load(state, id)?;
        version = version.max(inode.version);
        entries.push(Entry { name, cookie, file: inode.attributes });
    }
    state.stamp(version);
    Ok(Listing { directory: directory.attributes, entries, is_last: all.next().is_none() })
}

impl Volume<'_, '_> {
    pub fn create(&mut self, place: &Place, new: New, changes: Changes) -> Outcome {
        let id = match (
            find(self.state, place)?.map(|(inode, _)| (inode.attributes.id, inode.body)),
            new,
        ) {
            (None, new) => self.make(place, new, changes)?,
            (Some((id, Body::File { .. })), New::FileUnlessThere) => {
                changes.size.map_or(Ok(()), |size| self.resize(id, size)).map(|()| id)?
            }
            (Some((id, Body::File { token, .. })), New::FileWithToken(same))
                if token == Some(same) && self.may_repeat_creation(id)? =>
            {
                id
            }
            (Some(_), _) => return Err(Fault::Exists.into()),
        };
        self.done.file = Some(self.inode(id)?.attributes);
        Ok(())
    }

    /// From version 2 on, only the user who has made the file can be repeating that call.
    fn may_repeat_creation(&self, id: Id) -> Outcome<bool> {
        let is_first_version = self.state.version() == ClusterVersion::V1.0;
        Ok(is_first_version || self.inode(id)?.attributes.uid == self.user.uid)
    }

    fn make(&mut self, place: &Place, new: New, changes: Changes) -> Outcome<Id> {
        let (parent, store) = (self.inode(place.directory)?.attributes, Id(self.number()));
        let body = match new {
            New::File | New::FileUnlessThere => Body::File { store, blocks: 0, token: None },
            New::FileWithToken(token) => Body::File { store, blocks: 0, token: Some(token) },
            New::Directory => Body::Directory { parent: place.directory },
            New::Symlink(target) => {
                require(target.len() <= MAX_TARGET_BYTES, Fault::NameTooLong)?;
                require(!target.is_empty() && !target.contains(&0), Fault::Invalid)?;
                Body::Symlink(target)
            }
        };
        let size = changes.size.filter(|_| matches!(body, Body::File { .. }));
        let inherited = parent.mode & SET_GID;
        let id = self.add(body, if inherited == 0 { self.user.gid } else { parent.gid })?;
        self.change(id, Changes { size, ..changes }, None)?;
        self.update(id, |inode| {
            inode.attributes.mode |= if inode.is_directory() { inherited } else { 0 }
        })?;
        self.enter(place, id, None).map(|()| id)
    }

    pub fn link(&mut self, id: Id, place: &Place) -> Outcome {
        let inode = self.inode(id)?;
        require(find(self.state, place)?.is_none(), Fault::Exists)?;
        require(!inode.is_directory(), Fault::IsADirectory)?;
        require(inode.attributes.links < MAX_LINKS, Fault::TooManyLinks)?;
        self.update(id, |inode| inode.attributes.links += 1)?;
        self.enter(place, id, None)
    }

    pub fn remove(&mut self, place: &Place, is_directory: bool) -> Outcome {
        let inode = self.take_out(place)?;
        let id = inode.attributes.id;
        require(inode.is_directory() || !is_directory, Fault::NotADirectory)?;
        require(is_directory || !inode.is_directory(), Fault::IsADirectory)?;
        let first = self.state.range(&listing_key(id, 0), Some(&listing_key(id, u64::MAX))).next();
        require(first.is_none(), Fault::NotEmpty)?;
        if is_directory || inode.attributes.links == 1 {
            self.discard(&inode)
        } else {
            self.update(id, |inode| inode.attributes.links -= 1)
        }
    }

    pub fn rename(&mut self, from: &Place, to: &Place) -> Outcome {
        let (moved, cookie) = find(self.state, from)?.ok_or(Fault::NotFound)?;
        let id = moved.attributes.id;
        require(cookie.is_some(), Fault::Invalid)?;
        // With a new cookie the entry would come again in every listing that is under way. A program that
        // renames or replaces each file as it lists them would never finish.
        let kept_cookie = match find(self.state, to)? {
            Some((same, Some(_))) if same.attributes.id == id => return Ok(()),
            Some((_, replaced)) => self.remove(to, moved.is_directory()).map(|()| replaced)?,
            None => cookie.filter(|_| from.directory == to.directory),
        };
        if moved.is_directory() {
            self.require_outside(to.directory, id)?;
        }
        self.take_out(from)?;
        self.update(id, |inode| {
            if let Body::Directory { parent } = &mut inode.body {
                *parent = to.directory;
            }
        })?;
        self.enter(to, id, kept_cookie.filter(|_| self.state.version() > ClusterVersion::V1.0))
    }

    /// A directory that was moved into itself would be cut off from the root.
    fn require_outside(&self, mut directory: Id, moved: Id) -> Outcome {
        for _ in 0..=MAX_DEPTH {
            require(directory != moved, Fault::Invalid)?;
            if directory == Id::ROOT {
                return Ok(());
            }
            directory = self.inode(directory)?.parent()?;
        }
        Err(Fault::NameTooLong.into())
    }

    /// The place is free, and so is any `cookie`. Without one the entry comes last in its directory.
    fn enter(&mut self, place: &Place, id: Id, cookie: Option<u64>) -> Outcome {
        let is_name =
            !place.name.is_empty() && !place.name.iter().any(|byte| b"/\0".contains(byte));
        require(is_name, Fault::Invalid)?;
        self.require_editable(&self.inode(place.directory)?, None)?;
        let (cookie, links) =
            (cookie.unwrap_or(self.number()), u32::from(self.inode(id)?.is_directory()));
        self.state.put(name_key(place), codec::pack(&(id, cookie)))?;
        self.state.put(listing_key(place.directory, cookie), codec::pack(&(&place.name, id)))?;
        self.modify(place.directory, |directory| directory.attributes.links += links)
    }

    fn take_out(&mut self, place: &Place) -> Outcome<Inode> {
        let (inode, cookie) = find(self.state, place)?.ok_or(Fault::NotFound)?;
        self.require_editable(&self.inode(place.directory)?, Some(&inode))?;
        self.state.delete(listing_key(place.directory, cookie.ok_or(Fault::Invalid)?))?;
        self.state.delete(name_key(place))?;
        self.modify(place.directory, |directory| {
            directory.attributes.links -= u32::from(inode.is_directory())
        })?;
        Ok(inode)
    }
}
