//! What a member says and signs for a delegate, which it does not trust.

use std::sync::Arc;

use rota_core::{
    Config, Digest, Disk, PublicKey, Role, ServiceSignature, Statement, Table, Verified,
};

use super::{Member, Outcome, in_annex};
use crate::attested::Io;
use crate::attested::evidence::{Attestation, Certified, Finding, State, Word};
use crate::attested::message::{Body, MAX_REASON_BYTES, Plea};
use crate::message::Reply;
use crate::{Item, Version};

fn certificate_key(key: Digest) -> Vec<u8> {
    [b"certificates/", &key.0[..]].concat()
}

/// Of the last certified copy that this node has stored under the key.
pub(super) fn certificate(key: Digest, disk: &Disk) -> Option<(Version, ServiceSignature)> {
    disk.get(Table::AnnexMeta, &certificate_key(key))
}

impl Member {
    /// `None` if it may not say yet.
    pub(super) fn look(&mut self, key: Digest, io: &mut Io) -> Option<Option<Item>> {
        let group = self.group()?;
        in_annex(io, |env| self.replica.look(group, key, env))
    }

    fn say(&self, to: PublicKey, nonce: Digest, finding: Finding, item: Option<Item>, io: &mut Io) {
        let Some((config, attestors)) = self.config.as_ref().zip(self.attestors()) else { return };
        let word =
            Word(Attestation { nonce, birth: attestors.birth, state: self.state(), finding });
        let word = Verified::sign(&self.key, config.cluster(), word).into_signed();
        self.send(to, Body::Word(Box::new(word), item), io);
    }

    pub(super) fn handle_ask(
        &mut self,
        from: PublicKey,
        nonce: Digest,
        key: Digest,
        known: Option<Version>,
        io: &mut Io,
    ) {
        if let Some(item) = self.look(key, io) {
            let version = item.as_ref().and_then(Item::version);
            self.say(
                from,
                nonce,
                Finding::Holds(key, version),
                item.filter(|_| version != known),
                io,
            );
        }
    }

    pub(super) fn handle_store(
        &mut self,
        from: PublicKey,
        nonce: Digest,
        (item, certificate): (Item, Option<ServiceSignature>),
        is_write_back: bool,
        io: &mut Io,
    ) {
        let Some(certificate) = certificate else {
            return self.store(from, nonce, (item, None), is_write_back, io);
        };
        let (key, cluster) =
            (self.attestors().and_then(|it| it.key()), self.config.as_ref().map(|it| it.cluster()));
        self.spawn(from, rota_core::codec::size(&item), move || {
            let subject = Certified(item.key(), item.version()?).digest(cluster?);
            rota_threshold::verify(&key?, subject, &certificate).then(|| Outcome::Certified {
                from,
                nonce,
                item,
                certificate,
            })
        });
    }

    /// A `certificate` is genuine.
    pub(super) fn store(
        &mut self,
        from: PublicKey,
        nonce: Digest,
        (item, certificate): (Item, Option<ServiceSignature>),
        is_write_back: bool,
        io: &mut Io,
    ) {
        let (key, Some((group, version))) = (item.key(), self.group().zip(item.version())) else {
            return;
        };
        let sender = if is_write_back { from } else { version.writer };
        match in_annex(io, |env| self.replica.store(group, item, sender, env)) {
            Some(Reply::Stored) => {
                let is_latest =
                    self::certificate(key, &io.disk).is_none_or(|(kept, _)| kept < version);
                if let Some(certificate) = certificate.filter(|_| is_latest) {
                    io.disk.put(Table::AnnexMeta, &certificate_key(key), &(version, certificate));
                }
                self.say(
                    from,
                    nonce,
                    Finding::Took { key, version, is_certified: certificate.is_some() },
                    None,
                    io,
                );
            }
            Some(Reply::Refused(reason)) if !is_write_back => {
                self.send(from, Body::Refused { nonce, reason }, io)
            }
            _ => {}
        }
    }

    /// Whether this node's own state allows it. The evidence is checked with the pairings.
    fn may_sign(&mut self, plea: &Plea, config: &Config, io: &mut Io) -> bool {
        match plea {
            Plea::Certify(head) => {
                self.state() == State::Dissemination
                    && self.replica.checker().is_head_of(head.name().key(), head, config)
            }
            // [S30] So it takes an honest member's clock, or an admin.
            Plea::Switch(switch, alarm) => {
                let is_alarmed = alarm.as_deref().is_some_and(|(alarm, credential)| {
                    alarm.body.period == switch.period
                        && alarm.body.reason.len() <= MAX_REASON_BYTES
                        && config.require_of_signer(alarm, credential, Role::Admin).is_ok()
                });
                self.attestors().is_some_and(|it| it.period == switch.period)
                    && (is_alarmed || self.is_overdue(io.date))
            }
            Plea::Attest { attestation, .. } => {
                // The signers of a read hold its result, so that no later read goes back.
                let holds = |this: &mut Self, io: &mut Io| match attestation.finding {
                    Finding::Holds(key, chosen) => this
                        .look(key, io)
                        .is_some_and(|own| own.and_then(|own| own.version()) >= chosen),
                    _ => true,
                };
                self.attestors().is_some_and(|it| it.birth == attestation.birth)
                    && attestation.state == self.state()
                    && holds(self, io)
            }
        }
    }

    pub(super) fn handle_plea(
        &mut self,
        from: PublicKey,
        nonce: Digest,
        plea: Plea,
        config: &Arc<Config>,
        io: &mut Io,
    ) {
        if !self.may_sign(&plea, config, io) {
            return self.send(from, Body::Switched, io);
        }
        let (config, share, state) = (config.clone(), self.share.clone(), self.state());
        self.spawn(from, rota_core::codec::size(&plea), move || {
            let (subject, share) = (plea.subject(config.cluster()), share?);
            is_proved(plea, &config)?.then(|| {
                let body = Body::Partial {
                    nonce,
                    subject,
                    partial: rota_threshold::sign(&share, subject),
                };
                Outcome::Signed { to: from, state, body }
            })
        });
    }
}

fn is_proved(plea: Plea, config: &Config) -> Option<bool> {
    let Plea::Attest { attestation, mut words, certificate } = plea else { return Some(true) };
    let (cluster, attestors) = (config.cluster(), config.header().attestors.as_ref()?);
    words.retain(|word| attestors.seat(word.signer).is_some() && word.is_genuine(cluster));
    let is_certified = || match (attestation.finding, attestors.key().zip(certificate)) {
        (Finding::Holds(key, Some(version)), Some((group_key, certificate))) => {
            rota_threshold::verify(
                &group_key,
                Certified(key, version).digest(cluster),
                &certificate,
            )
        }
        _ => false,
    };
    Some(attestation.is_borne_out(&words, attestors.quorums(), is_certified))
}
