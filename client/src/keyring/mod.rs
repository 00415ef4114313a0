//! The keys that values are encrypted with, which no node holds. `cipher` is what one key does, and `file` is how
//! they are kept.

mod cipher;
mod file;
#[cfg(test)]
mod tests;

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::{Arc, PoisonError, RwLock};

use bytes::Bytes;
use rota_core::document::MAX_DOCUMENT_BYTES;
use rota_core::{Digest, Entropy};
use rota_net::OsEntropy;
use zeroize::Zeroizing;

use self::cipher::Secret;
pub(crate) use self::cipher::{Cipher, OVERHEAD_BYTES};
use crate::Error;
use crate::error::Flaw;

const MAX_KEYS: usize = 16;

/// Encryption keys, as in a file made by `rota client key`. All of them decrypt, and the *current* one encrypts.
/// [`Keyspace::encrypted`](crate::kv::Keyspace::encrypted) puts them to use.
///
/// A key is changed in three steps, each of which must reach every user of the keyring before the next begins:
/// [`with_new_key`](Self::with_new_key), [`promoted`](Self::promoted), and, once nothing is stored under the old
/// key, [`without_old_keys`](Self::without_old_keys).
///
/// Clones share their keys, which are erased from memory with the last. `Debug` shows only their ids.
#[derive(Clone)]
pub struct Keyring(Arc<RwLock<Arc<Ciphers>>>);

/// A keyring's keys at one moment.
pub(crate) struct Ciphers {
    /// The oldest comes first.
    all: Vec<Arc<Cipher>>,
    current: usize,
}

impl Keyring {
    /// A keyring of one new key.
    pub fn generate() -> Self {
        Self::of(Ciphers { all: vec![new_key()], current: 0 })
    }

    /// Reads and checks a key file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        // There is room for any file that Rota writes, since a buffer that grows leaves copies behind.
        let (path, mut bytes) = (path.as_ref(), Zeroizing::new(Vec::with_capacity(8 << 10)));
        File::open(path)
            .and_then(|file| file.take(MAX_DOCUMENT_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| {
                Error::invalid(format!("cannot read the key file {}: {error}", path.display()))
            })?;
        Self::parse(&bytes, path.display())
    }

    /// Checks a key file that is already in memory. An error calls it by `name`.
    pub fn parse(bytes: &[u8], name: impl fmt::Display) -> Result<Self, Error> {
        file::parse(bytes).map(Self::of).map_err(|error| Error::invalid(format!("{name} {error}")))
    }

    /// The text of the key file, secrets included. It is erased when it is dropped.
    pub fn to_toml(&self) -> impl AsRef<str> + use<> {
        file::render(&self.ciphers())
    }

    /// The keys' ids, oldest first. They are no secret: each stored value shows its key's.
    pub fn ids(&self) -> Vec<String> {
        self.ciphers().all.iter().map(|cipher| hex::encode(cipher.id)).collect()
    }

    /// The id of the key that encrypts.
    pub fn current(&self) -> String {
        hex::encode(self.ciphers().current().id)
    }

    /// These keys and a new one, which only decrypts so far. A keyring holds at most 16.
    pub fn with_new_key(&self) -> Result<Self, Error> {
        let old = self.ciphers();
        if old.all.len() >= MAX_KEYS {
            return Err(Error::invalid(format!(
                "a key file holds at most {MAX_KEYS} keys; retire the old ones first"
            )));
        }
        let new = std::iter::repeat_with(new_key)
            .find(|new| old.all.iter().all(|cipher| cipher.id != new.id));
        Ok(Self::of(Ciphers { all: old.all.iter().cloned().chain(new).collect(), ..*old }))
    }

    /// These keys, with the newest as the current one.
    pub fn promoted(&self) -> Self {
        let all = self.ciphers().all.clone();
        Self::of(Ciphers { current: all.len() - 1, all })
    }

    /// The current key, and any that are newer.
    pub fn without_old_keys(&self) -> Self {
        let old = self.ciphers();
        Self::of(Ciphers { all: old.all[old.current..].into(), current: 0 })
    }

    /// Gives this keyring and its clones the keys of `new`. Handles and watches that use it go on with those.
    ///
    /// It refuses a keyring that has no key in common with this one. That is the wrong file: nothing stored could be
    /// read, and nobody else could read what was written.
    pub fn replace(&self, new: &Self) -> Result<(), Error> {
        let new = new.ciphers();
        let mut own = self.0.write().unwrap_or_else(PoisonError::into_inner);
        if !own.all.iter().any(|own| new.all.iter().any(|new| new.id == own.id)) {
            return Err(Error::invalid(
                "the new key file has none of the keys that are in use; change keys with `rota client key add`",
            ));
        }
        *own = new;
        Ok(())
    }

    fn of(ciphers: Ciphers) -> Self {
        Self(Arc::new(RwLock::new(Arc::new(ciphers))))
    }

    pub(crate) fn ciphers(&self) -> Arc<Ciphers> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

fn new_key() -> Arc<Cipher> {
    let mut secret = Secret::default();
    OsEntropy.fill(&mut secret[..]);
    Arc::new(Cipher::new(secret))
}

impl Ciphers {
    pub fn current(&self) -> &Cipher {
        &self.all[self.current]
    }

    pub fn has_several(&self) -> bool {
        self.all.len() > 1
    }

    /// Decrypts what is stored at `place`, and says which key that took.
    pub fn decrypt(&self, place: Digest, stored: Bytes) -> Result<(Bytes, &Cipher), Flaw> {
        let id = cipher::key_of(&stored)?;
        let cipher = self.all.iter().find(|cipher| cipher.id == id);
        let cipher = cipher.ok_or_else(|| Flaw::UnknownKey(hex::encode(id)))?;
        Ok((cipher.decrypt(place, stored)?, cipher))
    }
}

impl fmt::Debug for Keyring {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Keyring")
            .field("ids", &self.ids())
            .field("current", &self.current())
            .finish()
    }
}
