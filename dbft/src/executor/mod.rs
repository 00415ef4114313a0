//! Runs a group's committed blocks against its state.
//!
//! \[S20\] All that it reads is the block and the state: never the Config, and never a clock. What a
//! request is allowed was checked by those who voted for it.
//!
//! - `layout`: where an item's things are in the tree, and its `Meta`.
//! - `calls`: at most once.
//! - `bills`: quotas.
//! - `clock`: items' witnessed time.

mod bills;
mod calls;
mod clock;
pub(crate) mod layout;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use rota_core::{Digest, Disk, Group, PublicKey, Refusal, Signed, codec};
use rota_hotstuff::Height;

use self::bills::{Bills, Caller, OverQuota};
use self::calls::CallId;
use self::layout::Meta;
use crate::checkpoint::Checkpoint;
use crate::item::Context;
use crate::request::{Action, Bundle, Command, MAX_REPLY_BYTES, Outcome, Reply, Request};
use crate::state::{Forest, State, View};
use crate::{Geometry, Item, Rejection, Service, Services};

/// Of one block's replies to one client. It gets the lesser once all together have had the last.
const MAX_CLIENT_REPLY_BYTES: usize = 4 << 20;
const MIN_CLIENT_REPLY_BYTES: usize = 64 << 10;
const MAX_BLOCK_REPLY_BYTES: usize = 16 << 20;

/// What execution needs besides its own state.
#[derive(Clone, Copy)]
pub(crate) struct Workshop<'a> {
    pub services: &'a Services,
    pub geometry: Geometry,
    pub forest: &'a Forest,
    pub disk: &'a Disk,
}

/// What a block leaves for the replica to do.
#[derive(Default)]
pub(crate) struct Effects {
    /// By the id of the command that held the requests.
    pub replies: Vec<(Digest, Vec<Reply>)>,
    reply_bytes: usize,
    reply_bytes_by_client: BTreeMap<PublicKey, usize>,
    pub changed: Vec<Digest>,
    /// The items whose clocks have started a step, with the time that they show.
    pub ticking: Vec<(Digest, Duration)>,
}

pub(crate) struct Executor {
    group: Group,
    state: State,
    height: Height,
    block: Digest,
    is_sealed: bool,
    totals: Option<Bills>,
    /// Since the last checkpoint.
    blocks: usize,
    bytes: usize,
}

impl Executor {
    pub fn at(checkpoint: Checkpoint, group: Group) -> Self {
        let Checkpoint { height, block, root, is_sealed, .. } = checkpoint;
        Self {
            group,
            state: State::at(root),
            height,
            block,
            is_sealed,
            totals: None,
            blocks: 0,
            bytes: 0,
        }
    }

    pub fn height(&self) -> Height {
        self.height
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
        self.blocks += 1;
        self.bytes += payload.len();
        for encoded in Command::list(payload).unwrap_or_default() {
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
                Err(_) => {}
            }
        }
        effects
    }

    /// Every replica takes its checkpoints after the same blocks.
    pub fn checkpoint_if_due(
        &mut self,
        geometry: Geometry,
        forest: &mut Forest,
        disk: &mut Disk,
    ) -> Option<Checkpoint> {
        // The product writes a burst out soon after it has ended, so that a seal finds little to do.
        let bytes = self.bytes.max(self.state.changed_bytes());
        let is_due = self.is_sealed
            || self.blocks >= geometry.checkpoint_blocks
            || bytes >= geometry.checkpoint_bytes
            || bytes * self.blocks >= 4 * geometry.checkpoint_bytes;
        is_due.then(|| {
            (self.blocks, self.bytes) = (0, 0);
            let (group, root) =
                (self.group.id, self.state.flush(geometry.node_bytes, forest, disk));
            Checkpoint {
                group,
                height: self.height,
                block: self.block,
                root,
                is_sealed: self.is_sealed,
            }
        })
    }

    /// Answers without changing anything. An operation is not a read.
    pub fn read(&self, caller: PublicKey, request: &Request, shop: Workshop) -> Reply {
        let key = request.key();
        let meta = Meta::read(key, self.view(shop));
        let item = self.item(key, meta.context(Some(caller)), shop);
        let outcome = guarded(&request.service, shop, |service| match &request.action {
            Action::Query(query) => service.query(&item, query),
            Action::Sequence => Ok(Vec::new()).inspect(|_| item.stamp(0)),
            Action::Execute { .. } => Err(Rejection::new("an operation has to be ordered")),
        });
        Reply { id: request.id, sequence: meta.sequence, stamp: item.stamped(), outcome }
    }

    /// Past a budget for replies, a request does not run and its client sends it again.
    fn run_bundle(
        &mut self,
        bundle: &Signed<Bundle>,
        shop: Workshop,
        effects: &mut Effects,
    ) -> Vec<Reply> {
        let quota_bytes = bundle.body.credential.body.limits().quota_bytes;
        let caller = Caller { key: bundle.signer, quota_bytes };
        let is_crowded = effects.reply_bytes >= MAX_BLOCK_REPLY_BYTES;
        let budget = if is_crowded { MIN_CLIENT_REPLY_BYTES } else { MAX_CLIENT_REPLY_BYTES };
        let mut spent = effects.reply_bytes_by_client.remove(&caller.key).unwrap_or(0);
        let run = |request: &Request| {
            if spent >= budget {
                return Reply { id: request.id, sequence: 0, stamp: 0, outcome: Outcome::NotYet };
            }
            let reply = self.run(caller, request, shop, effects);
            spent += reply.outcome.bytes();
            effects.reply_bytes += reply.outcome.bytes();
            reply
        };
        let replies = bundle.body.requests.iter().map(run).collect();
        effects.reply_bytes_by_client.insert(caller.key, spent);
        replies
    }

    fn run(
        &mut self,
        caller: Caller,
        request: &Request,
        shop: Workshop,
        effects: &mut Effects,
    ) -> Reply {
        let is_known = shop.services.get(&request.service).is_ok();
        let (Action::Execute { seen, operation }, true) = (&request.action, is_known) else {
            return self.read(caller.key, request, shop);
        };
        let (key, call) = (request.key(), CallId::new(*seen, caller.key, request.id));
        let mut meta = Meta::read(key, self.view(shop));
        let outcome = calls::recall(key, call, &meta, self.view(shop)).unwrap_or_else(|| {
            meta.service.clone_from(&request.service);
            let execute = |service: &dyn Service, item: &mut Item| service.execute(item, operation);
            let outcome = match self.change(key, &mut meta, Some(caller), shop, effects, execute) {
                // It leaves no trace, or refused calls could take room without end.
                refused @ Outcome::Refused(_) => return refused,
                Outcome::NotYet => Outcome::Rejected("the service cannot do that yet".into()),
                outcome => outcome,
            };
            calls::remember(key, call, &outcome, &mut meta, &mut self.state, shop);
            meta.write(key, &mut self.state);
            outcome
        });
        Reply { id: request.id, sequence: meta.sequence, stamp: 0, outcome }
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
        let (was_ticking, caller_key) = (meta.wake.is_some(), caller.map(|caller| caller.key));
        // A wake is used up by being called, unless it fails.
        let context = Context { wake: caller.and(meta.wake), ..meta.context(caller_key) };
        let mut item = self.item(key, context, shop);
        let outcome = guarded(&meta.service, shop, |service| call(service, &mut item));
        let is_done = matches!(outcome, Outcome::Done(_));
        if !is_done {
            item.undo();
        }
        let (writes, wake, makes_room) = item.into_effects();
        if let Err(OverQuota) = self.bill(key, meta, caller, (&writes, makes_room), shop) {
            meta.sequence -= 1;
            return Outcome::Refused(Refusal::OverQuota);
        }
        effects.changed.push(key);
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

/// A service that fails takes no node down. It fails alike on all of them.
fn guarded(
    service: &str,
    shop: Workshop,
    call: impl FnOnce(&dyn Service) -> Result<Vec<u8>, Rejection>,
) -> Outcome {
    let result = shop.services.get(service).and_then(|found| {
        catch_unwind(AssertUnwindSafe(|| call(found))).unwrap_or_else(|_| {
            tracing::error!(
                service,
                "a service panicked; the call is rejected and changes nothing"
            );
            Err(Rejection::new("the service failed on this call, which changed nothing"))
        })
    });
    match result {
        Ok(reply) if reply.len() > MAX_REPLY_BYTES => Outcome::Rejected(
            "the reply would be larger than the limit of 6 MiB; ask for less".into(),
        ),
        Ok(reply) => Outcome::Done(reply.into()),
        Err(Rejection(Some(message))) => Outcome::Rejected(message),
        Err(Rejection(None)) => Outcome::NotYet,
    }
}

#[cfg(test)]
mod tests;
