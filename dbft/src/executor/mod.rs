//! Runs a group's committed blocks against its state.
//!
//! \[S20\] All that it reads is the block and the state: never the Config, and never a clock. What a
//! request is allowed was checked by those who voted for it.
//!
//! - `meta`: what the framework keeps about an item.
//! - `guard`: one call of a service, whatever that does.
//! - `calls`: at most once.
//! - `bills`, `budget`: how much a client may store, and how much of a block it gets.
//! - `clock`: items' witnessed time.
//! - `effects`: what a block leaves to do.
//! - `schedule`: when checkpoints are taken, and how they are written.
//! - `snapshot`, `restore`: a backup's request for a checkpoint, and putting an item back from a backup.

mod bills;
mod budget;
mod calls;
mod clock;
mod effects;
mod guard;
mod meta;
mod restore;
mod schedule;
mod snapshot;

use std::cell::RefCell;

use rota_core::{ClusterVersion, Digest, Disk, Group, PublicKey, Refusal, Signed, codec};
use rota_hotstuff::Height;

use self::bills::{Bills, Caller, OverQuota};
use self::budget::Purse;
use self::calls::CallId;
pub(crate) use self::effects::Effects;
pub(crate) use self::meta::Meta;
pub(crate) use self::restore::{Administration, RestoreStep};
use self::schedule::Schedule;
pub(crate) use self::schedule::Yard;

use crate::checkpoint::Checkpoint;
use crate::item::Context;
use crate::request::{
    ADMINISTRATION, Action, Bundle, Command, ItemName, Outcome, Reply, Request, by_item,
};
use crate::state::{Forest, State, View, layout};
use crate::{Geometry, Item, Rejection, Service, Services};

/// What execution needs besides its own state.
#[derive(Clone, Copy)]
pub(crate) struct Workshop<'a> {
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
            schedule: Schedule::default(),
            last_read: RefCell::default(),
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

    pub fn view<'a>(&'a self, shop: Workshop<'a>) -> View<'a> {
        self.state.view(shop.forest, shop.disk)
    }

    /// Runs the block after the last.
    pub fn execute(&mut self, block: Digest, payload: &[u8], shop: Workshop) -> Effects {
        let mut effects = Effects::default();
        (self.height, self.block) = (self.height.next(), block);
        self.schedule.payload_bytes += payload.len();
        self.last_read.take();
        // [S35] Honest replicas have decoded all of it, or it would not have committed.
        let report = || shop.disk.report_undecodable("a block that a group has committed");
        let commands = if payload.is_empty() { Some(Vec::new()) } else { Command::list(payload) };
        let mut next_version = self.version;
        for encoded in commands.ok_or_else(report).unwrap_or_default() {
            match codec::unpack(&encoded) {
                _ if self.is_sealed => break,
                Ok(Command::Bundle(bundle)) => {
                    let replies = self.run_bundle(&bundle, shop, &mut effects);
                    effects.replies.push((Command::id(&encoded), replies));
                }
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
        // [S34] The rules change between two blocks, at a checkpoint, so no tree is written by two sets of them.
        if next_version > self.version {
            (self.version, self.schedule.is_asked_for) = (next_version, true);
        }
        effects
    }

    /// Answers without changing anything, and says what that cost. An operation is not a read.
    pub fn read(&self, caller: PublicKey, request: &Request, shop: Workshop) -> (Reply, usize) {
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
        shop: Workshop,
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
        let cost = item.cost() + outcome.bytes();
        // A restore brings old answers back, which must not have their old stamps.
        let stamp = item.stamped() ^ u64::from(meta.restores) << 48;
        (Reply { id: request.id, sequence: meta.sequence, stamp, outcome }, cost)
    }

    fn run_bundle(
        &mut self,
        bundle: &Signed<Bundle>,
        shop: Workshop,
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

    /// `None` if the caller's budget is spent, or the reply has to wait for the block's end.
    fn run(
        &mut self,
        caller: Caller,
        request: &Request,
        opened: &mut Opened,
        shop: Workshop,
        effects: &mut Effects,
    ) -> Option<Reply> {
        let may_repeat = effects.budget.has_left(caller.key, Purse::ReadsAndRepeats);
        if let Some(readable) = request.action.snapshot() {
            return self.take_snapshot(request, readable, shop, effects);
        }
        let is_known = shop.services.get(&request.name.service).is_ok();
        let (Action::Execute { seen, operation }, true) = (&request.action, is_known) else {
            let (reply, cost) =
                may_repeat.then(|| self.answer(caller.key, request, opened, shop))?;
            effects.budget.spend(caller.key, Purse::ReadsAndRepeats, cost);
            return Some(reply);
        };
        let (key, meta) = (opened.key, &mut opened.meta);
        let call = CallId::new(*seen, caller.key, request.id);
        let (outcome, purse) = match calls::recall(key, call, meta, self.view(shop)) {
            Some(past) => {
                (may_repeat.then(|| past.outcome(key, self.view(shop)))?, Purse::ReadsAndRepeats)
            }
            None if !effects.budget.has_left(caller.key, Purse::NewOperations) => return None,
            None => {
                let before = meta.sequence;
                let outcome = if request.name.service == ADMINISTRATION {
                    self.restore(key, meta, caller, operation, shop, effects)
                } else if meta.is_half_restored() {
                    Outcome::Restoring
                } else {
                    request.name.service.as_str().clone_into(&mut meta.service);
                    let execute =
                        |service: &dyn Service, item: &mut Item| service.execute(item, operation);
                    match self.change(key, meta, Some(caller), shop, effects, execute) {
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
                (outcome, Purse::NewOperations)
            }
        };
        effects.budget.spend(caller.key, purse, outcome.bytes());
        Some(Reply { id: request.id, sequence: meta.sequence, stamp: 0, outcome })
    }

    /// Keeps what `call` did only if it succeeds.
    fn change(
        &mut self,
        key: Digest,
        meta: &mut Meta,
        caller: Option<Caller>,
        shop: Workshop,
        effects: &mut Effects,
        call: impl FnOnce(&dyn Service, &mut Item) -> Result<Vec<u8>, Rejection>,
    ) -> Outcome {
        meta.sequence += 1;
        effects.changed.insert(key);
        let (was_ticking, caller_key) = (meta.wake.is_some(), caller.map(|caller| caller.key));
        // A wake is used up by being called, unless it fails.
        let context = Context { wake: caller.and(meta.wake), ..meta.context(caller_key) };
        let mut item = self.item(key, context, shop);
        let outcome = self.guarded(&meta.service, meta, &mut item, shop, call);
        if let Some(caller) = caller_key {
            effects.budget.spend(caller, Purse::NewOperations, item.cost());
        }
        let is_done = matches!(outcome, Outcome::Done(_));
        if !is_done {
            item.undo();
        }
        let (writes, wake, makes_room) = item.into_effects();
        if let Err(OverQuota) = self.bill(key, meta, caller, (&writes, makes_room), shop) {
            return Outcome::Refused(Refusal::OverQuota);
        }

        writes.into_iter().for_each(|(key, value)| self.state.write(key, value));
        if is_done {
            meta.wake = wake;
        }
        if meta.wake.is_some() != was_ticking {
            self.restart_clock(key, meta, effects);
        }
        outcome
    }

    fn item<'a>(&'a self, key: Digest, context: Context, shop: Workshop<'a>) -> Item<'a> {
        Item::new(self.view(shop), layout::data_prefix(key), context)
    }
}

#[cfg(test)]
mod tests;
#[cfg(test)]
mod version_tests;
