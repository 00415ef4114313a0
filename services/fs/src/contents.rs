//! The bytes of files, in blocks. What is not stored reads as zeros.

use std::ops::Range;

use bytes::Bytes;
use rota_core::ClusterVersion;
use rota_dbft::State;

use crate::outcome::{Outcome, require};
use crate::protocol::{Contents, Fault, Id, MAX_FILE_BYTES, MAX_TRANSFER_BYTES};
use crate::records::{self, Body, Inode, block_key};
use crate::rights::SET_ID;
use crate::volume::Volume;

const BLOCK_BYTES: u64 = 32 << 10;
/// One call deletes no more, since the whole group waits for it.
pub(super) const STEP_BLOCKS: u64 = 1024;
/// From version 2 on the sweep need not wait for the clock, and takes smaller steps.
const SLICE_BLOCKS: u64 = 64;

/// Each block that the bytes touch, with their part of it.
fn pieces(bytes: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    let indices = bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES);
    let within =
        |at: u64, index: u64| at.saturating_sub(index * BLOCK_BYTES).min(BLOCK_BYTES) as usize;
    indices
        .map(move |index| (index, within(bytes.start, index)..within(bytes.end, index)))
        .filter(|(_, part)| !part.is_empty())
}

pub fn read(state: &State, inode: &Inode, offset: u64, length: u32) -> Outcome<Contents> {
    let (store, _) = inode.blocks()?;
    let (file, mut bytes) = (inode.attributes, Vec::new());
    let end = offset.saturating_add(length.min(MAX_TRANSFER_BYTES).into()).min(file.size);
    for (index, part) in pieces(offset.min(end)..end) {
        let (block, filled) =
            (state.get(block_key(store, index)).unwrap_or_default(), bytes.len() + part.len());
        bytes.extend_from_slice(
            block.get(part.start..part.end.min(block.len())).unwrap_or_default(),
        );
        bytes.resize(filled, 0);
    }
    Ok(Contents { file, bytes: bytes.into() })
}

/// Deletes up to `most` blocks from `first` on, and says how many.
fn delete_blocks(state: &mut State, file: Id, first: u64, most: u64) -> Outcome<u64> {
    let blocks = state.range(&block_key(file, first), Some(&block_key(file, u64::MAX)));
    let keys: Vec<_> = blocks.take(most as usize).map(|(key, _)| key.to_vec()).collect();
    keys.iter().try_for_each(|key| state.delete(key))?;
    Ok(keys.len() as u64)
}

/// Where the last stored block of a file of `size` bytes ends, so that shrinking takes no steps through a hole.
/// Ranges run only forwards, so it is found by bisection. Version 1 takes the size for it.
fn end_of_data(state: &State, file: Id, size: u64) -> u64 {
    if state.version() == ClusterVersion::V1.0 {
        return size;
    }
    let (mut low, mut high) = (0, size.div_ceil(BLOCK_BYTES));
    while low < high {
        let middle = low.midpoint(high);
        match state.range(&block_key(file, middle), Some(&block_key(file, high))).next() {
            Some(_) => low = middle + 1,
            None => high = middle,
        }
    }
    size.min(low * BLOCK_BYTES)
}

/// Deletes some blocks of a large file that has been removed or emptied, and asks to be woken for more.
pub fn sweep(state: &mut State) -> Outcome {
    let Some((key, _)) = state.prefix(records::ORPHANS).next() else { return Ok(()) };
    let most = swept_at_once(state);
    if delete_blocks(state, Id(records::last_number(&key)), 0, most)? < most {
        state.delete(key)?;
    }
    go_on_sweeping(state);
    Ok(())
}

fn swept_at_once(state: &State) -> u64 {
    if state.version() > ClusterVersion::V1.0 { SLICE_BLOCKS } else { STEP_BLOCKS }
}

/// A backup holds the wake, so the sweep goes on after a restore too.
fn go_on_sweeping(state: &mut State) {
    state.wake_at(Some(state.last_step()));
    state.ask_for_slice();
}

impl Volume<'_, '_> {
    pub fn write(&mut self, id: Id, offset: u64, mut bytes: &[u8]) -> Outcome {
        let inode = self.inode(id)?;
        self.require_writable(&inode)?;
        let ((store, mut blocks), end) =
            (inode.blocks()?, offset.saturating_add(bytes.len() as u64));
        require(bytes.len() <= MAX_TRANSFER_BYTES as usize, Fault::Invalid)?;
        require(end <= MAX_FILE_BYTES, Fault::TooLarge)?;
        if bytes.is_empty() {
            return Ok(());
        }
        for (index, part) in pieces(offset..end) {
            let (key, piece);
            (key, (piece, bytes)) = (block_key(store, index), bytes.split_at(part.len()));
            let old = self.state.get(&key);
            blocks += u64::from(old.is_none());
            let mut block = old.map_or_else(Vec::new, |old| old.to_vec());
            block.resize(block.len().max(part.end), 0);
            block[part].copy_from_slice(piece);
            self.state.put(key, block)?;
        }
        self.set_extent(id, inode.attributes.size.max(end), (store, blocks))
    }

    pub fn resize(&mut self, id: Id, wanted: u64) -> Outcome {
        let inode = self.inode(id)?;
        self.require_writable(&inode)?;
        let ((store, blocks), old) = (inode.blocks()?, inode.attributes.size);
        require(wanted <= MAX_FILE_BYTES, Fault::TooLarge)?;
        // A large file is emptied in one step, by giving it a new store and leaving the old one to the sweep.
        if wanted == 0 && blocks > swept_at_once(self.state) {
            self.discard_contents(&inode)?;
            return self.set_extent(id, 0, (Id(self.number()), 0));
        }
        // Any other shrinking deletes its blocks itself, or growing again would bring old bytes back. So it goes
        // only part of the way if they are many, and the reply tells the caller to repeat it.
        let least = match blocks {
            ..=STEP_BLOCKS => 0,
            _ if wanted >= old => 0,
            _ => end_of_data(self.state, store, old).saturating_sub(STEP_BLOCKS * BLOCK_BYTES),
        };
        let size = wanted.max(least);
        self.done.shrinking = (size > wanted).then_some(id);
        let deleted = delete_blocks(self.state, store, size.div_ceil(BLOCK_BYTES), STEP_BLOCKS)?;
        let (key, kept) = (block_key(store, size / BLOCK_BYTES), (size % BLOCK_BYTES) as usize);
        if let Some(last) = self.state.get(&key).filter(|last| last.len() > kept) {
            self.state.put(key, Bytes::copy_from_slice(&last[..kept]))?;
        }
        self.set_extent(id, size, (store, blocks - deleted))
    }

    fn set_extent(&mut self, id: Id, size: u64, stored: (Id, u64)) -> Outcome {
        let kept_bits = if self.user.is_root() { u32::MAX } else { !SET_ID };
        self.modify(id, |inode| {
            (inode.attributes.size, inode.attributes.used) =
                (size, size.min(stored.1 * BLOCK_BYTES));
            inode.attributes.mode &= kept_bits;
            if let Body::File { store, blocks, .. } = &mut inode.body {
                (*store, *blocks) = stored;
            }
        })
    }

    /// Deletes a file's blocks, and leaves to the sweep those that one call cannot.
    pub fn discard_contents(&mut self, inode: &Inode) -> Outcome {
        let (id, blocks) = inode.blocks().unwrap_or((Id::ROOT, 0));
        if blocks > 0 && delete_blocks(self.state, id, 0, swept_at_once(self.state))? < blocks {
            self.state.put(records::orphan_key(id), Bytes::new())?;
            go_on_sweeping(self.state);
        }
        Ok(())
    }
}
