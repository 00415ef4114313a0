//! This node's place in one live group: when it may answer, and what it still has to reconcile.

use std::collections::BTreeSet;
use std::time::Duration;

use rota_core::{
    Config, Digest, Env, Group, GroupId, Handover, LinkId, MemberId, PublicKey, Recipient, Shares,
    Span, Stamp, Time,
};

use super::index;
use super::pass::Pass;
use super::shelf::Shelf;
use crate::message::{Message, Reply};
use crate::{Io, Item};

const MAX_WAITING_READS: usize = 8192;
/// Replies may be large, so those that have waited are let out a few at a time.
const RELEASED_AT_ONCE: usize = 16;
/// Anti-entropy runs once an epoch, within these bounds. It rests longer after a pass that found much
/// to ask about, as one under load does, and so takes a small part of the time.
const REST_PER_QUESTION: Duration = Duration::from_millis(50);
const MIN_REST: Duration = Duration::from_secs(2);
const MAX_REST: Duration = Duration::from_mins(5);
/// A pass gives way to clients for this part of `tombstone_grace` at most. Two passes and a rest then
/// end well before a write is old enough to be doubted.
const LEEWAY_PART: u32 = 16;
/// The quickest quorum is one that has nothing to give, and an eventual write may be on one member only.
const LINGER: Duration = Duration::from_secs(2);

enum Phase {
    /// One pass for each predecessor.
    Handover(Vec<Pass>),
    /// The group has settled, and this is anti-entropy against it.
    Repairing {
        pass: Box<Pass>,
        /// Until when it may give way to clients.
        leeway: Time,
        /// Set once a quorum has been heard.
        ends: Option<Time>,
    },
    /// The pass covers nothing, and is there for keys that cannot wait.
    Resting { until: Time, pass: Box<Pass> },
}

impl Phase {
    fn resting(until: Time, me: MemberId, group: &Group) -> Self {
        Self::Resting { until, pass: Box::new(Pass::over(Vec::new(), me, group, group.clone())) }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Detail {
    Item,
    Head,
    Edition,
    Columns,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Read {
    pub caller: PublicKey,
    pub link: LinkId,
    pub id: u64,
    pub key: Digest,
    pub detail: Detail,
}

pub(super) struct Holding {
    me: MemberId,
    group: Group,
    phase: Phase,
    is_complete: bool,
    /// For keys that have yet to be reconciled.
    waiting: BTreeSet<Read>,
    room: Shares<PublicKey, MAX_WAITING_READS>,
}

impl Holding {
    pub fn new(me: MemberId, group: Group, handover: Option<&Handover>) -> Self {
        let pass = |source: &Group| Pass::new(me, &group, source.clone());
        let phase = match handover {
            Some(handover) => Phase::Handover(handover.predecessors.iter().map(pass).collect()),
            None => Phase::resting(Time::ZERO, me, &group),
        };
        Self {
            me,
            group,
            phase,
            is_complete: false,
            waiting: BTreeSet::new(),
            room: Shares::default(),
        }
    }

    pub fn group(&self) -> &Group {
        &self.group
    }

    /// If the group settled without this node, the group itself now fills it.
    pub fn settle(&mut self) {
        if !self.is_settled() {
            self.phase = Phase::resting(Time::ZERO, self.me, &self.group);
        }
    }

    pub fn is_settled(&self) -> bool {
        !matches!(self.phase, Phase::Handover(_))
    }

    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    /// \[S19\] Members that stay reconcile too: one may be the replica that missed a write.
    pub fn is_reportable(&self) -> bool {
        self.is_complete && !self.is_settled()
    }

    pub fn pass_from(&mut self, source: GroupId) -> Option<&mut Pass> {
        self.passes().iter_mut().find(|pass| pass.source().id == source)
    }

    fn passes(&mut self) -> &mut [Pass] {
        match &mut self.phase {
            Phase::Handover(passes) => passes,
            Phase::Repairing { pass, .. } | Phase::Resting { pass, .. } => {
                std::slice::from_mut(pass)
            }
        }
    }

    /// \[S18\] A newcomer answers for a key only after reconciling it with a quorum of its
    /// predecessor, or once its group has settled. A member that stays keeps answering, except when
    /// f falls: then more of those that stay may lack a write than the new quorum allows for.
    fn pass_that_blocks(&mut self, key: Digest) -> Option<&mut Pass> {
        let Phase::Handover(passes) = &mut self.phase else { return None };
        let pass = passes.iter_mut().find(|pass| pass.source().arc.contains(key))?;
        (!stays(self.me, &self.group, pass.source()) && !pass.has_reconciled(key)).then_some(pass)
    }

    /// \[S18\] The start of `span` that lies in the arc, if it may answer for every key there is.
    pub fn listable(&self, span: Span) -> Option<Span> {
        let is_open = |pass: &Pass| stays(self.me, &self.group, pass.source()) || pass.is_done();
        let is_blocked =
            matches!(&self.phase, Phase::Handover(passes) if !passes.iter().all(is_open));
        self.group.arc.clip(span).filter(|_| !is_blocked)
    }

    /// If not, the key jumps the queue.
    pub fn may_answer(&mut self, key: Digest, env: &mut Env) -> bool {
        // A chunk has only one version, so whoever has it may hand it out.
        let blocking = self.pass_that_blocks(key).filter(|_| !index::has_chunk(key, &env.disk));
        blocking.map(|pass| pass.hurry(key, env)).is_none()
    }

    /// `None` if it has to wait, or is not for this group.
    pub fn read(&mut self, read: Read, shelf: &mut Shelf, env: &mut Env) -> Option<Reply> {
        let Read { caller, key, detail, .. } = read;
        if !self.group.arc.contains(key) {
            return None;
        }

        if !self.may_answer(key, env) {
            if !self.waiting.contains(&read) && self.room.take(caller, 1) {
                self.waiting.insert(read);
            }
            return None;
        }
        let disk = &env.disk;
        let found = match detail {
            Detail::Item => index::item(key, disk).map(|item| match item {
                Item::Row(row) => Reply::Row(row, self.horizon(key, shelf)),
                item => Reply::Item(item),
            }),
            Detail::Head => index::head(key, disk).map(Reply::Head),
            Detail::Edition => shelf.edition(key, disk).map(Reply::Edition),
            Detail::Columns => shelf.row(key, disk).map(|row| Reply::Columns(row.columns())),
        };
        Some(found.unwrap_or_else(|| Reply::Absent(self.horizon(key, shelf))))
    }

    /// \[S25\] A newcomer that has found a value dead denies it from then on.
    fn horizon(&self, key: Digest, shelf: &Shelf) -> Stamp {
        let stored = shelf.horizons.of(Span::at(key));
        let Phase::Handover(passes) = &self.phase else { return stored };
        let own =
            passes.iter().find(|pass| pass.source().arc.contains(key) && pass.has_reconciled(key));
        own.map_or(stored, |pass| pass.horizon().max(stored))
    }

    /// Has the members say what is live under this key.
    pub fn hurry(&mut self, key: Digest, env: &mut Env) {
        if let Some(pass) = self.passes().iter_mut().find(|pass| pass.source().arc.contains(key)) {
            pass.hurry(key, env);
        }
    }

    fn release_reads(&mut self, shelf: &mut Shelf, io: &mut Io) {
        let mut reads = std::mem::take(&mut self.waiting).into_iter();
        let mut answered = 0;
        while answered < RELEASED_AT_ONCE
            && !io.is_congested
            && let Some(read) = reads.next()
        {
            let Read { caller, link, id, .. } = read;
            self.room.give_back(caller, 1);
            if let Some(reply) = self.read(read, shelf, io) {
                io.send(Recipient::Link(link), Message::Replies(vec![(id, reply)]));
                answered += 1;
            }
        }
        if reads.len() > 0 {
            self.waiting.extend(reads);
            let soon = io.now + Duration::from_millis(1);
            io.wake_at(soon);
        }
    }

    /// Until when a pass is slow. A handover, and a pass that has its quorum, run at full speed.
    fn gives_way_until(&self, busy_until: Time) -> Time {
        match self.phase {
            Phase::Repairing { leeway, ends: None, .. } => busy_until.min(leeway),
            _ => Time::ZERO,
        }
    }

    /// Whether it has raised its horizon.
    pub fn advance(
        &mut self,
        busy_until: Time,
        config: &Config,
        shelf: &mut Shelf,
        io: &mut Io,
    ) -> bool {
        if let Phase::Resting { until, .. } = self.phase
            && io.is_due(until)
        {
            let pass = Box::new(Pass::new(self.me, &self.group, self.group.clone()));
            // The first pass, and one after an absence, may have much to fetch.
            let is_routine = self.is_complete && io.now < until + MIN_REST;
            let leeway = if is_routine {
                io.now + config.settings().tombstone_grace / LEEWAY_PART
            } else {
                Time::ZERO
            };
            self.phase = Phase::Repairing { pass, leeway, ends: None };
        }
        self.release_reads(shelf, io);
        let slow_until = self.gives_way_until(busy_until);
        for pass in self.passes() {
            pass.advance(slow_until, config, io);
        }
        let is_resting = matches!(self.phase, Phase::Resting { .. });
        let is_over = is_resting || self.is_reportable();
        if is_over || !self.passes().iter().all(Pass::is_done) {
            return false;
        }
        self.is_complete = true;
        if let Phase::Repairing { pass, ends, .. } = &mut self.phase
            && !pass.has_heard_all()
            && let ends = *ends.get_or_insert_with(|| {
                // The rest now go at full speed.
                io.wake_at(Time::ZERO);
                io.now + LINGER
            })
            && !io.is_due(ends)
        {
            return false;
        }
        let horizon = self.passes().iter().map(Pass::horizon).max().unwrap_or_default();
        shelf.horizons.raise(self.group.arc.spans(), horizon, &mut io.disk);
        if self.is_settled() {
            let questions = self.passes().iter().map(Pass::questions).sum();
            let earned = REST_PER_QUESTION.saturating_mul(questions);
            let period = config.settings().epoch.min(config.settings().tombstone_grace / 8);
            let until = io.now + period.max(earned).clamp(MIN_REST, MAX_REST);
            io.wake_at(until);
            self.phase = Phase::resting(until, self.me, &self.group);
        }
        true
    }
}

fn stays(me: MemberId, group: &Group, predecessor: &Group) -> bool {
    predecessor.members.contains(&me) && group.quorums() >= predecessor.quorums()
}
