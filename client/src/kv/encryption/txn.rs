//! Transactions on encrypted values.
//!
//! Replicas compare ciphertexts. If two are equal, so are the values. If they differ, the stored value may still be
//! the same one under another key, or no value at all but a forgery. So before a comparison may count as unequal,
//! the client reads the stored value, checks that it decrypts, and encrypts the operand with the same key.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use futures_util::future::try_join_all;
use rota_kv::values::{self, Use};

use crate::keyring::{Cipher, Ciphers};
use crate::kv::{
    self, Compare, Keys, Keyspace, MAX_KEY_BYTES, MAX_TXN_OPS, OpResult, Relation, Result, Run,
    Txn, TxnResult, unexpected,
};
use crate::{Error, Keyring};

/// How often a transaction is tried while its compared keys are created, deleted or re-encrypted under it.
const MAX_ATTEMPTS: usize = 64;

/// The comparisons of values in a transaction.
#[derive(Default)]
struct Compared {
    keys: BTreeSet<Bytes>,
    /// Whether one is for inequality, or nested. Otherwise the transaction's success proves that all were equal.
    may_pass_unequal: bool,
}

/// For each compared key that exists, the encryption key that its value was under when it was read.
type Found<'a> = BTreeMap<&'a Bytes, &'a Cipher>;

impl Keyspace {
    pub(in crate::kv) async fn run_encrypted(
        &self,
        keyring: &Keyring,
        run: Run,
        mut txn: Txn,
    ) -> Result<TxnResult> {
        let compared = self.encrypt_puts(&keyring.ciphers(), &mut txn)?;
        let mut result = if compared.keys.is_empty() {
            self.send(run, txn.clone()).await?
        } else {
            // Boxed, so that the future of every other transaction stays small.
            Box::pin(self.run_comparing(keyring, run, &txn, &compared)).await?
        };
        // The keyring may have gained a key meanwhile, which another writer uses already.
        let ciphers = keyring.ciphers();
        let mut decrypt = |entry: &mut _| self.decrypt_with(&ciphers, entry).map(drop);
        match values::visit_returned(&txn, &mut result, &mut decrypt) {
            Err(Error::Undecryptable { key, flaw, .. }) if has_written(&result) => {
                Err(Error::Undecryptable { key, flaw, written_at: Some(result.revision) })
            }
            decrypted => decrypted.map(|()| result),
        }
    }

    /// Encrypts the values that are put, and checks the comparisons. Their operands stay plain, so the transaction
    /// must not be sent as it is if there are any.
    fn encrypt_puts(&self, ciphers: &Ciphers, txn: &mut Txn) -> Result<Compared> {
        let mut compared = Compared::default();
        values::visit_sent(txn, &mut |what, value| {
            match what {
                Use::Put(key) => *value = ciphers.current().encrypt(self.place(key), value),
                Use::Compare { key: None, .. } => {
                    return Err(Error::NeedsPlaintext("compare the values of a range of keys"));
                }
                Use::Compare {
                    key: Some(key),
                    relation: relation @ (Relation::Equal | Relation::NotEqual),
                    is_nested,
                } => {
                    compared.keys.insert(key.clone());
                    compared.may_pass_unequal |= is_nested || relation == Relation::NotEqual;
                }
                Use::Compare { .. } => {
                    return Err(Error::NeedsPlaintext("tell whether a value is less or greater"));
                }
            }
            Ok(())
        })?;
        if compared.keys.len() > MAX_TXN_OPS {
            return Err(kv::Error::TooManyOps.into());
        }
        Ok(compared)
    }

    async fn run_comparing(
        &self,
        keyring: &Keyring,
        run: Run,
        txn: &Txn,
        compared: &Compared,
    ) -> Result<TxnResult> {
        // A compare-and-swap that succeeds needs no read. One that fails has done nothing, and is run again below.
        if !compared.may_pass_unequal {
            let hopeful = self.with_operands(txn, &keyring.ciphers(), &Found::new())?;
            let result = self.send(run, values::without_otherwise(hopeful)).await?;
            if result.succeeded {
                return Ok(result);
            }
        }
        let stored = self.as_stored();
        for _ in 0..MAX_ATTEMPTS {
            let can_exist =
                compared.keys.iter().filter(|key| (1..=MAX_KEY_BYTES).contains(&key.len()));
            let reads: Vec<_> = can_exist.map(|key| stored.get(key)).collect();
            let mut entries: Vec<_> = try_join_all(reads).await?.into_iter().flatten().collect();
            let (ciphers, mut found) = (keyring.ciphers(), Found::new());
            for entry in &mut entries {
                let cipher = self.decrypt_with(&ciphers, entry)?;
                found.insert(&entry.key, cipher);
            }
            let txn = self.with_operands(txn, &ciphers, &found)?;
            let mut guarded = match self.send(run, guard(compared, &found).then(txn.clone())).await
            {
                // The guard has taken it past a limit. With one key, no genuine value can change its key meanwhile.
                Err(Error::Kv(kv::Error::TooManyOps) | Error::InvalidInput(_))
                    if !ciphers.has_several() =>
                {
                    return self.send(run, txn).await;
                }
                guarded => guarded?,
            };
            match guarded.results.pop() {
                Some(OpResult::Txn(result)) => return Ok(result),
                None if !guarded.succeeded => {}
                _ => return Err(unexpected()),
            }
        }
        Err(Error::Unavailable { may_have_happened: false, reached_cluster: true })
    }

    /// The transaction with each operand encrypted: as its key's value was found, or else with the current key.
    fn with_operands(&self, txn: &Txn, ciphers: &Ciphers, found: &Found) -> Result<Txn> {
        let mut txn = txn.clone();
        values::visit_sent(&mut txn, &mut |what, value| {
            if let Use::Compare { key: Some(key), .. } = what {
                let cipher = found.get(key).copied().unwrap_or(ciphers.current());
                *value = cipher.encrypt(self.place(key), value);
            }
            Result::Ok(())
        })?;
        Ok(txn)
    }
}

/// The conditions that each compared key is still absent, or still under the same encryption key. Without them, a
/// value that was re-encrypted just after it was read would count as unequal to itself. They do not ask that the
/// value is unchanged, or a transaction on a busy key might never run.
fn guard(compared: &Compared, found: &Found) -> Txn {
    compared.keys.iter().fold(Txn::new(), |txn, key| match found.get(key).map(|it| it.bounds()) {
        Some([below, above]) => txn
            .when(Compare::value(Keys::one(key), Relation::Greater, below))
            .when(Compare::value(Keys::one(key), Relation::Less, above)),
        None => txn.when(Compare::version(Keys::one(key), Relation::Equal, 0)),
    })
}

fn has_written(result: &TxnResult) -> bool {
    result.results.iter().any(|result| match result {
        OpResult::Range(_) | OpResult::Delete(0, _) => false,
        OpResult::Txn(nested) => has_written(nested),
        _ => true,
    })
}
