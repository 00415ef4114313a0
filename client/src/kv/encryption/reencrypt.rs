//! Rewrites a keyspace's values under the current key, while others use it.

use futures_util::{StreamExt, TryStreamExt, stream};

use crate::Error;
use crate::error::Flaw;
use crate::keyring::{Ciphers, OVERHEAD_BYTES};
use crate::kv::{
    Compare, KeyValue, Keys, Keyspace, MAX_REQUEST_BYTES, Put, Range, Relation, Result, Txn,
};

/// The writes under way, which is enough to fill a block and leaves room for other clients.
const WRITES_AT_ONCE: usize = 128;
/// How often a key is tried that others keep writing without bringing it under the current key.
const MAX_ATTEMPTS: usize = 16;
const MAX_CAUSES: usize = 10;
/// No less than what a rewrite's request has besides its value and three copies of its key.
const FRAMING_BYTES: usize = 64;

/// What [`Keyspace::reencrypt`] does with a value that is not encrypted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IfPlain {
    /// Leaves it, and reports it. Anyone who may write can have put it there.
    Report,
    /// Takes it as genuine, and encrypts it.
    Encrypt,
}

/// What [`Keyspace::reencrypt`] has done.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reencryption {
    /// How many keys the keyspace has.
    pub keys: u64,
    /// How many of them it has written.
    pub rewritten: u64,
    /// How many are still not under the current key. No old key may go unless this is 0.
    pub left: u64,
    /// Why, for the first ten of those.
    pub causes: Vec<String>,
    /// The history before this revision may hold values under other keys.
    pub revision: u64,
}

enum Outcome {
    /// It was under the current key already, or another writer has brought it there or deleted it.
    Current,
    Rewritten,
    Left(String),
}

/// One walk over the keyspace.
struct Pass<'a> {
    stored: &'a Keyspace,
    ciphers: &'a Ciphers,
    if_plain: IfPlain,
    /// How often a key may be written. A pass that only checks has none.
    attempts: usize,
}

impl Keyspace {
    /// Writes each value that is under another key again, under the current one. Every other writer must be using
    /// that key by now. It can be interrupted, and run again.
    ///
    /// A key is written only if it has not changed since it was read, and keeps its lease. To watchers that is a put
    /// of the same value, which raises the key's `mod_revision` and `version`.
    pub async fn reencrypt(&self, if_plain: IfPlain) -> Result<Reencryption> {
        let no_keys = || Error::invalid("only a handle that has encryption keys can re-encrypt");
        let ciphers = self.keyring.as_ref().ok_or_else(no_keys)?.ciphers();
        // With an outdated copy of the file, it would put values back under a key that others have retired.
        if ciphers.has_new() {
            return Err(Error::invalid(
                "the key file has a new key that is not current yet, and nothing was changed; run `rota client key \
                 promote` first, or use the newest copy of the file",
            ));
        }
        let stored = self.as_stored();
        let pass = Pass { stored: &stored, ciphers: &ciphers, if_plain, attempts: MAX_ATTEMPTS };
        let rewritten = pass.run().await?.rewritten;
        let revision = self.revision().await?;
        // This finds a writer that has gone on with an old key, behind the first pass.
        let checked = Pass { attempts: 0, ..pass }.run().await?;
        Ok(Reencryption { rewritten, revision, ..checked })
    }
}

impl Pass<'_> {
    async fn run(&self) -> Result<Reencryption> {
        let (mut done, mut rest) = (Reencryption::default(), Some(Keys::prefix("")));
        while let Some(keys) = rest {
            // Each page is of the newest revision, so that no compaction can end a long pass.
            let page = self.stored.range(Range::new(keys)).await?;
            let last = page.entries.last().filter(|_| page.more);
            rest = last.map(|last| Keys::starting_at([&last.key[..], &[0]].concat()));
            let mut outcomes = stream::iter(page.entries)
                .map(|entry| self.settle(entry))
                .buffer_unordered(WRITES_AT_ONCE);
            while let Some(outcome) = outcomes.try_next().await? {
                done.keys += 1;
                match outcome {
                    Outcome::Current => {}
                    Outcome::Rewritten => done.rewritten += 1,
                    Outcome::Left(cause) => {
                        done.left += 1;
                        done.causes.extend((done.causes.len() < MAX_CAUSES).then_some(cause));
                    }
                }
            }
        }
        Ok(done)
    }

    /// Brings one key under the current key, if it can.
    async fn settle(&self, mut entry: KeyValue) -> Result<Outcome> {
        let (key, current) = (entry.key.clone(), self.ciphers.current());
        let place = self.stored.place(&key);
        let left = |cause: &dyn std::fmt::Display| {
            Ok(Outcome::Left(format!("the value of \"{}\" {cause}", key.escape_ascii())))
        };
        for attempt in 0..=self.attempts {
            let value = match self.ciphers.decrypt(place, entry.value.clone()) {
                Ok((_, cipher)) if cipher.id == current.id => return Ok(Outcome::Current),
                Ok((value, _)) => value,
                Err(Flaw::NotEncrypted) if self.if_plain == IfPlain::Encrypt => entry.value,
                Err(flaw) => return left(&flaw),
            };
            if 3 * key.len() + value.len() + OVERHEAD_BYTES + FRAMING_BYTES > MAX_REQUEST_BYTES {
                return left(
                    &"is too near the limit of a request to be written under a condition; put it again, or shorten it",
                );
            }
            if attempt == self.attempts {
                break;
            }
            let rewrite = Txn::new()
                .when(Compare::mod_revision(Keys::one(&key), Relation::Equal, entry.mod_revision))
                .then(Put::new(&key, current.encrypt(place, &value)).keep_lease());
            if self.stored.txn(rewrite).await?.succeeded {
                return Ok(Outcome::Rewritten);
            }
            match self.stored.get(&key).await? {
                Some(newer) => entry = newer,
                None => return Ok(Outcome::Current),
            }
        }
        left(
            &"has been written meanwhile, and not with the current key; give every writer this key file",
        )
    }
}
