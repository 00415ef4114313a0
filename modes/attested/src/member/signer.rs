//! What a member says and signs for a delegate, which it does not trust.

use std::sync::Arc;

use rota_core::{
    Config, Digest, Disk, PublicKey, Role, ServiceSignature, Statement, Table, Verified,
};

use super::{Member, Outcome};
use crate::Io;
use crate::evidence::{Attestation, Certified, Finding, State, Vote};
use crate::message::{Body, MAX_REASON_BYTES, SignRequest};
use rota_dbqs::Reply;
use rota_dbqs::{NotYet, Record, Version};

fn certificate_key(key: Digest) -> Vec<u8> {
    [b"certificates/", &key.0[..]].concat()
}

/// Of the last certified copy that this node has stored under the key.
pub(super) fn certificate(key: Digest, disk: &Disk) -> Option<(Version, ServiceSignature)> {
    disk.get(Table::Meta, &certificate_key(key))
}

impl Member {
    /// This node's copy under `key`.
    pub(super) fn look(&mut self, key: Digest, io: &mut Io) -> Result<Option<Record>, NotYet> {
        self.replica.look(self.group().ok_or(NotYet)?, key, io)
    }

    fn say(
        &self,
        to: PublicKey,
        nonce: Digest,
        finding: Finding,
        record: Option<Record>,
        io: &mut Io,
    ) {
        let Some((config, attestors)) = self.config.as_ref().zip(self.attestors()) else { return };
        let vote =
            Vote(Attestation { nonce, birth: attestors.birth, state: self.state(), finding });
        let vote = Verified::sign(&self.key, config.cluster(), vote).into_signed();
        self.send(to, Body::Vote(Box::new(vote), record), io);
    }

    pub(super) fn handle_ask(
        &mut self,
        from: PublicKey,
        nonce: Digest,
        key: Digest,
        known: Option<Version>,
        io: &mut Io,
    ) {
        if let Ok(record) = self.look(key, io) {
            let version = record.as_ref().and_then(Record::version);
            self.say(
                from,
                nonce,
                Finding::Holds(key, version),
                record.filter(|_| version != known),
                io,
            );
        }
    }

    pub(super) fn handle_store(
        &mut self,
        from: PublicKey,
        nonce: Digest,
        (record, certificate): (Record, Option<ServiceSignature>),
        is_write_back: bool,
        io: &mut Io,
    ) {
        let Some(certificate) = certificate else {
            return self.store(from, nonce, (record, None), is_write_back, io);
        };
        let (key, cluster) =
            (self.attestors().and_then(|it| it.key()), self.config.as_ref().map(|it| it.cluster()));
        self.spawn(from, rota_core::codec::size(&record), move || {
            let subject = Certified(record.key(), record.version()?).digest(cluster?);
            rota_threshold::verify(&key?, subject, &certificate).then(|| Outcome::Certified {
                from,
                nonce,
                record,
                certificate,
            })
        });
    }

    /// A `certificate` is genuine.
    pub(super) fn store(
        &mut self,
        from: PublicKey,
        nonce: Digest,
        (record, certificate): (Record, Option<ServiceSignature>),
        is_write_back: bool,
        io: &mut Io,
    ) {
        let (key, Some((group, version))) = (record.key(), self.group().zip(record.version()))
        else {
            return;
        };
        let sender = if is_write_back { from } else { version.writer };
        match self.replica.store(group, record, sender, io) {
            Some(Reply::Stored) => {
                let is_latest =
                    self::certificate(key, &io.disk).is_none_or(|(kept, _)| kept < version);
                if let Some(certificate) = certificate.filter(|_| is_latest) {
                    io.disk.put(Table::Meta, &certificate_key(key), &(version, certificate));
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
    fn may_sign(&mut self, sign_request: &SignRequest, config: &Config, io: &mut Io) -> bool {
        match sign_request {
            SignRequest::Certify(head) => {
                self.state() == State::Dissemination && self.replica.is_genuine_head(head, config)
            }
            // [S30] So it takes an honest member's clock, or an admin.
            SignRequest::Switch(switch, alarm) => {
                let is_alarmed = alarm.as_deref().is_some_and(|(alarm, credential)| {
                    alarm.body.period == switch.period
                        && alarm.body.reason.len() <= MAX_REASON_BYTES
                        && config.require_of_signer(alarm, credential, Role::Admin).is_ok()
                });
                self.attestors().is_some_and(|it| it.period == switch.period)
                    && (is_alarmed || self.is_overdue(io.date))
            }
            SignRequest::Attest { attestation, .. } => {
                // The signers of a read hold its result, so that no later read goes back.
                let holds = |this: &mut Self, io: &mut Io| match attestation.finding {
                    Finding::Holds(key, chosen) => this
                        .look(key, io)
                        .is_ok_and(|own| own.and_then(|own| own.version()) >= chosen),
                    _ => true,
                };
                self.attestors().is_some_and(|it| it.birth == attestation.birth)
                    && attestation.state == self.state()
                    && holds(self, io)
            }
        }
    }

    pub(super) fn handle_sign_request(
        &mut self,
        from: PublicKey,
        nonce: Digest,
        sign_request: SignRequest,
        config: &Arc<Config>,
        io: &mut Io,
    ) {
        if !self.may_sign(&sign_request, config, io) {
            return self.send(from, Body::Switched, io);
        }
        let (config, share, state) = (config.clone(), self.share.clone(), self.state());
        self.spawn(from, rota_core::codec::size(&sign_request), move || {
            let (subject, share) = (sign_request.subject(config.cluster()), share?);
            is_proved(sign_request, &config)?.then(|| {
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

fn is_proved(sign_request: SignRequest, config: &Config) -> Option<bool> {
    let SignRequest::Attest { attestation, mut votes, certificate } = sign_request else {
        return Some(true);
    };
    let (cluster, attestors) = (config.cluster(), config.header().attestors.as_ref()?);
    votes.retain(|vote| attestors.seat(vote.signer).is_some() && vote.is_genuine(cluster));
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
    Some(attestation.is_borne_out(&votes, attestors.quorums(), is_certified))
}
