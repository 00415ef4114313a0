//! Proposals that name their large commands by id, from version 2 on.
//!
//! A client sends its bundle to every replica, so a follower seldom needs the leader's copy. The leader sends
//! an [`Outline`] in place of a proposal, and the follower puts the block together from its pool. Consensus
//! sees only whole blocks, so it hashes, stores and votes for the same bytes as ever.
//!
//! A follower that lacks a command waits a moment for the client's copy, and then asks the leader. A faulty
//! client could cause that wait for every block, by sending to the leader alone. So once a block has been
//! held up, the leader sends whole ones for a while.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use rota_core::{Digest, PublicKey, Time, codec};
use rota_hotstuff::{Block, MAX_PAYLOAD_BYTES, Message as Consensus, Position};

use super::GroupIo;
use super::pool::Pool;
use crate::command_ids::CommandIds;
use crate::message::{GroupMessage, Outline, Part};
use crate::request::Command;

/// A smaller command goes whole, since a wait for it would cost more than its bytes do.
const MIN_NAMED_BYTES: usize = 2 << 10;
/// How long a follower waits for a client's copy before it asks the leader.
const CLIENT_WAIT: Duration = Duration::from_millis(40);
/// When a follower gives an outline up. It then gets the block by retransmission or by block sync.
const LONGEST_WAIT: Duration = Duration::from_millis(500);
/// How long a leader sends whole blocks after one has been held up. It is ten times `CLIENT_WAIT`, so a
/// faulty client can waste a tenth of the time at most.
const WHOLE_FOR: Duration = Duration::from_millis(400);
/// The most messages that wait behind an outline at a follower, and their bytes.
const MAX_HELD: usize = 64;
const MAX_HELD_BYTES: usize = 4 * MAX_PAYLOAD_BYTES;
/// The most bytes of outlined blocks that a leader keeps to answer from.
const MAX_SENT_BYTES: usize = 4 * MAX_PAYLOAD_BYTES;

/// An outlined block that a follower may still ask about.
struct Sent {
    position: Position,
    payload: Bytes,
    at: Time,
    /// Each follower is answered once, so that a faulty one draws no more than the block.
    answered: BTreeSet<PublicKey>,
}

/// The leader's side.
#[derive(Default)]
pub(super) struct Outliner {
    /// The position of the latest proposal. The leader sends the next as soon as that has its QC.
    latest: Position,
    /// Oldest first.
    sent: VecDeque<Sent>,
    whole_until: Time,
}

impl Outliner {
    /// The outline to send in place of `message`, if that is a proposal with a large command.
    pub fn outline(&mut self, message: &Consensus, ids: &CommandIds, now: Time) -> Option<Outline> {
        let Consensus::Proposal(block) = message else { return None };
        // A retransmission goes whole, since the outline has not helped. So does a view's first block, whose
        // TC tells a follower who leads.
        let is_first_send = std::mem::replace(&mut self.latest, block.position) != block.position;
        if !is_first_send
            || block.entry.is_some()
            || block.payload.len() < MIN_NAMED_BYTES
            || now < self.whole_until
        {
            return None;
        }
        let part = |(id, command): (Digest, &[u8])| match command.len() {
            MIN_NAMED_BYTES.. => Part::Named(id),
            _ => Part::Whole(block.payload.slice_ref(command)),
        };
        let parts: Vec<_> = ids.list(&block.payload)?.into_iter().map(part).collect();
        parts.iter().find(|part| matches!(part, Part::Named(_)))?;

        let Block { position, height, .. } = *block;
        let payload = block.payload.clone();
        self.sent.push_back(Sent { position, payload, at: now, answered: BTreeSet::new() });
        while self.sent.iter().map(|sent| sent.payload.len()).sum::<usize>() > MAX_SENT_BYTES {
            self.sent.pop_front();
        }
        Some(Outline { position, height, justify: block.justify.clone(), parts })
    }

    /// The commands at `indices` of the block at `position`, for a follower that lacks them.
    pub fn supply(
        &mut self,
        follower: PublicKey,
        position: Position,
        indices: &[u16],
        now: Time,
    ) -> Option<Vec<Bytes>> {
        let Sent { payload, at, answered, .. } =
            self.sent.iter_mut().find(|sent| sent.position == position)?;
        if !answered.insert(follower) {
            return None;
        }
        // An honest follower asks only after its wait. A faulty one that asks at once has held nothing up, and
        // would otherwise turn outlines off for good.
        if position == self.latest && now >= *at + CLIENT_WAIT {
            self.whole_until = now + WHOLE_FOR;
        }
        // Rising indices name each command once, so the answer is no larger than the block.
        let commands = Command::list(payload).filter(|_| indices.is_sorted_by(|a, b| a < b))?;
        let command = |&index| Some(payload.slice_ref(commands.get(usize::from(index))?));
        indices.iter().map(command).collect()
    }

    /// Lets go of the blocks that no follower waits for any more.
    pub fn expire(&mut self, io: &mut GroupIo) {
        while self.sent.pop_front_if(|sent| io.is_due(sent.at + LONGEST_WAIT)).is_some() {}
    }
}

/// An outline that waits for its commands.
struct Incomplete {
    outline: Outline,
    since: Time,
    has_asked: bool,
    /// The commands that the leader has supplied, by the ids that this replica has computed.
    supplied: BTreeMap<Digest, Bytes>,
}

impl Incomplete {
    fn find<'a>(&'a self, id: Digest, pool: &'a Pool) -> Option<&'a Bytes> {
        self.supplied.get(&id).or_else(|| pool.get(id))
    }

    /// The parts that are not here, by index.
    fn lacking<'a>(&'a self, pool: &'a Pool) -> impl Iterator<Item = (u16, Digest)> + 'a {
        (0..=u16::MAX).zip(&self.outline.parts).filter_map(|(index, part)| match *part {
            Part::Named(id) if self.find(id, pool).is_none() => Some((index, id)),
            _ => None,
        })
    }

    /// The block's payload, unless a command is lacking or a block could not hold them all. An outline can name
    /// one large command many times, so the size is checked before anything is copied.
    fn payload(&self, pool: &Pool, ids: &mut CommandIds) -> Option<Bytes> {
        let commands = self.outline.parts.iter().map(|part| match part {
            Part::Named(id) => Some((*id, self.find(*id, pool)?)),
            Part::Whole(command) => Some((Command::id(command), command)),
        });
        let commands: Vec<_> = commands.collect::<Option<_>>()?;
        let bytes: usize = commands.iter().map(|(_, command)| command.len()).sum();
        (bytes <= MAX_PAYLOAD_BYTES).then(|| ids.pack(commands.into_iter()))
    }
}

enum Held {
    Outline(Incomplete),
    Message(Consensus),
}

impl Held {
    /// About the memory that it takes.
    fn bytes(&self) -> usize {
        match self {
            Self::Outline(Incomplete { outline, supplied, .. }) => {
                codec::size(outline) + size_of_val(&outline.parts[..]) + codec::size(supplied)
            }
            Self::Message(message) => codec::size(message),
        }
    }
}

/// The follower's side: the leader's messages in their order, from an outline that is incomplete on. A later
/// block that overtook it would lack its parent, and set off block sync.
#[derive(Default)]
pub(super) struct Assembler {
    leader: Option<PublicKey>,
    held: VecDeque<Held>,
}

impl Assembler {
    /// Takes an outline from the current leader. [`Assembler::next`] gives its block.
    pub fn take_outline(&mut self, leader: PublicKey, outline: Outline, now: Time) {
        if self.leader.replace(leader) != Some(leader) {
            self.held.clear();
        }
        let supplied = BTreeMap::new();
        let incomplete = Incomplete { outline, since: now, has_asked: false, supplied };
        self.held.push_back(Held::Outline(incomplete));
    }

    /// Returns `message`, unless it has to wait behind an outline.
    pub fn pass(&mut self, from: PublicKey, message: Consensus) -> Option<Consensus> {
        let position = match &message {
            _ if self.held.is_empty() || self.leader != Some(from) => return Some(message),
            Consensus::Proposal(block) => Some(block.position),
            Consensus::Certified(_) => None,
            _ => return Some(message),
        };
        // A retransmission takes the place of its outline.
        let is_its_outline = |held: &&mut Held| matches!(held, Held::Outline(it) if Some(it.outline.position) == position);
        match self.held.iter_mut().find(is_its_outline) {
            Some(outline) => *outline = Held::Message(message),
            None => self.held.push_back(Held::Message(message)),
        }
        None
    }

    /// Takes the leader's answer to this replica's question about the block at `position`.
    pub fn take_commands(&mut self, from: PublicKey, position: Position, commands: Vec<Bytes>) {
        let asked = self.held.iter_mut().find_map(|held| match held {
            Held::Outline(it) if it.has_asked && it.outline.position == position => Some(it),
            _ => None,
        });
        let fits = commands.iter().map(Bytes::len).sum::<usize>() <= MAX_PAYLOAD_BYTES;
        if let Some(asked) = asked.filter(|_| fits && self.leader == Some(from)) {
            // [S49] A command stands for an id only if it has that hash. Otherwise a counterfeit could take the
            // id of a command in the pool, which the gate has passed and does not check again.
            asked.supplied = commands.into_iter().map(|it| (Command::id(&it), it)).collect();
        }
    }

    /// The next message that consensus may have, and its sender. If there is none, it asks the leader for the
    /// commands that are overdue.
    pub fn next(
        &mut self,
        pool: &Pool,
        ids: &mut CommandIds,
        io: &mut GroupIo,
    ) -> Option<(PublicKey, Consensus)> {
        let leader = self.leader?;
        let is_crowded = self.held.len() > MAX_HELD
            || self.held.iter().map(Held::bytes).sum::<usize>() > MAX_HELD_BYTES;
        if let Held::Outline(first) = self.held.front()?
            && first.lacking(pool).next().is_some()
            && !is_crowded
            && !io.is_due(first.since + LONGEST_WAIT)
        {
            self.ask(leader, pool, io);
            return None;
        }
        let message = match self.held.pop_front()? {
            Held::Message(message) => message,
            Held::Outline(incomplete) => {
                let payload = incomplete.payload(pool, ids);
                let Outline { position, height, justify, .. } = incomplete.outline;
                match payload {
                    Some(payload) => Consensus::Proposal(Block {
                        position,
                        height,
                        justify,
                        entry: None,
                        payload,
                    }),
                    None => Consensus::Certified(justify),
                }
            }
        };
        Some((leader, message))
    }

    fn ask(&mut self, leader: PublicKey, pool: &Pool, io: &mut GroupIo) {
        for held in &mut self.held {
            if let Held::Outline(it) = held
                && !it.has_asked
                && io.is_due(it.since + CLIENT_WAIT)
            {
                it.has_asked = true;
                let indices: Vec<_> = it.lacking(pool).map(|(index, _)| index).collect();
                if !indices.is_empty() {
                    io.send(leader, GroupMessage::Lacks { position: it.outline.position, indices });
                }
            }
        }
    }
}
