//! Runs a group's committed blocks against its state.
//!
//! \[S20\] All that it reads is the block and the state: never the Config, and never a clock. What a
//! request is allowed was checked by those who voted for it.
//!
//! - `meta`: what the framework keeps about an item.
//! - `guard`: one call of a service, whatever that does.
//! - `change`: keeping what such a call has done.
//! - `calls`: at most once.
//! - `bills`, `budget`: how much a client may store, and how much of a block it gets.
//! - `clock`: items' witnessed time. `ticks` is that of version 1.
//! - `chores`: long work, in slices.
//! - `effects`: what a block leaves to do.
//! - `schedule`: when checkpoints are taken, and how they are written.
//! - `snapshot`, `restore`: a backup's request for a checkpoint, and putting an item back from a backup.

mod bills;
mod budget;
mod calls;
mod change;
mod chores;
mod clock;
mod effects;
mod guard;
mod meta;
mod restore;
mod schedule;
mod snapshot;
mod ticks;

use std::cell::RefCell;
use std::collections::BTreeSet;

use rota_core::{ClusterVersion, Digest, Disk, Group, PublicKey, Signed, codec};
use rota_hotstuff::Height;

use self::bills::{Bills, Caller};
use self::budget::BudgetClass;
use self::calls::CallId;
pub use self::chores::Chore;
pub(crate) use self::clock::Clock;
pub use self::clock::Round;
pub(crate) use self::effects::Effects;
pub(crate) use self::meta::Meta;
pub(crate) use self::restore::{Administration, RestoreStep};
pub(crate) use self::schedule::CheckpointContext;
use self::schedule::Schedule;

use crate::checkpoint::Checkpoint;
use crate::item::Context;
use crate::request::{
    ADMINISTRATION, Action, Bundle, Command, ItemName, Outcome, Reply, Request, by_item,
};
use crate::state::{Forest, State, View, layout};
use crate::{Geometry, Item, Rejection, Service, Services};

/// What execution needs besides its own state.
#[derive(Clone, Copy)]
pub(crate) struct ExecContext<'a> {
    pub services: &'a Services,
    pub geometry: Geometry,
    pub forest: &'a Forest,
    pub disk: &'a Disk,
}

/// An item that a run of requests goes to.
struct Opened {
    name: ItemName,
    key: Digest,
    meta: Meta,
}

impl Opened {
    fn new(name: &ItemName, view: View) -> Self {
        let key = name.key();
        Self { name: name.clone(), key, meta: Meta::read(key, view) }
    }
}

pub(crate) struct Executor {
    group: Group,
    state: State,
    height: Height,
    block: Digest,
    is_sealed: bool,
    /// Decides every digest and reply. It follows from the log alone, never from the Config.
    version: ClusterVersion,
    totals: Option<Bills>,
    schedule: Schedule,
    /// Since the last block. Most reads in a row are of one item.
    last_read: RefCell<Option<Opened>>,
    /// The items with a query that waits for their lagging clocks.
    awaited_clocks: RefCell<BTreeSet<Digest>>,
}

impl Executor {
    pub fn at(checkpoint: Checkpoint, group: Group) -> Self {
        let Checkpoint { height, block, root, is_sealed, version, .. } = checkpoint;
        Self {
            group,
            state: State::at(root),
            height,
            block,
            is_sealed,
            version,
            totals: None,
            schedule: Schedule::after(height),
            last_read: RefCell::default(),
            awaited_clocks: RefCell::default(),
        }
    }

    pub fn group(&self) -> &Group {
        &self.group
    }

    pub fn height(&self) -> Height {
        self.height
    }

    pub fn version(&self) -> ClusterVersion {
        self.version
    }

    /// \[S23\] From then on it executes and reads nothing.
    pub fn is_sealed(&self) -> bool {
        self.is_sealed
    }

    pub fn view<'a>(&'a self, shop: ExecContext<'a>) -> View<'a> {
        self.state.view(shop.forest, shop.disk)
    }

    /// How many entries and deletions its scans have come to.
    #[cfg(any(test, feature = "workbench"))]
    pub fn walked(&self) -> usize {
        self.state.walked.get()
    }

    /// Runs the block after the last.
    pub fn execute(&mut self, block: Digest, payload: &[u8], shop: ExecContext) -> Effects {
        let mut effects = Effects::default();
        (self.height, self.block) = (self.height.next(), block);
        self.schedule.payload_bytes += payload.len();
        self.last_read.take();
        // [S35] Honest replicas have decoded all of it, or it would not have committed.
        let report = || shop.disk.report_undecodable("a block that a group has committed");
        let commands = if payload.is_empty() { Some(Vec::new()) } else { Command::list(payload) };
        let (mut next_version, is_first_version) =
            (self.version, self.version == ClusterVersion::V1);
        for encoded in commands.ok_or_else(report).unwrap_or_default() {
            match codec::unpack(&encoded) {
                _ if self.is_sealed => break,
                Ok(Command::Bundle(bundle)) => {
                    let replies = self.run_bundle(&bundle, shop, &mut effects);
                    effects.replies.push((Command::id(&encoded), replies));
                }
                // A group that has yet to execute its raise can be sent what belongs to the next version.
                Ok(Command::Readings(_) | Command::Chore(_) | Command::Idle(_))
                    if is_first_version => {}
                Ok(Command::Readings(signed)) => {
                    for reading in signed.body.readings {
                        self.witness_reading(signed.signer, reading, shop, &mut effects);
                    }
                }
                Ok(Command::Idle(idle)) => self.witness_idleness(idle.signer, idle.body.checkpoint),
                Ok(Command::Chore(chore)) => self.do_chore(chore, shop, &mut effects),
                Ok(Command::Ticks(_)) if !is_first_version => {}
                Ok(Command::Ticks(ticks)) => {
                    for (item, time) in ticks.body.items {
                        self.witness_tick(ticks.signer, item, time, shop, &mut effects);
                    }
                }
                Ok(Command::Seal) => self.is_sealed = true,
                Ok(Command::Raise(version)) => next_version = next_version.max(version),
                Err(_) => report(),
            }
        }
        self.schedule.cost += effects.budget.total();
        // [S34] The rules change between two blocks, at a checkpoint, so no tree is written by two sets of them.
        if next_version > self.version {
            (self.version, self.schedule.is_asked_for) = (next_version, true);
        }
        effects
    }

    /// Answers without changing anything, and says what that cost. An operation is not a read.
    pub fn read(&self, caller: PublicKey, request: &Request, shop: ExecContext) -> (Reply, usize) {
        let mut last = self.last_read.borrow_mut();
        last.take_if(|last| last.name != request.name);
        let opened = last.get_or_insert_with(|| Opened::new(&request.name, self.view(shop)));
        self.answer(caller, request, opened, shop)
    }

    fn answer(
        &self,
        caller: PublicKey,
        request: &Request,
        &Opened { key, ref meta, .. }: &Opened,
        shop: ExecContext,
    ) -> (Reply, usize) {
        let mut item = self.item(key, meta.context(Some(caller)), shop);
        let answer = |service: &dyn Service, item: &mut Item| match &request.action {
            Action::Query(query) => service.query(item, query),
            Action::Sequence => Ok(Vec::new()).inspect(|_| item.stamp(0)),
            Action::Execute { .. } | Action::Snapshot | Action::SnapshotUpTo { .. } => {
                Err(Rejection::new("an operation has to be ordered"))
            }
        };
        let outcome = match request.action {
            Action::Query(_) if meta.is_half_restored() => Outcome::Restoring,
            _ => self.guarded(&request.name.service, meta, &mut item, shop, answer),
        };
        let is_stale = self.is_stale(key, meta, &item, shop);
        if is_stale {
            self.awaited_clocks.borrow_mut().insert(key);
        }
        let outcome = if is_stale { Outcome::NotYet } else { outcome };
        let cost = item.cost() + outcome.bytes();
        // A restore brings old answers back, which must not have their old stamps.
        let stamp = item.stamped() ^ u64::from(meta.restores) << 48;
        (Reply { id: request.id, sequence: meta.sequence, stamp, outcome }, cost)
    }

    /// The chores that would let the waiting queries run.
    pub fn take_awaited_clocks(&self, shop: ExecContext) -> Vec<Chore> {
        let rouse = |item| {
            let clock = self.clock(item, shop).filter(|clock| !clock.is_roused())?;
            Some(Chore::Rouse { item, round: clock.round })
        };
        self.awaited_clocks.take().into_iter().filter_map(rouse).collect()
    }

    fn run_bundle(
        &mut self,
        bundle: &Signed<Bundle>,
        shop: ExecContext,
        effects: &mut Effects,
    ) -> Vec<Reply> {
        let quota_bytes = bundle.body.credential.body.limits().quota_bytes;
        let caller = Caller { key: bundle.signer, quota_bytes };
        let mut replies = Vec::with_capacity(bundle.body.requests.len());
        for requests in by_item(&bundle.body.requests) {
            let mut opened = Opened::new(&requests[0].name, self.view(shop));
            let before = opened.meta.sequence;
            replies.extend(requests.iter().map(|request| {
                let later =
                    Reply { id: request.id, sequence: 0, stamp: 0, outcome: Outcome::NotYet };
                self.run(caller, request, &mut opened, shop, effects).unwrap_or(later)
            }));
            if opened.meta.sequence > before {
                opened.meta.write(opened.key, &mut self.state);
            }
        }
        replies
    }

    /// `None` if the caller's budget is spent, the operation has to wait, or the reply comes at the block's end.
    fn run(
        &mut self,
        caller: Caller,
        request: &Request,
        opened: &mut Opened,
        shop: ExecContext,
        effects: &mut Effects,
    ) -> Option<Reply> {
        let may_repeat = effects.budget.has_left(caller.key, BudgetClass::ReadsAndRepeats);
        if let Some(readable) = request.action.snapshot() {
            return self.take_snapshot(request, readable, shop, effects);
        }
        let is_known = shop.services.get(&request.name.service).is_ok();
        let (Action::Execute { seen, operation }, true) = (&request.action, is_known) else {
            let (reply, cost) =
                may_repeat.then(|| self.answer(caller.key, request, opened, shop))?;
            effects.budget.spend(caller.key, BudgetClass::ReadsAndRepeats, cost);
            return Some(reply);
        };
        let (key, meta) = (opened.key, &mut opened.meta);
        let call = CallId::new(*seen, caller.key, request.id);
        let (outcome, class) = match calls::recall(key, call, meta, self.view(shop)) {
            Some(past) => (
                may_repeat.then(|| past.outcome(key, self.view(shop)))?,
                BudgetClass::ReadsAndRepeats,
            ),
            None if !effects.budget.has_left(caller.key, BudgetClass::NewOperations) => {
                return None;
            }
            None => {
                let before = meta.sequence;
                let outcome = if request.name.service == ADMINISTRATION {
                    self.restore(key, meta, caller, operation, shop, effects)?
                } else if meta.is_half_restored() {
                    Outcome::Restoring
                } else {
                    request.name.service.as_str().clone_into(&mut meta.service);
                    let execute =
                        |service: &dyn Service, item: &mut Item| service.execute(item, operation);
                    match self.change(key, meta, Some(caller), shop, effects, execute)? {
                        Outcome::NotYet => {
                            Outcome::Rejected("the service cannot do that yet".into())
                        }
                        outcome => outcome,
                    }
                };
                // A refusal starts no item, or refused calls could take room without end.
                if before > 0 || meta.sequence > 0 && !matches!(outcome, Outcome::Refused(_)) {
                    // Calls are forgotten by their numbers, so each that is remembered takes one.
                    meta.sequence = meta.sequence.max(before + 1);
                    calls::remember(key, call, &outcome, meta, &mut self.state, shop);
                } else {
                    *meta = Meta::default();
                }
                (outcome, BudgetClass::NewOperations)
            }
        };
        effects.budget.spend(caller.key, class, outcome.bytes());
        Some(Reply { id: request.id, sequence: meta.sequence, stamp: 0, outcome })
    }

    fn item<'a>(&'a self, key: Digest, context: Context, shop: ExecContext<'a>) -> Item<'a> {
        Item::new(self.view(shop), layout::data_prefix(key), context, (self.version, shop.geometry))
    }
}

#[cfg(test)]
mod clock_tests;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod version_tests;
