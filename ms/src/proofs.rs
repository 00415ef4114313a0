//! The proofs behind the Config's suspensions, of which every node keeps a copy.
//!
//! The seats that order a suspension store its proof before they sign the Config that lists it. Any
//! other node then asks one random member after another. The copies about double with each round,
//! and a proof outlasts every committee and every one node.

use bytes::Bytes;
use rota_core::{Config, Digest, Disk, Peer, Table, Time};

use crate::epoch_state::{MAX_PROOF_BYTES, Proof};
use crate::message::Message;
use crate::{Io, RESEND};

/// Starts the key of each proof, which its digest ends.
const PROOFS: &[u8] = b"proof/";

fn key_of(digest: Digest) -> Vec<u8> {
    [PROOFS, &digest.0].concat()
}

pub(crate) fn keep(proof: &Bytes, disk: &mut Disk) {
    disk.put(Table::Meta, &key_of(Proof::digest_of(proof)), proof);
}

/// Answers a node or a client that asks for a proof, if this node has it.
pub(crate) fn serve(digest: Digest, to: &Peer, io: &mut Io) {
    if let Some(proof) = io.disk.get(Table::Meta, &key_of(digest)) {
        io.send(to, Message::Proof(proof));
    }
}

/// The proofs that the Config names and this node lacks.
#[derive(Default)]
pub(crate) struct MissingProofs {
    digests: Vec<Digest>,
    next_question: Time,
}

impl MissingProofs {
    /// Deletes the proofs that `config` does not name. A seat that restarts loses those of its own
    /// epoch too, and stores them again as it replays its log.
    pub fn open(config: Option<&Config>, disk: &mut Disk) -> Self {
        let suspensions = config.map(|config| config.header().suspensions()).unwrap_or_default();
        let mut digests: Vec<_> = suspensions.iter().filter_map(|(_, it)| it.proof).collect();
        for key in disk.keys(Table::Meta, PROOFS) {
            match digests.iter().position(|&digest| key_of(digest) == key) {
                Some(at) => _ = digests.swap_remove(at),
                None => disk.delete(Table::Meta, &key),
            }
        }
        Self { digests, next_question: Time::ZERO }
    }

    pub fn advance(&mut self, config: &Config, io: &mut Io) {
        if !self.digests.is_empty()
            && io.every(RESEND, &mut self.next_question)
            && let Some(&digest) = io.entropy.pick(&self.digests)
            && let Some(member) = config.anyone(&mut *io.entropy)
        {
            io.send(member, Message::FetchProof(digest));
        }
    }

    /// Keeps `proof` if it is one that is missing. Its digest is all that needs checking.
    pub fn handle(&mut self, proof: &Bytes, disk: &mut Disk) {
        if self.digests.is_empty() || proof.len() > MAX_PROOF_BYTES {
            return;
        }
        let digest = Proof::digest_of(proof);
        if let Some(at) = self.digests.iter().position(|&missing| missing == digest) {
            self.digests.swap_remove(at);
            keep(proof, disk);
        }
    }
}
