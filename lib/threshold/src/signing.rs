//! Threshold BLS signatures in G1. A share signs as any key does, and a quorum's partial signatures
//! interpolate to the one signature that the whole key would have made. Every quorum gives the same
//! bytes, which is what makes the signature a common coin.

use std::collections::BTreeMap;

use blst::{BLST_ERROR, min_sig};
use blstrs::{G1Affine, G1Projective};
use rota_core::{Commitment, Digest, Point, Seat, ServiceKey, ServiceSignature, memo};

use crate::PublicPolynomial;
use crate::polynomial::{compress, lagrange_weights, scalar};

/// The IETF's basic scheme with signatures in G1.
const CIPHERSUITE: &[u8] = b"BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_NUL_";

/// The partial signature of `share` on `message`.
pub fn sign(share: &Point, message: Digest) -> ServiceSignature {
    let hashed = memo::pure("bls hash", &message, || {
        G1Projective::hash_to_curve(&message.0, CIPHERSUITE, &[])
    });
    ServiceSignature((hashed * scalar(share)).to_compressed())
}

/// Whether `signature` is that of `key`, a service key or a share's public key, on `message`. It
/// costs a pairing.
pub fn verify(key: &ServiceKey, message: Digest, signature: &ServiceSignature) -> bool {
    memo::pure("bls verify", &(key, message, signature), || {
        let key = min_sig::PublicKey::uncompress(&key.0);
        let signature = min_sig::Signature::uncompress(&signature.0);
        let (Ok(key), Ok(signature)) = (key, signature) else { return false };
        signature.verify(true, &message.0, CIPHERSUITE, &[], &key, true) == BLST_ERROR::BLST_SUCCESS
    })
}

/// The service signature, or else the seats whose partial signatures are wrong.
///
/// Costs one pairing, and one for each partial only if the result is wrong.
pub fn combine(
    public: &Commitment,
    message: Digest,
    partials: &BTreeMap<Seat, ServiceSignature>,
) -> Result<ServiceSignature, Vec<Seat>> {
    let is_right = |whole: &_| public.0.first().is_some_and(|key| verify(key, message, whole));
    memo::pure("bls combine", partials, || interpolate(partials)).filter(is_right).ok_or_else(
        || {
            let public = PublicPolynomial::parse(public);
            let is_wrong = |seat: &Seat| {
                let key = public.as_ref().map(|public| compress(public.public_share(*seat)));
                !key.is_some_and(|key| verify(&key, message, &partials[seat]))
            };
            partials.keys().copied().filter(is_wrong).collect()
        },
    )
}

fn interpolate(partials: &BTreeMap<Seat, ServiceSignature>) -> Option<ServiceSignature> {
    let weights = lagrange_weights(partials.keys().copied());
    let terms = partials.values().zip(weights).map(|(partial, weight)| {
        // The sum is checked for the subgroup when it is verified.
        Option::<G1Affine>::from(G1Affine::from_compressed_unchecked(&partial.0))
            .map(|p| p * weight)
    });
    terms.sum::<Option<G1Projective>>().map(|sum| ServiceSignature(sum.to_compressed()))
}
