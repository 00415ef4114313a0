//! The format of an encrypted value: 4 bytes that mark it, the 4 of its key's id, and then AES-256-GCM-SIV's
//! ciphertext and tag (RFC 8452).
//!
//! Encryption is deterministic, so that replicas can compare values for equality. That is safe with this cipher
//! alone among the usual ones: all that a repeated nonce gives away is whether two values are equal. The nonce and
//! the associated data are a hash of the value's *place*, so equal values in different places look unrelated, and
//! a value that is moved does not decrypt.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Prk};
use bytes::{Buf, Bytes, BytesMut};
use rota_core::Digest;
use zeroize::Zeroizing;

use crate::error::Flaw;

/// No UTF-8 text begins so, and the last byte is the format's version.
const MARK: [u8; 4] = *b"\xf5RE\x01";
const HEADER_BYTES: usize = MARK.len() + size_of::<KeyId>();
const TAG_BYTES: usize = 16;
/// What encryption adds to a value.
pub const OVERHEAD_BYTES: usize = HEADER_BYTES + TAG_BYTES;

const WITHIN_LIMITS: &str = "the lengths are within the algorithm's limits";

/// Names a key, and tells nothing of it.
pub type KeyId = [u8; 4];
pub type Secret = Zeroizing<[u8; 32]>;

/// One key, with its schedule computed.
pub struct Cipher {
    pub id: KeyId,
    pub secret: Secret,
    key: LessSafeKey,
}

impl Cipher {
    pub fn new(secret: Secret) -> Self {
        let root = Prk::new_less_safe(HKDF_SHA256, &secret[..]);
        let key = root.expand(&[b"rota encryption key"], &AES_256_GCM_SIV).expect(WITHIN_LIMITS);
        let key = LessSafeKey::new(UnboundKey::from(key));
        let mut id = [0; 32];
        let derived = root.expand(&[b"rota encryption key id"], HKDF_SHA256);
        derived.and_then(|derived| derived.fill(&mut id)).expect(WITHIN_LIMITS);
        Self { id: std::array::from_fn(|at| id[at]), secret, key }
    }

    pub fn encrypt(&self, place: Digest, value: &[u8]) -> Bytes {
        let mut stored = Vec::with_capacity(value.len() + OVERHEAD_BYTES);
        for part in [&MARK[..], &self.id, value] {
            stored.extend_from_slice(part);
        }
        let body = &mut stored[HEADER_BYTES..];
        let tag = self.key.seal_in_place_separate_tag(nonce(place), Aad::from(place.0), body);
        stored.extend_from_slice(tag.expect(WITHIN_LIMITS).as_ref());
        stored.into()
    }

    /// Decrypts a value that names this key. It does so in place, unless the buffer is shared.
    pub fn decrypt(&self, place: Digest, stored: Bytes) -> Result<Bytes, Flaw> {
        let length = stored.len().checked_sub(OVERHEAD_BYTES).ok_or(Flaw::Altered)?;
        let mut value = BytesMut::from(stored);
        value.advance(HEADER_BYTES);
        let (body, tag) = value.split_at_mut(length);
        self.key
            .open_in_place_separate_tag(nonce(place), Aad::from(place.0), tag, body)
            .map_err(|_| Flaw::Altered)?;
        value.truncate(length);
        Ok(value.freeze())
    }

    /// Every value under this key lies strictly between these two, in the order of bytes, and none under another
    /// key does.
    pub fn bounds(&self) -> [Bytes; 2] {
        let header =
            u64::from(u32::from_be_bytes(MARK)) << 32 | u64::from(u32::from_be_bytes(self.id));
        [header, header + 1].map(|bound| Bytes::copy_from_slice(&bound.to_be_bytes()))
    }
}

fn nonce(place: Digest) -> Nonce {
    Nonce::assume_unique_for_key(std::array::from_fn(|at| place.0[at]))
}

/// The key that a stored value claims to be under.
pub fn key_of(stored: &[u8]) -> Result<KeyId, Flaw> {
    let rest = stored.strip_prefix(&MARK).ok_or(Flaw::NotEncrypted)?;
    rest.first_chunk().copied().ok_or(Flaw::Altered)
}
