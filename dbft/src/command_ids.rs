//! The ids of the commands in recent large blocks.
//!
//! A command's id is the hash of its bytes, and a replica needs it to vote, to commit, to reply, and as a
//! leader to leave the command out of its next block. Whoever puts a payload together from the pool knows
//! the ids already, and notes them here, so that a large value is not hashed at each of those steps.

use std::collections::VecDeque;

use bytes::Bytes;
use rota_core::{Digest, codec};

use crate::request::Command;

/// A smaller payload costs less to hash again than to remember.
const MIN_PAYLOAD_BYTES: usize = 2 << 10;
/// For all of a node's groups. A block is needed for about three more blocks of its group.
const MAX_PAYLOADS: usize = 32;
const MAX_BYTES: usize = 12 << 20;

/// A cache of payloads with their commands' ids, the latest first.
#[derive(Default)]
pub(crate) struct CommandIds {
    payloads: VecDeque<(Bytes, Vec<Digest>)>,
    bytes: usize,
}

impl CommandIds {
    /// Makes a block's payload of `commands`. Each id must be the [`Command::id`] of its command.
    pub fn pack<'a>(&mut self, commands: impl Iterator<Item = (Digest, &'a Bytes)>) -> Bytes {
        let (ids, commands): (Vec<_>, Vec<_>) = commands.unzip();
        let payload = codec::pack(&commands);
        if payload.len() >= MIN_PAYLOAD_BYTES {
            self.bytes += payload.len();
            self.payloads.push_front((payload.clone(), ids));
        }
        while (self.payloads.len() > MAX_PAYLOADS || self.bytes > MAX_BYTES)
            && let Some((oldest, _)) = self.payloads.pop_back()
        {
            self.bytes -= oldest.len();
        }
        payload
    }

    /// The encoded commands of a payload, each with its id. `None` if the payload is malformed.
    pub fn list<'a>(&self, payload: &'a [u8]) -> Option<Vec<(Digest, &'a [u8])>> {
        let commands = Command::list(payload)?.into_iter();
        let is_same = |known: &[u8]| std::ptr::eq(known, payload) || known == payload;
        Some(match self.payloads.iter().find(|(known, _)| is_same(known)) {
            Some((_, ids)) => ids.iter().copied().zip(commands).collect(),
            None => commands.map(|command| (Command::id(command), command)).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_remembered_for_the_same_bytes_alone_and_within_bounds() {
        // A false id shows which answers come from the cache.
        let (mut ids, mark) = (CommandIds::default(), Digest([7; 32]));
        let command = |n: u8| Bytes::from([vec![0; 1 << 20], vec![n]].concat());
        let first = ids.pack([(mark, &command(0))].into_iter()).to_vec();
        assert_eq!(ids.list(&first).unwrap()[0].0, mark);
        let other = codec::pack(&vec![command(1)]);
        assert_eq!(ids.list(&other).unwrap()[0].0, Command::id(&command(1)));

        (1..20).for_each(|n| drop(ids.pack([(mark, &command(n))].into_iter())));
        assert!(ids.bytes <= MAX_BYTES);
        assert_eq!(ids.list(&first).unwrap()[0].0, Command::id(&command(0)));
    }
}
