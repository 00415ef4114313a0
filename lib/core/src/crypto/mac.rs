//! Message authentication between two keys that have no connection.
//!
//! They agree on a secret by X25519, with their Ed25519 keys converted as libsodium converts them, so
//! no handshake is needed. A tag is keyed BLAKE3.

use curve25519_dalek::edwards::CompressedEdwardsY;
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha512};
use zeroize::Zeroizing;

use crate::{ClusterId, Digest, PublicKey, SecretKey, Statement, memo};

/// A secret that only the holders of two keys know.
pub struct PairKey(Zeroizing<[u8; 32]>);

/// A message authentication code.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Tag(pub Digest);

impl PairKey {
    /// `None` if `theirs` is no key, or one that would make the secret public.
    pub fn between(mine: &SecretKey, theirs: PublicKey) -> Option<Self> {
        let agree = || {
            let point =
                CompressedEdwardsY(theirs.0).decompress().filter(|p| !p.is_small_order())?;
            let expanded = Zeroizing::new(<[u8; 64]>::from(Sha512::digest(mine.seed())));
            let shared =
                Zeroizing::new(point.to_montgomery().mul_clamped(*expanded.first_chunk()?).0);
            Some(blake3::derive_key("rota pair key", &*shared))
        };
        memo::pure("x25519", &(mine.public(), theirs), agree).map(|key| Self(key.into()))
    }

    /// Authenticates `statement`. \[S2\] Both ends have the key, so the statement has to say which
    /// of them makes it, or it could be reflected.
    pub fn tag(&self, cluster: ClusterId, statement: &impl Statement) -> Tag {
        Tag(Digest(blake3::keyed_hash(&self.0, &statement.digest(cluster).0).into()))
    }

    /// Whether `tag` authenticates `statement`. The comparison takes constant time.
    pub fn tagged(&self, cluster: ClusterId, statement: &impl Statement, tag: Tag) -> bool {
        blake3::Hash::from(self.tag(cluster, statement).0.0) == tag.0.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::key;

    #[derive(Serialize)]
    struct Word(u8);

    impl Statement for Word {
        const PURPOSE: &'static str = "test";
    }

    #[test]
    fn a_tag_holds_between_its_two_keys_and_for_its_statement_only() {
        let pair = |mine, theirs| PairKey::between(&key(mine), key(theirs).public()).unwrap();
        let cluster = ClusterId([1; 32]);
        let tag = pair(0, 1).tag(cluster, &Word(1));
        assert!(pair(1, 0).tagged(cluster, &Word(1), tag));
        assert!(!pair(1, 0).tagged(cluster, &Word(2), tag));
        assert!(!pair(1, 0).tagged(ClusterId([2; 32]), &Word(1), tag));
        assert!(!pair(2, 0).tagged(cluster, &Word(1), tag));
    }

    #[test]
    fn a_key_of_small_order_is_refused() {
        let identity = PublicKey(std::array::from_fn(|at| u8::from(at == 0)));
        assert!(PairKey::between(&key(0), identity).is_none());
    }
}
