//! Replacing a leader that is slow, and yet never so slow that its view times out.
//!
//! The view timeout has to outlast any hiccup, so a leader that commits just inside it would cut the
//! group's throughput a hundredfold. Aardvark and Prime answer that by having followers time the
//! leader, and so does this module. Only liveness depends on it.
//!
//! 1. A follower takes the oldest quantum of clients' commands as a *sample*, times it until all of it has
//!    committed, and takes the next.
//! 2. A sample's *allowance* is four of the follower's own `dry_runs`, and a little more. Then the
//!    follower forwards what is left of it, since a faulty client may have passed the leader over,
//!    and allows as long again.
//! 3. Time beyond both is the leader's *debt*, which quick samples pay off. So a hiccup is forgiven,
//!    and a leader that is slow for most of the time is not.
//! 4. A follower complains of a large debt in its answers to dry runs. It times out once f others
//!    complain too: alone it would only stop voting, and leave the group without a spare.
//! 5. A follower that complains also has the other followers *feed* it their certified blocks. The leader
//!    may be slow to it alone, and by withholding its own replies make every client wait for it.
//!
//! If f+1 leaders in a row are slow, one of them was honest, so the allowance doubles.

mod dry_runs;

use std::collections::BTreeSet;
use std::time::Duration;

use rota_core::{ClusterId, Group, PublicKey, Quorums, Time};
use rota_hotstuff::View;

use self::dry_runs::DryRuns;
use super::GroupIo;
use super::pool::{Pool, Sample};
use crate::message::GroupMessage;

/// The part of an allowance that is for scheduling. Quicker samples cause no dry run.
const SLACK: Duration = Duration::from_millis(15);
/// A command waits for the block in flight, its own block, the next one, and word of the commit.
const ROUNDS: u32 = 4;
const DEBT_TO_COMPLAIN: Duration = Duration::from_secs(3);
/// Above `DEBT_TO_COMPLAIN`, so that a few quick samples do not withdraw a complaint.
const MAX_DEBT: Duration = Duration::from_secs(4);
/// One long stall is for the view timer to judge.
const MAX_DEBT_PER_SAMPLE: Duration = Duration::from_secs(1);
/// Slow leaders count as being in a row while each is replaced within this time of the last.
const IN_A_ROW: Duration = Duration::from_mins(10);
const MAX_DOUBLINGS: usize = 6;
/// How long a follower wants feeding after a complaint. Feeding pays the debt off, so the leader can then
/// hold it up again for the few seconds that a complaint takes.
const HUNGRY_FOR: Duration = Duration::from_mins(1);
/// How long one request for feeding lasts. It is repeated four times as often while commands wait.
pub(super) const FED_FOR: Duration = Duration::from_secs(2);

struct Timing {
    sample: Sample,
    since: Time,
    is_forwarded: bool,
}

/// What one follower knows of its leader's pace.
#[derive(Default)]
pub(super) struct Pace {
    /// The view whose leader is being timed.
    view: View,
    timing: Option<Timing>,
    debt: Duration,
    dry_runs: DryRuns,
    /// The others that have complained of `view` in the latest dry run.
    complainers: BTreeSet<PublicKey>,
    /// How many leaders in a row have ended with a complaint, and when the last did.
    slow_leaders: usize,
    last_slow_leader: Time,
    hungry_until: Time,
    next_request_for_feeding: Time,
}

impl Pace {
    /// Gives a new leader a clean record.
    pub fn enter(&mut self, view: View, now: Time) {
        if view == self.view {
            return;
        }
        if self.complaint().is_some() {
            self.slow_leaders = self.slow_leaders_at(now) + 1;
            self.last_slow_leader = now;
        }
        (self.view, self.timing, self.debt) = (view, None, Duration::ZERO);
        self.hungry_until = Time::ZERO;
        self.complainers.clear();
    }

    fn slow_leaders_at(&self, now: Time) -> usize {
        if now < self.last_slow_leader + IN_A_ROW { self.slow_leaders } else { 0 }
    }

    /// The view whose leader this replica finds slow.
    pub fn complaint(&self) -> Option<View> {
        (self.debt >= DEBT_TO_COMPLAIN).then_some(self.view)
    }

    /// Whether f+1 members, this one among them, find the leader slow.
    pub fn is_agreed_slow(&self, quorums: Quorums) -> bool {
        self.complaint().is_some() && self.complainers.len() + 1 >= quorums.witnesses()
    }

    pub fn handle_answer(
        &mut self,
        from: PublicKey,
        (number, complaint): (u64, Option<View>),
        quorums: Quorums,
        now: Time,
    ) {
        let is_latest = self.dry_runs.hear(from, number, quorums.quorum() - 1, now);
        if is_latest && complaint == Some(self.view) {
            self.complainers.insert(from);
        }
    }

    fn allowance(&self, sample: &Sample, quorums: Quorums, now: Time) -> Option<Duration> {
        let doublings = (self.slow_leaders_at(now) / quorums.witnesses()).min(MAX_DOUBLINGS);
        Some((SLACK + self.dry_runs.round()? * ROUNDS + sample.time_for_bytes) * (1 << doublings))
    }

    /// One turn of a follower's timing of `leader`.
    pub fn advance(
        &mut self,
        pool: &mut Pool,
        leader: PublicKey,
        group: &Group,
        me: PublicKey,
        cluster: ClusterId,
        io: &mut GroupIo,
    ) {
        let (quorums, others) = (group.quorums(), || group.keys().filter(move |&key| key != me));
        if let Some(done) = self.timing.take_if(|timing| !pool.holds_any_of(&timing.sample)) {
            let taken = (io.now - done.since).saturating_sub(io.own_work.excuse(done.since));
            let excess = (self.allowance(&done.sample, quorums, io.now))
                .and_then(|allowance| taken.checked_sub(2 * allowance));
            self.debt = match excess {
                Some(excess) => MAX_DEBT.min(self.debt + excess.min(MAX_DEBT_PER_SAMPLE)),
                None => self.debt.saturating_sub(taken / 2),
            };
            if self.complaint().is_some() {
                self.hungry_until = io.now + HUNGRY_FOR;
            }
        }
        let begin = || Some(Timing { sample: pool.sample()?, since: io.now, is_forwarded: false });
        let Some(mut timing) = self.timing.take().or_else(begin) else { return };
        if io.now < self.hungry_until && io.every(FED_FOR / 4, &mut self.next_request_for_feeding) {
            io.broadcast(others().filter(|&key| key != leader), GroupMessage::FeedMe);
        }
        if io.is_due(self.dry_runs.next().max(timing.since + SLACK)) {
            self.complainers.clear();
            io.broadcast(others(), GroupMessage::DryRun(self.dry_runs.begin(io.now)));
        }
        let since = timing.since + io.own_work.excuse(timing.since);
        if !timing.is_forwarded
            && let Some(allowance) = self.allowance(&timing.sample, quorums, io.now)
            && io.is_due(since + allowance)
        {
            timing.is_forwarded = true;
            pool.forward_sample(&timing.sample, leader, cluster, io);
        }
        self.timing = Some(timing);
    }
}
