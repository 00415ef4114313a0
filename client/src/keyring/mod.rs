//! The keys that values are encrypted with, which no node holds. `cipher` is what one key does, and `file` is how
//! they are kept.

mod cipher;
mod file;
#[cfg(test)]
mod tests;

use std::fmt;
use std::path::Path;
use std::sync::{Arc, PoisonError, RwLock};

use bytes::Bytes;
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
/// Clones share their keys, and the last overwrites them; the TOML parser frees its copies without doing so. `Debug`
/// shows only the keys' ids.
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
        let bytes = Zeroizing::new(crate::profile::read(path.as_ref(), "key file")?);
        Self::parse(&bytes, path.as_ref().display())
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
    /// It refuses a keyring that has neither the current key nor a newer one. That is another file, or an outdated
    /// copy, and could not read what is being written.
    pub fn replace(&self, new: &Self) -> Result<(), Error> {
        let new = new.ciphers();
        let mut own = self.0.write().unwrap_or_else(PoisonError::into_inner);
        if !own.all[own.current..].iter().any(|own| new.all.iter().any(|new| new.id == own.id)) {
            return Err(Error::invalid(
                "the new key file has neither the current key nor a newer one; change keys with `rota client key add`",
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

    /// Whether there is a key that has been added and not yet promoted.
    pub fn has_new(&self) -> bool {
        self.current + 1 < self.all.len()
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
