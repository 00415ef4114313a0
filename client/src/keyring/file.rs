//! A keyring as a file.

use std::sync::Arc;

use rota_core::document::{self, Document, DocumentError};
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use super::cipher::{Cipher, Secret};
use super::{Ciphers, MAX_KEYS};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct KeyringFile {
    current: String,
    keys: Vec<Entry>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    /// It follows from the secret, and so catches a slip in copying.
    id: String,
    secret: String,
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.secret.zeroize();
    }
}

impl Document for KeyringFile {
    const KIND: &'static str = "encryption-keys";
}

fn is_named(cipher: &Cipher, id: &str) -> bool {
    hex::encode(cipher.id).eq_ignore_ascii_case(id.trim())
}

pub fn parse(bytes: &[u8]) -> Result<Ciphers, DocumentError> {
    let file: KeyringFile = document::parse(bytes)?;
    let damaged = |cause: &str| DocumentError::Damaged(cause.into());
    if file.keys.len() > MAX_KEYS {
        return Err(damaged(&format!("it has more than {MAX_KEYS} keys")));
    }
    let mut all: Vec<Arc<Cipher>> = Vec::new();
    for entry in &file.keys {
        let mut secret = Secret::default();
        hex::decode_to_slice(entry.secret.trim(), &mut secret[..])
            .map_err(|_| damaged("a secret is not 64 hexadecimal digits"))?;
        let cipher = Cipher::new(secret);
        if !is_named(&cipher, &entry.id) {
            return Err(damaged("a secret does not match its id"));
        }
        if all.iter().any(|earlier| earlier.id == cipher.id) {
            return Err(damaged("it has a key twice"));
        }
        all.push(Arc::new(cipher));
    }
    let current = all.iter().position(|cipher| is_named(cipher, &file.current));
    Ok(Ciphers {
        all,
        current: current.ok_or_else(|| damaged("its current key is not among its keys"))?,
    })
}

/// It is written by hand, into room that never has to grow, so that no copy of a secret is left behind.
pub fn render(ciphers: &Ciphers) -> Zeroizing<String> {
    let mut text = Zeroizing::new(String::with_capacity(128 * (ciphers.all.len() + 1)));
    let (kind, current) = (KeyringFile::KIND, hex::encode(ciphers.current().id));
    text.push_str(&format!("kind = \"{kind}\"\nformat = 1\ncurrent = \"{current}\"\n"));
    for cipher in &ciphers.all {
        let mut digits = Zeroizing::new([0; 64]);
        hex::encode_to_slice(&cipher.secret[..], &mut digits[..]).expect("a byte has two digits");
        text.push_str(&format!("\n[[keys]]\nid = \"{}\"\nsecret = \"", hex::encode(cipher.id)));
        text.extend(digits.iter().map(|&digit| char::from(digit)));
        text.push_str("\"\n");
    }
    text
}
