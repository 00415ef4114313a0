//! What a Config records of an authority of several keys: its signers, and the earlier credentials
//! that its rotation has kept.
//!
//! \[S66\] A rotation to signers revokes every earlier authority, and so all of their credentials,
//! including those that a thief mints later. A credential that it keeps gets an entry of its own
//! among the revoked keys, which overrides its issuer's. That entry says [`KEPT`] until a later
//! rotation leaves the credential out, and then has that epoch for good. So the Config can always
//! tell whether a credential held when a record was signed, a client can fetch the proof of that as
//! it does any revocation's, and the header does not grow.

use super::{Config, Header};
use crate::trie::Gap;
use crate::{
    Certificate, CredentialId, Digest, Epoch, Extension, Extensions, PublicKey, Signers, codec,
};

/// The epoch in which a credential is revoked for as long as it is kept: never.
pub const KEPT: Epoch = Epoch(u64::MAX);

impl CredentialId {
    /// The credential's place among the revoked keys. It is a hash, so it is nobody's key.
    pub fn entry(&self) -> PublicKey {
        PublicKey(Digest::of("rota kept credential", self).0)
    }
}

impl Extensions {
    /// The authority's signers; `None` if it is a sole key.
    pub fn signers(&self) -> Option<Signers> {
        codec::unpack(&self.get(Extension::SIGNERS)?.data).ok()?
    }

    /// Records the signers of the next authority.
    ///
    /// \[S36\] The extension is required, and stays after a return to a sole key: records go on
    /// carrying credentials that release 1 could not decode, or would judge wrongly.
    pub fn set_signers(&mut self, signers: Option<&Signers>) {
        if signers.is_some() || self.get(Extension::SIGNERS).is_some() {
            let data = codec::pack(&signers);
            self.set(Extension { tag: Extension::SIGNERS, is_required: true, data });
        }
    }
}

impl Header {
    /// The keys that sign for the authority, and how many of them it takes.
    pub fn signing_keys(&self) -> (Vec<PublicKey>, usize) {
        let signers = self.extensions.signers();
        signers.map_or((vec![self.authority], 1), |it| (it.keys().to_vec(), it.threshold()))
    }
}

impl Config {
    /// The first epoch in which a credential no longer held because its `issuer` was revoked;
    /// `Ok(None)` if it still holds in that respect. `id` is called only for a revoked issuer.
    fn end_of_credential(
        &self,
        issuer: PublicKey,
        id: impl FnOnce() -> CredentialId,
    ) -> Result<Option<Epoch>, Gap> {
        let revoked = &self.body().revoked;
        let (_, Some(&of_issuer)) = revoked.search(&issuer)? else { return Ok(None) };
        let (_, own) = revoked.search(&id().entry())?;
        let end = own.map_or(of_issuer, |&own| own.max(of_issuer));
        Ok((end != KEPT).then_some(end))
    }

    /// The epoch in which `writer` was revoked, and the one in which its credential went with its
    /// issuer. `Err` if a client has to fetch more of the Config to tell.
    pub fn revocations(
        &self,
        writer: PublicKey,
        credential: &Certificate,
    ) -> Result<[Option<Epoch>; 2], Gap> {
        let (_, of_writer) = self.body().revoked.search(&writer)?;
        Ok([of_writer.copied(), self.end_of_credential(credential.signer, || credential.id())?])
    }

    /// Whether the credential has gone with its issuer, by a revocation or a rotation.
    pub fn has_ended(&self, id: CredentialId) -> bool {
        !matches!(self.end_of_credential(id.issuer, || id), Ok(None))
    }
}
