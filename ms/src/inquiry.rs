//! A client's fetch of the evidence against one member. Each part proves itself, so any node can
//! supply it, and the client asks one after another.

use std::task::Poll;

use bytes::Bytes;
use rota_core::{Config, Origin, PublicKey, SignedHeader, Time};

use crate::epoch_state::Proof;
use crate::evidence_file::{Dossier, EvidenceFile};
use crate::message::{ConfigMessage, Message};
use crate::{Io, RESEND};

pub struct Inquiry {
    member: PublicKey,
    origin: Option<Origin>,
    proof: Option<Bytes>,
    next_question: Time,
}

impl Inquiry {
    pub fn new(member: PublicKey) -> Self {
        Self { member, origin: None, proof: None, next_question: Time::ZERO }
    }

    /// Keeps what `message` brings, if that is genuine by `config`.
    pub fn handle(&mut self, message: &Message, config: &Config) {
        let header = config.header();
        match message {
            Message::Config(ConfigMessage::Origin(origin))
                if self.origin.is_none()
                    && origin.service_key(header.cluster) == header.service_key() =>
            {
                self.origin = Some((**origin).clone());
            }
            Message::Proof(proof) => {
                let wanted = header.suspensions().get(self.member).and_then(|it| it.proof);
                if wanted == Some(Proof::digest_of(proof)) {
                    self.proof = Some(proof.clone());
                }
            }
            _ => {}
        }
    }

    /// Asks for what is missing. The result is `None` if the member is not suspended in `config`,
    /// whose header `signed` is.
    pub fn advance(
        &mut self,
        config: &Config,
        signed: &SignedHeader,
        io: &mut Io,
    ) -> Poll<Option<EvidenceFile>> {
        let Some(&suspension) = config.header().suspensions().get(self.member) else {
            return Poll::Ready(None);
        };
        // The member may have been pardoned and suspended again since the proof came.
        self.proof.take_if(|proof| Some(Proof::digest_of(proof)) != suspension.proof);
        let missing = suspension.proof.filter(|_| self.proof.is_none());
        if let (Some(origin), None) = (&self.origin, missing) {
            let (origin, signed, proof) = (origin.clone(), signed.clone(), self.proof.take());
            let dossier = Dossier { member: self.member, origin, signed, proof };
            return Poll::Ready(Some(EvidenceFile::new(&dossier)));
        }
        if io.every(RESEND, &mut self.next_question)
            && let Some(node) = config.anyone(&mut *io.entropy)
        {
            if self.origin.is_none() {
                io.send(node, ConfigMessage::FetchOrigin.into());
            }
            if let Some(digest) = missing {
                io.send(node, Message::FetchProof(digest));
            }
        }
        Poll::Pending
    }
}
