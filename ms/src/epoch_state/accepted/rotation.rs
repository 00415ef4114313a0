//! The rotation of the authority to k of n keys, as the committee executes it.

use rota_core::{CredentialId, KEPT, PublicKey, Refusal, Signers};

use super::Accepted;

impl Accepted {
    /// Why these keys may not become the signers; `None` if they may.
    pub(super) fn objection_to_signers(&self, signers: &Signers) -> Option<Refusal> {
        signers.keys().iter().find_map(|&key| {
            // [S67] A key that once ruled alone may have been copied, or kept online. It would
            // count towards the threshold for whoever has it.
            if self.config.header().is_or_was_authority(key) {
                return Some(Refusal::FormerAuthority);
            }
            self.is_revoked(key).then_some(Refusal::Revoked)
        })
    }

    /// Whether `key` signs for this epoch's authority or the next. Revoking it would take nothing
    /// from it; only a rotation does.
    pub(super) fn is_signer(&self, key: PublicKey) -> bool {
        let both = [&self.config.header().extensions, &self.extensions];
        both.iter().filter_map(|it| it.signers()).any(|signers| signers.keys().contains(&key))
    }

    /// \[S66\] Hands the authority to `signers`, and ends every earlier credential but those in `keep`.
    pub(super) fn rotate(&mut self, signers: &Signers, keep: &[CredentialId]) {
        let config = self.config.clone();
        let (header, next) = (config.header(), config.epoch().next());
        // A credential that has ended stays so, or replicas with different Configs would disagree
        // on whether a record is a forgery.
        let still_holds = |id: &&CredentialId| {
            header.is_or_was_authority(id.issuer)
                && !self.revoked.contains(&id.issuer)
                && !config.has_ended(**id)
        };
        let kept_now = keep.iter().filter(still_holds).map(|id| (id.entry(), KEPT));
        let kept_before = config.body().revoked.iter().filter(|(_, end)| *end == KEPT);
        self.kept = kept_before.map(|&(entry, _)| (entry, next)).collect();
        self.kept.extend(kept_now);

        let earlier = header.former_authorities.iter().chain([&header.authority]);
        self.revoked.extend(earlier.filter(|key| !config.body().revoked.contains_key(key)));
        self.authority = signers.id();
        self.extensions.set_signers(Some(signers));
    }
}
