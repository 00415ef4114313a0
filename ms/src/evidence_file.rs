//! The file that shows why a member was suspended, to someone who has nothing else.
//!
//! ```text
//! cluster id ─▶ genesis and first header ─▶ service key ─▶ a header with the suspension ─▶ proof
//! ```
//!
//! The accused's signatures cover the cluster id, which is the hash of the genesis. So whoever makes
//! up a genesis, in order to sign a header of their own, can use none of them. But the keys of a quorum
//! of the founders can endorse another service key for the true id, even years after they have left.
//! A contradiction holds under any service key. For all else, the reader has to know the true one.

use bytes::Bytes;
use rota_core::document::Document;
use rota_core::files::ClusterFile;
use rota_core::{
    ClusterId, Origin, PublicKey, ServiceKey, SignedHeader, Statement, Suspension, codec,
};
use serde::{Deserialize, Serialize};

use crate::epoch_state::Proof;

/// Mail leaves lines of this many bytes, in hexadecimal, as they are.
const BYTES_PER_LINE: usize = 32;

/// What an [`EvidenceFile`] holds. Nothing in it has been checked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Dossier {
    pub member: PublicKey,
    pub origin: Origin,
    pub signed: SignedHeader,
    pub proof: Option<Bytes>,
}

/// A [`Dossier`] as lines of hexadecimal digits. White space among them means nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EvidenceFile {
    data: String,
}

/// What a file has been found to show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Finding {
    pub cluster: ClusterId,
    pub service_key: ServiceKey,
    pub member: PublicKey,
    pub suspension: Suspension,
}

impl Document for EvidenceFile {
    const KIND: &'static str = "evidence";

    fn check(&self) -> Result<(), String> {
        self.dossier().map(drop).map_err(String::from)
    }
}

impl EvidenceFile {
    pub fn new(dossier: &Dossier) -> Self {
        let line = |bytes| hex::encode(bytes) + "\n";
        Self { data: codec::pack(dossier).chunks(BYTES_PER_LINE).map(line).collect() }
    }

    pub fn dossier(&self) -> Result<Dossier, &'static str> {
        let digits: String = self.data.split_whitespace().collect();
        if !digits.chars().all(|digit| digit.is_ascii_hexdigit()) {
            return Err("its data has something other than hexadecimal digits");
        }
        let dossier = hex::decode(digits).ok().and_then(|bytes| codec::unpack(&bytes).ok());
        dossier.ok_or("a part of its data is missing or has been changed")
    }

    /// Checks every link of the chain, and that it is about the `pinned` cluster, if one is given. An
    /// error completes the sentence "It proves nothing: …".
    pub fn verify(&self, pinned: Option<&ClusterFile>) -> Result<Finding, &'static str> {
        let Dossier { member, origin, signed: SignedHeader { header, signature }, proof } =
            self.dossier()?;
        let cluster = header.cluster;
        let key =
            origin.service_key(cluster).ok_or("the founders have not endorsed its service key")?;
        if pinned.is_some_and(|pinned| pinned.id != cluster) {
            return Err("it is about another cluster");
        }
        // [S68]
        if pinned.is_some_and(|pinned| pinned.service_key != key) {
            return Err("its service key is not the cluster's");
        }
        if header.service_key() != Some(key)
            || !rota_threshold::verify(&key, header.digest(cluster), &signature)
        {
            return Err("the committee has not signed its header");
        }
        let suspension = header.suspensions().get(member).copied();
        let suspension = suspension.ok_or("its header does not suspend the member")?;
        if proof.as_ref().map(Proof::digest_of) != suspension.proof {
            return Err("its proof is not the one that its header names");
        }
        let offence = |bytes: &Bytes| codec::unpack::<Proof>(bytes).ok()?.offence(member, &header);
        if proof.is_some_and(|proof| offence(&proof) != Some(suspension.offence)) {
            return Err("its proof does not show what the member was suspended for");
        }
        Ok(Finding { cluster, service_key: key, member, suspension })
    }
}
