//! The commands that have passed the gate and wait to be ordered.
//!
//! Each sender has a line of its own, and a block takes a share from each line in turn, so a flooder
//! delays only itself. A command stands in the line of everyone who sent it. A follower sends what
//! is `overdue` to the leader, and blames the leader only for not committing that.

mod overdue;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use rota_core::{Digest, LinkId, PublicKey, Time, codec};

use self::overdue::Overdue;
use super::gate::MAX_COMMAND_BYTES;
use crate::request::{Command, RequestId};

/// Past these a command is dropped, and its author sends it again. A client gets no more than it
/// leaves free, and always one command. A member has room of its own, so clients cannot make the
/// leader drop what its followers hold it to.
const MAX_BYTES: usize = 32 << 20;
const MAX_BYTES_PER_MEMBER: usize = 16 << 20;
/// A line's share of a block ends with the command that brings it to so many requests.
const SHARE: usize = 512;

pub(super) struct Arrival {
    pub id: Digest,
    pub command: Bytes,
    pub weight: usize,
    pub sender: PublicKey,
    /// Of the client that waits for the replies. A member waits for none.
    pub link: Option<LinkId>,
    pub since: Time,
    /// Of a bundle.
    pub requests: Vec<RequestId>,
}

impl Arrival {
    fn own(command: &Command, me: PublicKey, now: Time) -> Self {
        let (weight, command) = (command.weight(), codec::pack(command));
        Self {
            id: Command::id(&command),
            command,
            weight,
            sender: me,
            link: None,
            since: now,
            requests: Vec::new(),
        }
    }
}

struct Line {
    /// When it was begun or last served. The lowest goes first.
    turn: u64,
    bytes: usize,
    places: BTreeSet<u64>,
}

#[derive(Default)]
pub(super) struct Pool {
    /// Oldest first.
    queue: BTreeMap<u64, Arrival>,
    /// The other lines that a command stands in.
    seconders: BTreeMap<u64, Vec<PublicKey>>,
    places: BTreeMap<Digest, u64>,
    lines: BTreeMap<PublicKey, Line>,
    /// Numbers places and turns.
    events: u64,
    bytes: usize,
    overdue: Overdue,
}

impl Pool {
    pub fn contains(&self, id: Digest) -> bool {
        self.places.contains_key(&id)
    }

    /// Whether the command is here already. If so it joins `sender`'s line too, and learns of any
    /// client that waits for it.
    pub fn repeat(&mut self, id: Digest, sender: PublicKey, link: Option<LinkId>) -> bool {
        let Some(&place) = self.places.get(&id) else { return false };
        let Some(waiting) = self.queue.get_mut(&place) else { return false };
        waiting.link = link.or(waiting.link);
        let bytes = waiting.command.len();
        let is_in_line = self.lines.get(&sender).is_some_and(|line| line.places.contains(&place));
        if !is_in_line && self.has_room(sender, link.is_none(), bytes) {
            self.seconders.entry(place).or_default().push(sender);
            self.line_up(sender, place, bytes);
        }
        true
    }

    /// For a command of this replica's own. Another member may have sent the same bytes first, and put them at
    /// the end of a long line.
    pub fn insert_own(&mut self, command: &Command, me: PublicKey, now: Time) {
        let arrival = Arrival::own(command, me, now);
        if !self.repeat(arrival.id, me, None) {
            self.insert(arrival);
        }
    }

    pub fn insert(&mut self, arrival: Arrival) {
        let Arrival { id, sender, link, .. } = arrival;
        if !self.contains(id) && self.has_room(sender, link.is_none(), arrival.command.len()) {
            self.events += 1;
            self.overdue.add(self.events, &arrival, self.bytes);
            self.line_up(sender, self.events, arrival.command.len());
            self.places.insert(id, self.events);
            self.queue.insert(self.events, arrival);
        }
    }

    fn bytes_of(&self, sender: PublicKey) -> usize {
        self.lines.get(&sender).map_or(0, |line| line.bytes)
    }

    fn has_room(&self, sender: PublicKey, is_member: bool, bytes: usize) -> bool {
        match self.bytes_of(sender) {
            0 => true,
            own if is_member => own + bytes <= MAX_BYTES_PER_MEMBER,
            own => own + bytes + self.bytes <= MAX_BYTES,
        }
    }

    fn line_up(&mut self, sender: PublicKey, place: u64, bytes: usize) {
        let new = || Line { turn: self.events, bytes: 0, places: BTreeSet::new() };
        let line = self.lines.entry(sender).or_insert_with(new);
        line.bytes += bytes;
        line.places.insert(place);
        self.bytes += bytes;
    }

    /// Each line that it was at the front of has had its turn.
    fn remove(&mut self, id: Digest) -> Option<Arrival> {
        let place = self.places.remove(&id)?;
        let arrival = self.queue.remove(&place)?;
        self.overdue.remove(place, &arrival);
        self.events += 1;
        for sender in self.seconders.remove(&place).into_iter().flatten().chain([arrival.sender]) {
            let Some(line) = self.lines.get_mut(&sender) else { continue };
            if line.places.first() == Some(&place) {
                line.turn = self.events;
            }
            line.places.remove(&place);
            line.bytes -= arrival.command.len();
            self.bytes -= arrival.command.len();
            if line.places.is_empty() {
                self.lines.remove(&sender);
            }
        }
        Some(arrival)
    }

    /// Returns the link of the client that waits for it, and since when it has.
    pub fn committed(&mut self, id: Digest, now: Time) -> Option<(LinkId, Time)> {
        self.overdue.note_commit(id, now);
        self.remove(id).and_then(|arrival| Some((arrival.link?, arrival.since)))
    }

    pub fn retain(&mut self, mut is_allowed: impl FnMut(&[u8]) -> bool) {
        let refused = self.queue.values().filter(|waiting| !is_allowed(&waiting.command));
        for id in refused.map(|waiting| waiting.id).collect::<Vec<_>>() {
            self.remove(id);
        }
    }

    pub fn links(&self) -> impl Iterator<Item = LinkId> + '_ {
        self.queue.values().filter_map(|waiting| waiting.link)
    }

    /// When the command that has waited longest arrived.
    pub fn oldest(&self) -> Option<Time> {
        self.queue.values().next().map(|waiting| waiting.since)
    }

    /// The clients' requests that have been here for so long.
    pub fn waiting_for(
        &self,
        time: Duration,
        now: Time,
    ) -> impl Iterator<Item = (LinkId, RequestId)> + '_ {
        let slow = self.queue.values().take_while(move |waiting| waiting.since + time <= now);
        slow.flat_map(|it| it.requests.iter().filter_map(|&request| Some((it.link?, request))))
    }

    pub fn propose(&self, in_flight: &[Bytes]) -> Option<Bytes> {
        self.oldest()?;
        let proposed = in_flight.iter().filter_map(|payload| Command::list(payload)).flatten();
        let proposed: BTreeSet<_> = proposed.map(|command| Command::id(&command)).collect();
        let batch = self.one_block(|waiting| !proposed.contains(&waiting.id));
        let commands: Vec<_> = batch.map(|waiting| &waiting.command).collect();
        (!commands.is_empty()).then(|| codec::pack(&commands))
    }

    /// A share of each line in turn, as far as they fit in a block with the length before each.
    fn one_block(&self, is_wanted: impl Fn(&Arrival) -> bool) -> impl Iterator<Item = &Arrival> {
        let mut lines: Vec<_> = self.lines.values().collect();
        lines.sort_by_key(|line| line.turn);
        let (mut block, mut taken, mut room) = (Vec::new(), BTreeSet::new(), MAX_COMMAND_BYTES + 8);
        for line in lines {
            let waiting = line.places.iter().filter_map(|place| self.queue.get(place));
            let share: Vec<_> =
                one_share(waiting.filter(|w| is_wanted(w) && !taken.contains(&w.id))).collect();
            for waiting in share {
                let Some(left) = room.checked_sub(waiting.command.len() + 8) else { break };
                room = left;
                taken.insert(waiting.id);
                block.push(waiting);
            }
        }
        block.into_iter()
    }
}

fn one_share<'a>(commands: impl Iterator<Item = &'a Arrival>) -> impl Iterator<Item = &'a Arrival> {
    commands.scan(0, |weight, waiting| {
        (std::mem::replace(weight, *weight + waiting.weight) < SHARE).then_some(waiting)
    })
}

#[cfg(test)]
mod tests;
