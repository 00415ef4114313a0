//! Verifies records against a Config: their hashes, their signatures, and their writers'
//! credentials.
//!
//! There are two questions, and revocation is what separates them.
//!
//! - Is a record *genuine*: could its writers write it in the epoch that it names? That stays true
//!   under every later Config, so state transfer keeps what a writer wrote before it was revoked.
//! - Is it *by present writers*: could they still write it today? A replica asks this too of what a
//!   client brings \[S39\].

use rota_core::{
    Access, Certificate, CertificateCache, Config, Credential, Digest, Epoch, Need, PublicKey,
    Role, StoreKind,
};

use super::{Deposit, Deposited, Head, Record, VersionTag};
use crate::batch_signature::BatchSignatures;
use crate::table::Row;

/// A record that has been verified. Only [`Checker::check`] makes one, so a function that takes it
/// cannot be given a forgery.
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

/// Verifies records, with caches of the credentials and signatures that it has found good.
#[derive(Default)]
pub(crate) struct Checker {
    credentials: CertificateCache,
    pub batch_signatures: BatchSignatures,
    /// The kind of store that all records count as, if they are a mode's and not the ring's.
    store_kind: Option<StoreKind>,
}

impl Checker {
    pub fn new(store_kind: Option<StoreKind>) -> Self {
        Self { store_kind, ..Self::default() }
    }

    /// Returns the record if it is genuine. A record that is ahead of `config` fails too, so
    /// callers that must not take that for a forgery ask [`Record::is_ahead_of`] first.
    pub fn check(&mut self, record: Record, config: &Config) -> Option<Checked> {
        let key = record.key();
        let is_genuine = record.matches_head()
            && match &record {
                Record::Chunk(deposit, _) => self.is_deposit_of(key, deposit, config),
                Record::Object(head, _) => self.is_genuine_head(key, head, config),
                Record::Row(row) => self.is_genuine(row, config),
            };
        is_genuine.then_some(Checked { key, record })
    }

    fn is_deposit_of(&mut self, key: Digest, deposit: &Deposit, config: &Config) -> bool {
        let need = Need::any(Access::Write, StoreKind::Blob);
        self.had_right(deposit.writer, Role::Writer, need, &deposit.credential, config)
            && deposit.writer.signed(config.cluster(), &Deposited(key), &deposit.signature)
    }

    /// Whether `head` is a genuine version of the object under `key`.
    pub fn is_head_of(&mut self, key: Digest, head: &Head, config: &Config) -> bool {
        head.name().key() == key && self.is_genuine_head(key, head, config)
    }

    /// Whether `head` is genuine. The caller has checked that `key` is the head's own.
    fn is_genuine_head(&mut self, key: Digest, head: &Head, config: &Config) -> bool {
        // A restored version is signed by an admin, who need not be one of the object's writers.
        let role = if head.provenance.is_some() { Role::Admin } else { Role::Writer };
        let need = head.name().need(Access::Write);
        head.name().check().is_ok()
            && !head.is_ahead_of(config)
            && was_in_force(head.version.writer, &head.credential, head.version.count.epoch, config)
            && self.had_right(head.version.writer, role, need, &head.credential, config)
            && head.is_signed(key, config.cluster(), &mut self.batch_signatures)
    }

    /// \[S26\] Whether each column is signed by a writer that the table's policy allowed at that
    /// epoch and stamp.
    pub fn is_genuine(&mut self, row: &Row, config: &Config) -> bool {
        let Ok(Some(policy)) = config.policy(row.name().table()) else { return false };
        let need = row.name().need(Access::Write);
        row.is_well_formed()
            && !row.is_ahead_of(config)
            && row.signatures().all(|signed| {
                let Some(signed) = signed else { return false };
                policy.allows(signed.writer, signed.epoch, signed.stamp)
                    && was_in_force(signed.writer, signed.credential, signed.epoch, config)
                    && self.had_right(signed.writer, Role::Writer, need, signed.credential, config)
                    && self.batch_signatures.holds(
                        &signed.batch_signature,
                        config.cluster(),
                        signed.writer,
                        signed.digest,
                    )
            })
    }

    /// Whether an authority, present or past, gave `holder` the role and the scope. Revocation and
    /// expiry do not count here: what a writer wrote must outlive its credential.
    ///
    /// \[S54\] So a record from outside its signer's scopes is a forgery, whoever brings it: the
    /// signer, a reader that writes it back, or a member in a handover.
    fn had_right(
        &mut self,
        holder: PublicKey,
        role: Role,
        need: Need,
        credential: &Certificate,
        config: &Config,
    ) -> bool {
        let need = self.store_kind.map_or(need, |kind| need.in_store(kind));
        let suffices = |it: Credential| it.key == holder && it.role >= role && it.allows(need);
        credential.body.grant.credential().is_some_and(suffices)
            && !config.is_behind(credential)
            && self.credentials.verify(credential, config.cluster()).is_some()
    }
}

/// Whether the credential was neither revoked nor expired in `epoch`. Once this holds it does under
/// every later Config, so no handover loses what a replica has taken.
fn was_in_force(
    writer: PublicKey,
    credential: &Certificate,
    epoch: Epoch,
    config: &Config,
) -> bool {
    let was_before = |ends: [Option<Epoch>; 2]| ends.into_iter().flatten().all(|end| epoch < end);
    credential.body.last_epoch.is_none_or(|last| epoch <= last)
        && config.revocations(writer, credential).is_ok_and(was_before)
}

// [S39] A signature bears only the epoch and the stamp that its signer chose. So what a key has signed
// since it was revoked, or since its credential ran out, looks like what it signed before, and a replica
// takes neither on a client's word.

fn is_in_force(writer: PublicKey, credential: &Certificate, config: &Config) -> bool {
    credential.body.check_epoch(config.epoch()).is_ok()
        && matches!(config.revocations(writer, credential), Ok([None, None]))
}

impl Record {
    /// Whether all who have signed the record could still write it under `config`.
    pub(crate) fn is_by_present_writers(&self, config: &Config) -> bool {
        match self {
            Self::Chunk(deposit, _) => is_in_force(deposit.writer, &deposit.credential, config),
            Self::Object(head, _) => is_in_force(head.version.writer, &head.credential, config),
            Self::Row(row) => row.is_by_present_writers(config),
        }
    }
}

impl Row {
    /// Whether all who have signed the row's cells could still write them under `config`. That
    /// includes being among the table's writers.
    pub(crate) fn is_by_present_writers(&self, config: &Config) -> bool {
        let Ok(Some(policy)) = config.policy(self.name().table()) else { return false };
        self.signers().all(|(writer, credential)| {
            policy.has_writer(writer) && is_in_force(writer, credential, config)
        })
    }
}
