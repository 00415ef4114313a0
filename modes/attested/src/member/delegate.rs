//! Runs clients' orders among the members.

use std::time::Duration;

use rota_core::{
    Access, Caller, Config, Digest, Layer, Need, Observation, PublicKey, Recipient, Refusal, Role,
    Seat, ServiceSignature, StoreKind, codec,
};

use super::{Done, Member, Outcome, signer};
use crate::Io;
use crate::evidence::{Finding, State};
use crate::message::{self, Body, Order, SignRequest, Token};
use crate::operation::{Context, Operation, Progress, RESEND};
use rota_dbqs::Record;

/// An operation is dropped so long after its client last asked.
const TIMEOUT: Duration = Duration::from_secs(10);
const LEAST_WEIGHT: usize = 64 << 10;

/// \[S55\] Succeeds if the caller's role and scopes allow `order`.
fn permit(caller: Caller, order: &Order) -> Result<(), Refusal> {
    let attested = |need: Need| caller.permit(need.in_store(StoreKind::Attested));
    match order {
        // A key may be that of any name, so only a client without scopes reads by it.
        Order::Read(_) => caller.standing.require(Role::Reader),
        Order::ReadNamed(name) => attested(name.need(Access::Read)),
        Order::Write(record) => attested(record.need(Access::Write)),
        Order::State => caller.permit(Need::any(Access::Read, StoreKind::Attested)),
        Order::Degrade(_) => caller.standing.require(Role::Admin),
    }
}

impl Member {
    pub(super) fn handle_order(
        &mut self,
        caller @ Caller { peer, .. }: Caller,
        salt: [u8; 16],
        order: Order,
        config: &Config,
        io: &mut Io,
    ) {
        let (nonce, client, expires) =
            (message::nonce(peer.key, salt), Some((peer.key, peer.link)), io.now + TIMEOUT);
        if let Err(reason) = permit(caller, &order) {
            return self.send(peer, Body::Refused { nonce, reason }, io);
        }
        let order =
            if let Order::ReadNamed(name) = &order { Order::Read(name.key()) } else { order };
        if let Some(operation) = self.operations.get_mut(&nonce) {
            // The salt may be that of another order, from a process with a wider credential of this key.
            let digest = |order: &Order| Digest::of("rota attested order", order);
            if !caller.standing.is_scoped() || digest(&operation.order) == digest(&order) {
                (operation.client, operation.expires) = (client, expires);
            }
            return;
        }
        io.observe(Observation::Requests(Layer::Dbqs, 1));
        let weight = LEAST_WEIGHT + codec::size(&order);
        let mut operation =
            Operation { client, order, expires, weight, progress: Progress::default() };
        match &operation.order {
            Order::Read(key) => {
                let own = self.look(*key, io).ok().flatten();
                operation.weight += own.as_ref().map_or(0, Record::size);
                operation.progress.known = own.as_ref().and_then(Record::version);
                operation.progress.copies.extend(operation.progress.known.zip(own));
                operation.progress.certificate = signer::certificate(*key, &io.disk);
            }
            Order::Write(record)
                if !matches!(record, Record::Object(..))
                    || self.replica.check(record.clone(), config).is_none() =>
            {
                return self.send(peer, Body::Refused { nonce, reason: Refusal::Unknown }, io);
            }
            Order::Degrade(Some(alarm))
                if self.state() == State::Masking && alarm.0.is_genuine(config.cluster()) =>
            {
                let reason: String =
                    alarm.0.body.reason.chars().take(message::MAX_REASON_BYTES).collect();
                tracing::warn!(admin = %peer.key, ?reason, "an admin degrades attested storage");
            }
            _ => {}
        }
        if self.operation_room.take(peer.key, operation.weight) {
            self.operations.insert(nonce, operation);
        }
    }

    pub(super) fn handle_reply(
        &mut self,
        (from, seat): (PublicKey, Seat),
        body: Body,
        config: &Config,
        io: &mut Io,
    ) {
        let (state, witnesses) =
            (self.state(), self.attestors().map_or(0, |it| it.quorums().witnesses()));
        match body {
            Body::Vote(vote, record) if vote.signer == from && vote.body.0.state == state => {
                let Some(Operation { progress, .. }) = self.operations.get_mut(&vote.body.0.nonce)
                else {
                    return;
                };
                let is_of_a_read = matches!(vote.body.0.finding, Finding::Holds(..));
                let record = record.filter(|_| is_of_a_read);
                if is_of_a_read && progress.has_asked(seat)
                    || record.as_ref().is_some_and(|record| record.is_ahead_of(config, io.date))
                    || !vote.is_genuine(config.cluster())
                {
                    return;
                }
                if let Some(copy) = record.and_then(|record| self.replica.check(record, config))
                    && let Some(Operation {
                        order: Order::Read(key),
                        client: Some((client, _)),
                        weight,
                        progress,
                        ..
                    }) = self.operations.get_mut(&vote.body.0.nonce)
                    && copy.key() == *key
                    && let Some(version) =
                        copy.version().filter(|version| !progress.copies.contains_key(version))
                {
                    if !self.operation_room.take(*client, copy.size()) {
                        // Its client asks again. Operations that kept their room might all wait for each other.
                        return self.finish(vote.body.0.nonce, None, io);
                    }
                    *weight += copy.size();
                    progress.copies.insert(version, copy);
                }
                self.operations
                    .entry(vote.body.0.nonce)
                    .and_modify(|operation| operation.progress.hear(seat, *vote));
            }
            Body::Partial { nonce, subject, partial } => {
                let signing = self
                    .operations
                    .get_mut(&nonce)
                    .and_then(|operation| operation.progress.signing.as_mut());
                signing
                    .into_iter()
                    .filter(|it| it.subject == subject)
                    .for_each(|it| it.partials.add(seat, partial));
            }
            Body::Refused { nonce, reason } => {
                let Some(Operation { progress, .. }) = self.operations.get_mut(&nonce) else {
                    return;
                };
                progress.refusals.insert(seat, reason);
                if progress.refusals.values().filter(|&&other| other == reason).count() >= witnesses
                {
                    self.finish(nonce, Some(Body::Refused { nonce, reason }), io);
                }
            }
            _ => {}
        }
    }

    pub(super) fn handle_combined(
        &mut self,
        nonce: Digest,
        subject: Digest,
        result: Result<ServiceSignature, Vec<Seat>>,
        io: &mut Io,
    ) {
        let Some(operation) = self.operations.get_mut(&nonce) else { return };
        let Some(signing) = operation.progress.signing.as_mut().filter(|it| it.subject == subject)
        else {
            return;
        };
        signing.partials.handle_combined(result);
        let Some(signature) = signing.partials.signature() else { return };
        match signing.sign_request {
            SignRequest::Certify(ref head) => {
                operation.progress.certificate = Some((head.version, signature))
            }
            SignRequest::Switch(switch, _) => {
                self.switch(Token { switch, signature }, &mut io.disk)
            }
            SignRequest::Attest { ref attestation, .. } => {
                let attestation = **attestation;
                let answer = Body::Answer(Box::new(operation.answer(attestation, signature)));
                self.finish(nonce, Some(answer), io);
            }
        }
    }

    fn finish(&mut self, nonce: Digest, reply: Option<Body>, io: &mut Io) {
        let Some(operation) = self.operations.remove(&nonce) else { return };
        if let Some((client, link)) = operation.client {
            self.operation_room.give_back(client, operation.weight);
            reply.into_iter().for_each(|reply| self.send(Recipient::Link(link), reply, io));
        }
    }

    /// Votes count only in the group and the state that they were said in.
    pub(super) fn restart_operations(&mut self) {
        self.operations.values_mut().for_each(|operation| operation.progress = Progress::default());
    }

    pub(super) fn advance_operations(&mut self, io: &mut Io) {
        let is_member = self.group().is_some();
        let over = self
            .operations
            .iter()
            .filter(|(_, operation)| !is_member || io.now >= operation.expires);
        over.map(|(&nonce, _)| nonce)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|nonce| self.finish(nonce, None, io));
        let Some(config) = self.config.clone().filter(|_| is_member) else { return };
        let Some(attestors) = config.header().attestors.as_deref() else { return };
        let (context, wrap) =
            (Context { cluster: config.cluster(), attestors, state: self.state() }, self.wrap());
        if context.state == State::Masking {
            self.follow_schedule(io);
        }
        for (&nonce, operation) in &mut self.operations {
            let next = operation.advance(nonce, context, io.now, |seat, body| {
                io.send(&attestors.members[usize::from(seat)], wrap(body))
            });
            io.wake_at(next);
            if let Some(signing) = &mut operation.progress.signing
                && let Some(partials) = signing.partials.take(attestors.quorums().quorum())
            {
                let (public, subject) = (attestors.sharing.public.clone(), signing.subject);
                self.jobs.push(Box::new(move || {
                    let result = rota_threshold::combine(&public, subject, &partials);
                    Done {
                        account: None,
                        outcome: Some(Outcome::Combined { nonce, subject, result }),
                    }
                }));
            }
        }
    }

    /// Every member begins the switch itself, since a liar might gather the token and keep it.
    fn follow_schedule(&mut self, io: &mut Io) {
        let expires = io.now + TIMEOUT;
        if self.is_overdue(io.date) {
            let own = Operation {
                client: None,
                order: Order::Degrade(None),
                weight: 0,
                expires,
                progress: Progress::default(),
            };
            self.operations.entry(message::nonce(self.me.key, [0; 16])).or_insert(own);
        }
        let soon = io.now + 3 * RESEND;
        io.wake_at(soon);
    }
}
