//! Whether a Config allows a record to be believed.

use rota_core::{Certificate, CertificateCache, Config, Digest, Epoch, Grant, PublicKey, Role};

use super::{BatchSignatures, Deposit, Deposited, Head, Record, VersionTag};
use crate::table::Row;

/// A record that has proved itself.
pub(crate) struct Checked {
    key: Digest,
    record: Record,
}

impl Checked {
    pub fn key(&self) -> Digest {
        self.key
    }

    pub fn version_tag(&self) -> Option<VersionTag> {
        self.record.version_tag()
    }

    pub fn into_record(self) -> Record {
        self.record
    }
}

/// Checks records, and remembers the credentials and signatures that it has seen.
#[derive(Default)]
pub(crate) struct Checker {
    credentials: CertificateCache,
    pub batch_signatures: BatchSignatures,
}

impl Checker {
    pub fn check(&mut self, record: Record, config: &Config) -> Option<Checked> {
        let key = record.key();
        let is_genuine = record.matches_head()
            && match &record {
                Record::Chunk(deposit, _) => self.is_deposit_of(key, deposit, config),
                Record::Object(head, _) => self.is_proved(key, head, config),
                Record::Row(row) => self.is_genuine(row, config),
            };
        is_genuine.then_some(Checked { key, record })
    }

    fn is_deposit_of(&mut self, key: Digest, deposit: &Deposit, config: &Config) -> bool {
        self.had_role(deposit.writer, Role::Writer, &deposit.credential, config)
            && deposit.writer.signed(config.cluster(), &Deposited(key), &deposit.signature)
    }

    pub fn is_head_of(&mut self, key: Digest, head: &Head, config: &Config) -> bool {
        head.name().key() == key && self.is_proved(key, head, config)
    }

    /// `key` is the head's own.
    fn is_proved(&mut self, key: Digest, head: &Head, config: &Config) -> bool {
        let role = if head.provenance.is_some() { Role::Admin } else { Role::Writer };
        head.name().check().is_ok()
            && !head.is_ahead_of(config)
            && was_in_force(head.version.writer, &head.credential, head.version.count.epoch, config)
            && self.had_role(head.version.writer, role, &head.credential, config)
            && head.is_signed(key, config.cluster(), &mut self.batch_signatures)
    }

    /// Whether each column is signed by one who could write the table then.
    pub fn is_genuine(&mut self, row: &Row, config: &Config) -> bool {
        let Ok(Some(policy)) = config.policy(row.name().table()) else { return false };
        row.is_well_formed()
            && !row.is_ahead_of(config)
            && row.signatures().all(|signed| {
                let Some(signed) = signed else { return false };
                policy.allows(signed.writer, signed.epoch, signed.stamp)
                    && was_in_force(signed.writer, signed.credential, signed.epoch, config)
                    && self.had_role(signed.writer, Role::Writer, signed.credential, config)
                    && self.batch_signatures.holds(
                        &signed.batch_signature,
                        config.cluster(),
                        signed.writer,
                        signed.digest,
                    )
            })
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
fn was_in_force(
    writer: PublicKey,
    credential: &Certificate,
    epoch: Epoch,
    config: &Config,
) -> bool {
    let was_unrevoked = |key| {
        let found = config.body().revoked.search(key);
        found.is_ok_and(|(_, revoked)| revoked.is_none_or(|&revoked| epoch < revoked))
    };
    credential.body.last_epoch.is_none_or(|last| epoch <= last)
        && [writer, credential.signer].iter().all(was_unrevoked)
}

// [S39] A signature bears only the epoch and the stamp that its signer chose. So what a key has signed
// since it was revoked, or since its credential ran out, looks like what it signed before, and a replica
// takes neither on a client's word.

fn is_in_force(writer: PublicKey, credential: &Certificate, config: &Config) -> bool {
    let is_revoked = |key| config.body().revoked.contains_key(key);
    credential.body.check_epoch(config.epoch()).is_ok()
        && ![writer, credential.signer].iter().any(is_revoked)
}

impl Record {
    /// Whether all who have signed it could still write it under `config`.
    pub(crate) fn is_by_present_writers(&self, config: &Config) -> bool {
        match self {
            Self::Chunk(deposit, _) => is_in_force(deposit.writer, &deposit.credential, config),
            Self::Object(head, _) => is_in_force(head.version.writer, &head.credential, config),
            Self::Row(row) => row.is_by_present_writers(config),
        }
    }
}

impl Row {
    /// As for a record. Its writers also have to be in its table's policy still.
    pub(crate) fn is_by_present_writers(&self, config: &Config) -> bool {
        let Ok(Some(policy)) = config.policy(self.name().table()) else { return false };
        self.signers().all(|(writer, credential)| {
            policy.has_writer(writer) && is_in_force(writer, credential, config)
        })
    }
}
