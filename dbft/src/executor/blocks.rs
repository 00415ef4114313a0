//! Runs a committed block, command by command, and each of its requests at most once.

use bytes::Bytes;
use rota_core::{ClusterVersion, Digest, Role, Signed, codec};

use super::bills::Payer;
use super::budget::BudgetClass;
use super::calls;
use super::context::ExecContext;
use super::effects::Effects;
use super::machine::{Executor, Opened};
use super::meta::{CallId, Meta};
use super::reads::Answer;
use super::stale::Session;
use crate::request::{
    ADMINISTRATION, Action, Bundle, Command, MAY_BE_STALE, Outcome, Reply, Request, by_item,
};
use crate::service::{Service, State};

impl Executor {
    /// Runs the next committed block. The voters have checked each command's signature and its sender's role.
    pub fn execute(&mut self, block: Digest, payload: &Bytes, context: ExecContext) -> Effects {
        codec::sharing(payload, || self.run_block(block, payload, context))
    }

    fn run_block(&mut self, block: Digest, payload: &[u8], context: ExecContext) -> Effects {
        let mut effects = Effects::default();
        (self.height, self.block) = (self.height.next(), block);
        self.schedule.payload_bytes += payload.len();
        self.last_read.take();
        // [S35] Honest replicas have decoded all of it, or it would not have committed.
        let report = || context.disk.report_undecodable("a block that a group has committed");
        let commands =
            if payload.is_empty() { Some(Vec::new()) } else { context.command_ids.list(payload) };
        let (mut next_version, is_first_version) =
            (self.version, self.version == ClusterVersion::V1);
        for (id, encoded) in commands.ok_or_else(report).unwrap_or_default() {
            match codec::unpack(encoded) {
                _ if self.is_sealed => break,
                Ok(Command::Bundle(bundle)) => {
                    let replies = self.run_bundle(&bundle, context, &mut effects);
                    effects.replies.push((id, replies));
                    if !is_first_version && bundle.body.asks_for_tentative_replies() {
                        effects.asking.insert(id);
                    }
                }
                // A group that has yet to execute its raise can be sent what belongs to the next version.
                Ok(Command::Readings(_) | Command::Chore(_) | Command::Idle(_))
                    if is_first_version => {}
                Ok(Command::Readings(signed)) => {
                    for reading in signed.body.readings {
                        self.witness_reading(signed.signer, reading, context, &mut effects);
                    }
                }
                Ok(Command::Idle(idle)) => self.witness_idleness(idle.signer, idle.body.checkpoint),
                Ok(Command::Chore(chore)) => self.do_chore(chore, context, &mut effects),
                Ok(Command::Ticks(_)) if !is_first_version => {}
                Ok(Command::Ticks(ticks)) => {
                    for (item, time) in ticks.body.items {
                        self.witness_tick(ticks.signer, item, time, context, &mut effects);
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

    /// Runs a bundle's requests in order. An item's `Meta` is read and written once for each run of requests to it.
    fn run_bundle(
        &mut self,
        bundle: &Signed<Bundle>,
        context: ExecContext,
        effects: &mut Effects,
    ) -> Vec<Reply> {
        let quota_bytes = bundle.body.credential.body.limits().quota_bytes;
        let credential = bundle.body.credential.body.grant.credential();
        let is_admin = credential.is_some_and(|credential| credential.role == Role::Admin);
        let caller = Payer { key: bundle.signer, quota_bytes, is_admin };
        let mut replies = Vec::with_capacity(bundle.body.requests.len());
        for requests in by_item(&bundle.body.requests) {
            let mut opened = Opened::new(&requests[0].name, self.view(context));
            let before = opened.meta.sequence;
            replies.extend(requests.iter().map(|request| {
                let later =
                    Reply { id: request.id, sequence: 0, stamp: 0, outcome: Outcome::NotYet };
                self.run(caller, request, &mut opened, context, effects).unwrap_or(later)
            }));
            // Only an operation that has taken a number changes the item. So a query starts none.
            assert!(opened.meta.sequence >= before, "an item's sequence number never falls");
            if opened.meta.sequence > before {
                opened.meta.write(opened.key, &mut self.tree);
            }
        }
        replies
    }

    /// Runs one request, or answers it from the item's memory of calls. `None` if the caller's budget is spent, the
    /// operation has to wait, or the reply comes at the block's end.
    fn run(
        &mut self,
        caller: Payer,
        request: &Request,
        opened: &mut Opened,
        context: ExecContext,
        effects: &mut Effects,
    ) -> Option<Reply> {
        let has_read_budget = effects.budget.has_left(caller.key, BudgetClass::ReadsAndRepeats);
        if let Some(readable) = request.action.snapshot() {
            return self.take_snapshot(request, readable, context, effects);
        }
        // An operation for an unknown service is answered like a query, with a rejection that is not remembered.
        // Otherwise any name would start an item.
        let is_known = context.services.get(&request.name.service).is_ok();
        let (Action::Execute { seen, operation }, true) = (&request.action, is_known) else {
            let Answer { reply, cost, .. } =
                has_read_budget.then(|| self.answer(caller.key, request, opened, context))?;
            effects.budget.spend(caller.key, BudgetClass::ReadsAndRepeats, cost);
            return Some(reply);
        };
        let (key, meta) = (opened.key, &mut opened.meta);
        let is_marked = self.version > ClusterVersion::V1 && seen & MAY_BE_STALE != 0;
        let session =
            is_marked.then_some(Session { item: key, caller: caller.key, id: request.id.session });
        let seen = if is_marked { seen & !MAY_BE_STALE } else { *seen };
        let call = CallId::new(seen, caller.key, request.id);
        let recalled = match session {
            Some(session) => session.recall(call, meta, self.view(context), context),
            None => calls::recall(key, call, meta, self.view(context)),
        };
        let (outcome, class) = match recalled {
            Some(past) => (
                has_read_budget.then(|| past.outcome(key, self.view(context)))?,
                BudgetClass::ReadsAndRepeats,
            ),
            None if !effects.budget.has_left(caller.key, BudgetClass::NewOperations) => {
                return None;
            }
            None => {
                let before = meta.sequence;
                let outcome = if request.name.service == ADMINISTRATION {
                    self.restore(key, meta, caller, operation, context, effects)?
                } else if meta.is_half_restored() {
                    Outcome::Restoring
                } else {
                    request.name.service.as_str().clone_into(&mut meta.service);
                    let execute = |service: &dyn Service, state: &mut State| {
                        state.set_origin(request.name.item.clone(), caller.is_admin);
                        service.execute(state, operation)
                    };
                    match self.change(key, meta, Some(caller), context, effects, execute)? {
                        // Only `State::defer` has an operation sent again. This one has taken its number, and a
                        // remembered `NotYet` would have its client repeat it for ever.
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
                    calls::remember(key, call, &outcome, meta, &mut self.tree, context);
                    if let Some(session) = session {
                        let bytes = session.remember(call, &mut self.tree, context);
                        effects.budget.spend(caller.key, BudgetClass::NewOperations, bytes);
                    }
                } else {
                    *meta = Meta::default();
                }
                (outcome, BudgetClass::NewOperations)
            }
        };
        effects.budget.spend(caller.key, class, outcome.bytes());
        Some(Reply { id: request.id, sequence: meta.sequence, stamp: 0, outcome })
    }
}
