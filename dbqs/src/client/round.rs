//! One try at one phase: whom the client asks, and when it hedges or retransmits.
//!
//! \[S17\] A round belongs to one group and has an id of its own, which its replies carry. So late
//! replies to an earlier try, perhaps from an earlier group, are never counted in this one.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use rota_core::{
    Digest, Epoch, Latency, PublicKey, ReadQuorum, ReadQuorums, Refusal, Time, in_runs,
};

use super::digest_read::DigestRead;
use super::phase::Phase;
use crate::Io;
use crate::message::{Action, MAX_TOGETHER, Message, Request, TOGETHER_BYTES};

/// One try at one phase, within one group.
pub(super) struct Round {
    pub id: u64,
    /// The group, and the members of it to ask.
    pub targets: Arc<ReadQuorum>,
    /// The epoch in which the round began, when its group was live.
    pub epoch: Epoch,
    pub digest_read: Option<DigestRead>,
    /// In a search for a chunk, the members that have not been asked yet. The last is asked next.
    pub reserve: Vec<PublicKey>,
    pub answered: BTreeSet<PublicKey>,
    /// The members that have refused a write-back as too old even after a retransmission.
    pub doubters: BTreeSet<PublicKey>,
    refusals: Vec<Refusal>,
    started: Time,
    /// How often the round has asked all its silent members, which sets the backoff.
    pub sends: u32,
    /// When to hedge or retransmit; [`Time::ZERO`] means in the next turn.
    pub next_send: Time,
}

impl Round {
    pub fn new(id: u64, targets: Arc<ReadQuorum>, epoch: Epoch, started: Time) -> Self {
        let (digest_read, reserve, answered, doubters, refusals) = Default::default();
        Self {
            id,
            targets,
            epoch,
            digest_read,
            reserve,
            answered,
            doubters,
            refusals,
            started,
            sends: 0,
            next_send: Time::ZERO,
        }
    }

    /// Has the members asked in turn, since one copy of a chunk is enough. The key decides who is
    /// first, which spreads the load, and suspects come last.
    pub fn ask_one_at_a_time(&mut self, key: Digest, picker: &ReadQuorums) {
        self.reserve.clone_from(&self.targets.everyone);
        self.reserve.rotate_left(usize::from(key.0[31]) % self.targets.everyone.len());
        self.reserve.sort_by_key(|&member| !picker.is_suspect(member));
    }

    /// Counts a refusal, and returns whether f+1 members, and so an honest one, have given that
    /// very reason. Fewer could all be liars.
    pub fn count_refusal(&mut self, reason: Refusal) -> bool {
        self.refusals.push(reason);
        let agreeing = self.refusals.iter().filter(|&&other| other == reason).count();
        agreeing >= self.targets.group.quorums().witnesses()
    }

    /// The members whose replies count.
    pub fn asked(&self) -> &[PublicKey] {
        if self.digest_read.is_some() { &self.targets.quorum } else { &self.targets.everyone }
    }

    /// The members that have been asked and have not answered.
    pub fn silent(&self) -> impl Iterator<Item = PublicKey> {
        let is_silent =
            |key: &PublicKey| !self.answered.contains(key) && !self.reserve.contains(key);
        self.asked().iter().copied().filter(is_silent)
    }

    /// Whether some of the group are left out, as they are at first for an eventual table.
    pub fn is_narrow(&self) -> bool {
        self.targets.everyone.len() < self.targets.group.members.len()
    }

    /// Whether only some members were asked, and their time is up. A round that asks the whole
    /// group never times out; it retransmits.
    pub fn has_timed_out(&self, now: Time) -> bool {
        (self.digest_read.is_some() || !self.reserve.is_empty() || self.is_narrow())
            && self.next_send != Time::ZERO
            && now >= self.next_send
    }

    /// The round's latency, for setting timeouts. A digest read waits for every member that it
    /// asks, so it is timed only to its first f+1 replies; otherwise one liar could stretch the
    /// timeouts by answering late.
    pub fn took(&self, now: Time) -> Duration {
        self.digest_read.as_ref().map_or(now, |digest_read| digest_read.witnessed) - self.started
    }

    /// Gives `send` the requests that are due, with the members that each is for, and sets the
    /// timer.
    pub fn send(
        &mut self,
        key: Digest,
        phase: &Phase,
        latency: &Latency,
        now: Time,
        mut send: impl FnMut(&[PublicKey], Request),
    ) {
        let (id, group) = (self.id, self.targets.group.id);
        let mut send = |to: &[PublicKey], action: Action| send(to, Request { id, group, action });
        if let Some(digest_read) = &self.digest_read {
            digest_read
                .requests(key, &self.targets.quorum)
                .for_each(|(to, action)| send(to, action));
        } else if let Some(next) = self.reserve.pop() {
            send(&[next], phase.action(key));
        } else {
            send(&self.silent().collect::<Vec<_>>(), phase.action(key));
        }
        self.next_send = now
            + if self.digest_read.is_some() || !self.reserve.is_empty() {
                latency.hedge()
            } else {
                self.sends += 1;
                latency.resend(self.sends)
            };
    }
}

/// The requests of one turn, batched by the set of members that they are for.
#[derive(Default)]
pub(super) struct Batches(BTreeMap<Vec<PublicKey>, Vec<Request>>);

impl Batches {
    pub fn add(&mut self, to: &[PublicKey], request: Request) {
        match self.0.get_mut(to) {
            Some(requests) => requests.push(request),
            None => drop(self.0.insert(to.into(), vec![request])),
        }
    }

    /// Sends the batches, those for the most members first. Writes go to more members than digest
    /// reads do, so each member gets a turn's writes before its digest reads. In mixed order,
    /// members would give different tags for a key that the turn both writes and reads.
    pub fn send(self, io: &mut Io) {
        let mut batches = Vec::from_iter(self.0);
        batches.sort_by_key(|(to, _)| Reverse(to.len()));
        for (to, requests) in batches {
            for run in in_runs(requests, MAX_TOGETHER, TOGETHER_BYTES, Request::bytes) {
                io.broadcast(to.iter().copied(), Message::Requests(run));
            }
        }
    }
}
