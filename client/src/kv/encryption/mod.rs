//! Encryption of a keyspace's values. The command and the gateway have no other: they use a handle that does this.
//!
//! `txn` has transactions, and `reencrypt` rewrites a keyspace under the current key.

mod reencrypt;
mod txn;

use std::mem::take;

use bytes::Bytes;
use rota_core::Digest;

pub use self::reencrypt::{IfPlain, Reencryption};
use super::{KeyValue, Keys, Keyspace, Range, Result};
use crate::keyring::{Cipher, Ciphers};
use crate::{Error, Keyring};

/// How many values [`Keyspace::check_keyring`] tries.
const SAMPLED_VALUES: u64 = 64;

impl Keyspace {
    /// A handle on the same keyspace that encrypts the values that it writes, and decrypts those that it reads.
    /// Keys, leases and revisions stay as they are.
    ///
    /// - A stored value that does not decrypt fails the call that would return or compare it, with
    ///   [`Error::Undecryptable`]. It can still be listed by [`Range::keys_only`], put and
    ///   deleted.
    /// - Values can be compared only for equality, and one key at a time. Other comparisons of values, and
    ///   [`Keyspace::increment`], fail with [`Error::NeedsPlaintext`].
    /// - Each value takes 24 bytes more.
    pub fn encrypted(&self, keyring: &Keyring) -> Self {
        Self { item: self.item.clone(), keyring: Some(keyring.clone()) }
    }

    /// Fails with [`Error::Undecryptable`] if the keyspace has values and none of its first 64 decrypts. A put does not
    /// notice a wrong key file, and would store what no other program can read, so a server calls this as it starts.
    pub async fn check_keyring(&self) -> Result<()> {
        if self.keyring.is_none() {
            return Ok(());
        }
        let sample =
            self.as_stored().range(Range::new(Keys::prefix("")).limit(SAMPLED_VALUES)).await?;
        let tries = sample.entries.into_iter().map(|entry| self.decrypt(entry).map(drop));
        tries.reduce(Result::or).unwrap_or(Ok(()))
    }

    /// Decrypts an entry that a handle without keys has read. A program that watches through such a handle can thus
    /// go on past a value that does not decrypt. If this handle has no keys either, the entry stays as it is.
    pub fn decrypt(&self, mut entry: KeyValue) -> Result<KeyValue> {
        self.decrypt_all([&mut entry]).map(|()| entry)
    }

    pub(super) fn decrypt_all<'a>(
        &self,
        entries: impl IntoIterator<Item = &'a mut KeyValue>,
    ) -> Result<()> {
        let Some(ciphers) = self.keyring.as_ref().map(Keyring::ciphers) else { return Ok(()) };
        entries.into_iter().try_for_each(|entry| self.decrypt_with(&ciphers, entry).map(drop))
    }

    /// Also says which key the value was under.
    fn decrypt_with<'a>(&self, ciphers: &'a Ciphers, entry: &mut KeyValue) -> Result<&'a Cipher> {
        let (value, cipher) =
            ciphers.decrypt(self.place(&entry.key), take(&mut entry.value)).map_err(|flaw| {
                Error::Undecryptable { key: entry.key.clone(), flaw, written_at: None }
            })?;
        entry.value = value;
        Ok(cipher)
    }

    /// What is to be stored for a key's value.
    pub(super) fn encrypt(&self, key: &Bytes, value: Bytes) -> Bytes {
        match &self.keyring {
            Some(keyring) => keyring.ciphers().current().encrypt(self.place(key), &value),
            None => value,
        }
    }

    fn place(&self, key: &Bytes) -> Digest {
        place(self.item.name(), key)
    }

    /// The handle that reads and writes the stored bytes.
    fn as_stored(&self) -> Self {
        Self { item: self.item.clone(), keyring: None }
    }
}

/// What a value is bound to. The cluster is no part of it, so that a backup can be restored into another.
pub(crate) fn place(keyspace: &str, key: &Bytes) -> Digest {
    Digest::of("rota encrypted value of a key", &(keyspace, key))
}
