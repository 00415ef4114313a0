//! Runs clients' orders among the members.

use std::time::Duration;

use rota_core::{
    Config, Digest, Layer, Observation, Peer, PublicKey, Recipient, Refusal, Role, Seat,
    ServiceSignature, Standing, codec,
};

use super::{Done, Member, Outcome, signer};
use crate::Item;
use crate::attested::Io;
use crate::attested::errand::{Errand, Office, Progress, RESEND};
use crate::attested::evidence::{Finding, State};
use crate::attested::message::{self, Body, Order, Plea, Token};

/// An errand is dropped so long after its client last asked.
const PATIENCE: Duration = Duration::from_secs(10);
const LEAST_WEIGHT: usize = 64 << 10;

impl Member {
    pub(super) fn handle_order(
        &mut self,
        (peer, standing): (&Peer, Standing),
        salt: [u8; 16],
        order: Order,
        config: &Config,
        io: &mut Io,
    ) {
        let (nonce, client, expires) =
            (message::nonce(peer.key, salt), Some((peer.key, peer.link)), io.now + PATIENCE);
        let needed = match order {
            Order::Read(_) | Order::State => Role::Reader,
            Order::Write(_) => Role::Writer,
            Order::Degrade(_) => Role::Admin,
        };
        if let Err(reason) = standing.require(needed) {
            return self.send(peer, Body::Refused { nonce, reason }, io);
        }
        if let Some(errand) = self.errands.get_mut(&nonce) {
            return (errand.client, errand.expires) = (client, expires);
        }
        io.observe(Observation::Requests(Layer::Dbqs, 1));
        let weight = LEAST_WEIGHT + codec::size(&order);
        let mut errand = Errand { client, order, expires, weight, progress: Progress::default() };
        match &errand.order {
            Order::Read(key) => {
                let own = self.look(*key, io).flatten();
                errand.weight += own.as_ref().map_or(0, Item::size);
                errand.progress.known = own.as_ref().and_then(Item::version);
                errand.progress.copies.extend(errand.progress.known.zip(own));
                errand.progress.certificate = signer::certificate(*key, &io.disk);
            }
            Order::Write(item)
                if !matches!(item, Item::Object(..))
                    || self.replica.checker().check(item.clone(), config).is_none() =>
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
        if self.errand_room.take(peer.key, errand.weight) {
            self.errands.insert(nonce, errand);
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
            Body::Word(word, item) if word.signer == from && word.body.0.state == state => {
                let Some(Errand { progress, .. }) = self.errands.get_mut(&word.body.0.nonce) else {
                    return;
                };
                let is_holding = matches!(word.body.0.finding, Finding::Holds(..));
                let item = item.filter(|_| is_holding);
                if is_holding && progress.has_asked(seat)
                    || item.as_ref().is_some_and(|item| item.is_ahead_of(config, io.date))
                    || !word.is_genuine(config.cluster())
                {
                    return;
                }
                if let Some(copy) = item.and_then(|item| self.replica.checker().check(item, config))
                    && let Some(Errand {
                        order: Order::Read(key),
                        client: Some((client, _)),
                        weight,
                        progress,
                        ..
                    }) = self.errands.get_mut(&word.body.0.nonce)
                    && copy.key() == *key
                {
                    let copy = copy.into_item();
                    if let Some(version) =
                        copy.version().filter(|version| !progress.copies.contains_key(version))
                    {
                        if !self.errand_room.take(*client, copy.size()) {
                            // Its client asks again. Errands that kept their room might all wait for each other.
                            return self.finish(word.body.0.nonce, None, io);
                        }
                        *weight += copy.size();
                        progress.copies.insert(version, copy);
                    }
                }
                self.errands
                    .entry(word.body.0.nonce)
                    .and_modify(|errand| errand.progress.hear(seat, *word));
            }
            Body::Partial { nonce, subject, partial } => {
                let signing = self
                    .errands
                    .get_mut(&nonce)
                    .and_then(|errand| errand.progress.signing.as_mut());
                signing
                    .into_iter()
                    .filter(|it| it.subject == subject)
                    .for_each(|it| it.partials.add(seat, partial));
            }
            Body::Refused { nonce, reason } => {
                let Some(Errand { progress, .. }) = self.errands.get_mut(&nonce) else { return };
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
        let Some(errand) = self.errands.get_mut(&nonce) else { return };
        let Some(signing) = errand.progress.signing.as_mut().filter(|it| it.subject == subject)
        else {
            return;
        };
        signing.partials.handle_combined(result);
        let Some(signature) = signing.partials.signature() else { return };
        match signing.plea {
            Plea::Certify(ref head) => {
                errand.progress.certificate = Some((head.version, signature))
            }
            Plea::Switch(switch, _) => self.switch(Token { switch, signature }, &mut io.disk),
            Plea::Attest { ref attestation, .. } => {
                let attestation = **attestation;
                let answer = Body::Answer(Box::new(errand.answer(attestation, signature)));
                self.finish(nonce, Some(answer), io);
            }
        }
    }

    fn finish(&mut self, nonce: Digest, reply: Option<Body>, io: &mut Io) {
        let Some(errand) = self.errands.remove(&nonce) else { return };
        if let Some((client, link)) = errand.client {
            self.errand_room.give_back(client, errand.weight);
            reply.into_iter().for_each(|reply| self.send(Recipient::Link(link), reply, io));
        }
    }

    /// Words count only in the group and the state that they were said in.
    pub(super) fn restart_errands(&mut self) {
        self.errands.values_mut().for_each(|errand| errand.progress = Progress::default());
    }

    pub(super) fn advance_errands(&mut self, io: &mut Io) {
        let is_member = self.group().is_some();
        let over = self.errands.iter().filter(|(_, errand)| !is_member || io.now >= errand.expires);
        over.map(|(&nonce, _)| nonce)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|nonce| self.finish(nonce, None, io));
        let Some(config) = self.config.clone().filter(|_| is_member) else { return };
        let Some(attestors) = config.header().attestors.as_deref() else { return };
        let (office, wrap) =
            (Office { cluster: config.cluster(), attestors, state: self.state() }, self.wrap());
        if office.state == State::Masking {
            self.follow_schedule(io);
        }
        for (&nonce, errand) in &mut self.errands {
            let next = errand.advance(nonce, office, io.now, |seat, body| {
                io.send(&attestors.members[usize::from(seat)], wrap(body))
            });
            io.wake_at(next);
            if let Some(signing) = &mut errand.progress.signing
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
        let expires = io.now + PATIENCE;
        if self.is_overdue(io.date) {
            let own = Errand {
                client: None,
                order: Order::Degrade(None),
                weight: 0,
                expires,
                progress: Progress::default(),
            };
            self.errands.entry(message::nonce(self.me.key, [0; 16])).or_insert(own);
        }
        let soon = io.now + 3 * RESEND;
        io.wake_at(soon);
    }
}
