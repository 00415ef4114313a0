//! Ed25519 keys, and statements signed with them.
//!
//! A [`Signed`] statement is what a peer sent, and a [`Verified`] one has had its signature
//! checked, so the types show where that check has been made. Verification follows ZIP 215, under
//! which single and batch checks agree on every signature. Replicas could otherwise disagree about
//! a crafted one.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use ed25519_zebra::{SigningKey, VerificationKey, batch};
use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::SeedableRng;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::encoding::hex_array::{self, hex_array};
use crate::{ClusterId, Digest, memo};

const VERIFY: &str = "ed25519 verify";

/// Something that can be signed.
///
/// \[S2\] What is signed covers the purpose and the cluster. A statement about a group or an epoch
/// names it in its own fields.
pub trait Statement: Serialize {
    const PURPOSE: &'static str;

    fn digest(&self, cluster: ClusterId) -> Digest {
        Digest::of(Self::PURPOSE, &(cluster, self))
    }
}

hex_array!(
    /// Names a node, a client or the authority.
    PublicKey,
    32
);

hex_array!(Signature, 64);

impl PublicKey {
    /// Whether `signature` is this key's on `statement`, in `cluster`.
    pub fn signed(
        &self,
        cluster: ClusterId,
        statement: &impl Statement,
        signature: &Signature,
    ) -> bool {
        self.signed_digest(statement.digest(cluster), signature)
    }

    fn signed_digest(&self, digest: Digest, signature: &Signature) -> bool {
        memo::pure(VERIFY, &(self, digest, signature), || {
            let signature = ed25519_zebra::Signature::from_bytes(&signature.0);
            VerificationKey::try_from(self.0)
                .and_then(|key| key.verify(&signature, &digest.0))
                .is_ok()
        })
    }
}

/// Batch verification: whether every key has signed the statement. It agrees with
/// [`PublicKey::signed`], and costs less.
pub fn all_signed(
    cluster: ClusterId,
    statement: &impl Statement,
    signatures: &[(PublicKey, Signature)],
) -> bool {
    if memo::is_on() {
        return signatures.iter().all(|(key, signature)| key.signed(cluster, statement, signature));
    }
    let digest = statement.digest(cluster);
    let claims: Vec<_> = signatures.iter().map(|&(key, it)| (key, digest, it)).collect();
    verify_batch(&claims)
}

/// For each statement, what [`Signed::is_genuine`] says of it. They are checked as one batch, and only if that
/// fails one by one, so a bad signature costs the others time and nothing else.
pub fn which_are_genuine<T: Statement>(cluster: ClusterId, signed: &[Signed<T>]) -> Vec<bool> {
    let claim = |it: &Signed<T>| (it.signer, it.body.digest(cluster), it.signature);
    let claims: Vec<_> = signed.iter().map(claim).collect();
    let are_all = claims.len() > 1 && !memo::is_on() && verify_batch(&claims);
    claims.iter().map(|(key, digest, it)| are_all || key.signed_digest(*digest, it)).collect()
}

/// Whether each key has signed its digest.
fn verify_batch(claims: &[(PublicKey, Digest, Signature)]) -> bool {
    // The weights follow from all that is checked, so no signer can choose a signature to suit them.
    let seed = Digest::of("rota batch weights", &claims);
    let mut verifier = batch::Verifier::new();
    for (key, digest, signature) in claims {
        verifier.queue((
            key.0.into(),
            ed25519_zebra::Signature::from_bytes(&signature.0),
            &digest.0,
        ));
    }
    verifier.verify(ChaCha20Rng::from_seed(seed.0)).is_ok()
}

#[derive(Clone)]
pub struct SecretKey(Arc<SigningKey>);

impl SecretKey {
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(Arc::new(SigningKey::from_bytes(&seed)))
    }

    pub fn seed(&self) -> &[u8; 32] {
        self.0.as_bytes()
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verification_key().into())
    }

    pub fn sign(&self, cluster: ClusterId, statement: &impl Statement) -> Signature {
        let digest = statement.digest(cluster);
        let signature = Signature(self.0.sign(&digest.0).to_bytes());
        // In a simulation, nobody then has to verify a signature that was really made.
        memo::pure(VERIFY, &(self.public(), digest, signature), || true);
        signature
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "SecretKey(of {:?})", self.public())
    }
}

impl Serialize for SecretKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        hex_array::serialize(self.seed(), serializer)
    }
}

impl<'de> Deserialize<'de> for SecretKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        hex_array::deserialize(deserializer).map(Self::from_seed)
    }
}

/// A statement with a signature that nobody has checked yet. Only a certificate's is of another type
/// than [`Signature`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Signed<T, S = Signature> {
    pub signer: PublicKey,
    pub signature: S,
    pub body: T,
}

impl<T: Statement> Signed<T> {
    pub fn is_genuine(&self, cluster: ClusterId) -> bool {
        self.signer.signed(cluster, &self.body, &self.signature)
    }

    pub fn verify(self, cluster: ClusterId) -> Option<Verified<T>> {
        self.is_genuine(cluster).then_some(Verified(self))
    }
}

/// A statement that its signer did sign. Whether the signer matters is for the reader to judge.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verified<T>(Signed<T>);

impl<T: Statement> Verified<T> {
    pub fn sign(key: &SecretKey, cluster: ClusterId, body: T) -> Self {
        Self(Signed { signer: key.public(), signature: key.sign(cluster, &body), body })
    }

    pub fn into_signed(self) -> Signed<T> {
        self.0
    }
}

impl<T> Deref for Verified<T> {
    type Target = Signed<T>;

    fn deref(&self) -> &Signed<T> {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Serialize)]
    struct Word(u8);

    impl Statement for Word {
        const PURPOSE: &'static str = "test";
    }

    #[test]
    fn a_batch_passes_only_if_every_signature_does() {
        let (cluster, keys) =
            (ClusterId([1; 32]), [1, 2, 3].map(|n| SecretKey::from_seed([n; 32])));
        let good = keys.each_ref().map(|key| (key.public(), key.sign(cluster, &Word(1))));
        assert!(all_signed(cluster, &Word(1), &good) && !all_signed(cluster, &Word(2), &good));
        for (at, key) in keys.iter().enumerate() {
            for wrong in [key.sign(cluster, &Word(2)), good[(at + 1) % 3].1, Signature([0xff; 64])]
            {
                let mut signatures = good;
                signatures[at].1 = wrong;
                assert!(!all_signed(cluster, &Word(1), &signatures));
            }
        }
    }

    #[test]
    fn a_bad_signature_among_many_is_found_and_costs_no_other_its_verdict() {
        let cluster = ClusterId([1; 32]);
        for bad in [vec![], vec![0], vec![2, 4]] {
            let signed = (0..5).map(|n| {
                let signed = Verified::sign(&SecretKey::from_seed([n; 32]), cluster, Word(n));
                Signed { body: Word(n + u8::from(bad.contains(&n))), ..signed.into_signed() }
            });
            let expected: Vec<_> = (0..5).map(|n| !bad.contains(&n)).collect();
            assert_eq!(which_are_genuine(cluster, &signed.collect::<Vec<_>>()), expected);
        }
    }
}
