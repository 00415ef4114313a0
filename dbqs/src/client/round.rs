//! \[S17\] One try at one phase, within one group. Replies to another try carry another id.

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

pub(super) struct Round {
    pub id: u64,
    pub read_quorum: Arc<ReadQuorum>,
    /// Of a Config in which the group lives.
    pub epoch: Epoch,
    pub digest_read: Option<DigestRead>,
    /// Those not asked for a chunk yet, the next one last.
    pub reserve: Vec<PublicKey>,
    pub answered: BTreeSet<PublicKey>,
    /// Those that will not take a write-back on the client's word.
    pub doubters: BTreeSet<PublicKey>,
    refusals: Vec<Refusal>,
    started: Time,
    pub sends: u32,
    pub next_send: Time,
}

impl Round {
    pub fn new(id: u64, read_quorum: Arc<ReadQuorum>, epoch: Epoch, started: Time) -> Self {
        let (digest_read, reserve, answered, doubters, refusals) = Default::default();
        Self {
            id,
            read_quorum,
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

    /// One copy of a chunk is enough, so the members are asked in turn, and suspects last.
    pub fn ask_one_at_a_time(&mut self, key: Digest, read_quorums: &ReadQuorums) {
        self.reserve.clone_from(&self.read_quorum.everyone);
        self.reserve.rotate_left(usize::from(key.0[31]) % self.read_quorum.everyone.len());
        self.reserve.sort_by_key(|&member| !read_quorums.is_suspect(member));
    }

    /// Counts a refusal, and says whether an honest member has given that very reason.
    pub fn believes(&mut self, reason: Refusal) -> bool {
        self.refusals.push(reason);
        let agreeing = self.refusals.iter().filter(|&&other| other == reason).count();
        agreeing >= self.read_quorum.group.quorums().witnesses()
    }

    /// Whose replies count.
    pub fn asked(&self) -> &[PublicKey] {
        if self.digest_read.is_some() {
            &self.read_quorum.quorum
        } else {
            &self.read_quorum.everyone
        }
    }

    pub fn silent(&self) -> impl Iterator<Item = PublicKey> {
        let is_silent =
            |key: &PublicKey| !self.answered.contains(key) && !self.reserve.contains(key);
        self.asked().iter().copied().filter(is_silent)
    }

    /// Whether some of the group are left out, as they are at first for an eventual table.
    pub fn is_narrow(&self) -> bool {
        self.read_quorum.everyone.len() < self.read_quorum.group.members.len()
    }

    /// Whether only some members were asked, and their time is up.
    pub fn is_let_down(&self, now: Time) -> bool {
        (self.digest_read.is_some() || !self.reserve.is_empty() || self.is_narrow())
            && self.next_send != Time::ZERO
            && now >= self.next_send
    }

    /// No liar can stretch it.
    pub fn took(&self, now: Time) -> Duration {
        self.digest_read.as_ref().map_or(now, |digest_read| digest_read.witnessed) - self.started
    }

    /// Gives `post` the requests that are due, with the members that each is for.
    pub fn send(
        &mut self,
        key: Digest,
        phase: &Phase,
        latency: &Latency,
        now: Time,
        mut post: impl FnMut(&[PublicKey], Request),
    ) {
        let (id, group) = (self.id, self.read_quorum.group.id);
        let mut post = |to: &[PublicKey], action: Action| post(to, Request { id, group, action });
        if let Some(digest_read) = &self.digest_read {
            digest_read
                .requests(key, &self.read_quorum.quorum)
                .for_each(|(to, action)| post(to, action));
        } else if let Some(next) = self.reserve.pop() {
            post(&[next], phase.action(key));
        } else {
            post(&self.silent().collect::<Vec<_>>(), phase.action(key));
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

/// The requests of one turn. Those for the same members travel together.
#[derive(Default)]
pub(super) struct Post(BTreeMap<Vec<PublicKey>, Vec<Request>>);

impl Post {
    pub fn add(&mut self, to: &[PublicKey], request: Request) {
        match self.0.get_mut(to) {
            Some(requests) => requests.push(request),
            None => drop(self.0.insert(to.into(), vec![request])),
        }
    }

    /// Writes go to more members than glances do, and go first, so that they come before a digest read
    /// for all of its members alike.
    pub fn send(self, io: &mut Io) {
        let mut post = Vec::from_iter(self.0);
        post.sort_by_key(|(to, _)| Reverse(to.len()));
        for (to, requests) in post {
            for run in in_runs(requests, MAX_TOGETHER, TOGETHER_BYTES, Request::bytes) {
                io.broadcast(to.iter().copied(), Message::Requests(run));
            }
        }
    }
}
