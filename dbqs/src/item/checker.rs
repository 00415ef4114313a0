//! Whether a Config allows an item to be believed.

use rota_core::{Certificate, CertificateCache, Config, Digest, Grant, PublicKey, Role};

use super::{Deposit, Deposited, Head, Item, Seals};

/// An item that has proved itself.
pub(crate) struct Checked {
    key: Digest,
    item: Item,
}

impl Checked {
    pub fn key(&self) -> Digest {
        self.key
    }

    pub fn item(&self) -> &Item {
        &self.item
    }

    pub fn into_item(self) -> Item {
        self.item
    }
}

/// Checks items, and remembers the credentials and signatures that it has seen.
#[derive(Default)]
pub(crate) struct Checker {
    credentials: CertificateCache,
    pub seals: Seals,
}

impl Checker {
    pub fn check(&mut self, item: Item, config: &Config) -> Option<Checked> {
        let key = item.key();
        let is_genuine = item.matches_head()
            && match &item {
                Item::Chunk(deposit, _) => self.is_deposit_of(key, deposit, config),
                Item::Object(head, _) => self.is_head_of(key, head, config),
            };
        is_genuine.then_some(Checked { key, item })
    }

    fn is_deposit_of(&mut self, key: Digest, deposit: &Deposit, config: &Config) -> bool {
        self.had_role(deposit.writer, Role::Writer, &deposit.credential, config)
            && deposit.writer.signed(config.cluster(), &Deposited(key), &deposit.signature)
    }

    pub fn is_head_of(&mut self, key: Digest, head: &Head, config: &Config) -> bool {
        let role = if head.provenance.is_some() { Role::Admin } else { Role::Writer };
        head.name.key() == key
            && head.name.check().is_ok()
            && is_within_its_time(head, config)
            && self.had_role(head.version.writer, role, &head.credential, config)
            && head.is_signed(key, config.cluster(), &mut self.seals)
    }

    /// Revocation and expiry do not count: what a writer wrote must outlive its credential.
    fn had_role(
        &mut self,
        holder: PublicKey,
        needed: Role,
        credential: &Certificate,
        config: &Config,
    ) -> bool {
        matches!(credential.body.grant, Grant::Client { key, role, .. } if key == holder && role >= needed)
            && config.header().is_or_was_authority(credential.signer)
            && self.credentials.verify(credential, config.cluster()).is_some()
    }
}

/// Once this holds it does under every later Config, so no handover loses what a replica has taken.
fn is_within_its_time(head: &Head, config: &Config) -> bool {
    let epoch = head.version.count.epoch;
    let was_unrevoked = |key| {
        let found = config.body().revoked.search(key);
        found.is_ok_and(|(_, revoked)| revoked.is_none_or(|&revoked| epoch < revoked))
    };
    !head.is_ahead_of(config)
        && head.credential.body.last_epoch.is_none_or(|last| epoch <= last)
        && head.signers().iter().all(was_unrevoked)
}
