//! Batch signatures: one signature on the root of a Merkle tree of writes.
//!
//! Signing and verifying are much of a small write's cost, so a writer signs the writes that it
//! starts together as one tree. Each write keeps its own Merkle path, and so can be verified alone.
//! Whoever has verified a root once remembers it, and checks only the paths of the other writes.

use rota_core::{Author, Cache, ClusterId, Digest, PublicKey, Signature, Statement, merkle};
use serde::{Deserialize, Serialize};

/// The most writes under one signature. Each doubling adds 32 bytes to every object or column.
pub(crate) const MAX_BATCH: usize = 32;
/// How many verified signatures are cached.
const REMEMBERED: usize = 1 << 16;

/// The root of a tree of writes, each hashed under the purpose of its kind.
#[derive(Serialize)]
struct Writes(Digest);

impl Statement for Writes {
    const PURPOSE: &'static str = "rota writes";
}

/// One write's Merkle path, and the writer's signature on the root that it leads to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct BatchSignature {
    proof: merkle::Proof,
    signature: Signature,
}

/// Makes and verifies batch signatures, with a cache of those last made or found genuine.
pub(crate) struct BatchSignatures(Cache<()>);

impl Default for BatchSignatures {
    fn default() -> Self {
        Self(Cache::of_entries(REMEMBERED))
    }
}

/// A signature's key in the cache. It covers all that verification does, so a hit is as good as a
/// check.
fn id(cluster: ClusterId, writer: PublicKey, root: Digest, signature: &Signature) -> Digest {
    Digest::of("rota seal", &(cluster, writer, root, signature))
}

impl BatchSignatures {
    /// Signs the digests of `writes` in batches, and returns a batch signature for each, in order.
    pub fn make(&mut self, author: &Author, writes: &[Digest]) -> Vec<BatchSignature> {
        writes.chunks(MAX_BATCH).flat_map(|writes| self.sign(author, writes)).collect()
    }

    fn sign(&mut self, author: &Author, writes: &[Digest]) -> Vec<BatchSignature> {
        let tree = merkle::Tree::new(writes);
        let signature = author.key.sign(author.cluster, &Writes(tree.root()));
        self.0.insert(id(author.cluster, author.key.public(), tree.root(), &signature), ());
        (0..writes.len())
            .map(|index| BatchSignature { proof: tree.prove(index), signature })
            .collect()
    }

    /// Whether `signed` is `writer`'s signature on `write`, for this cluster.
    pub fn holds(
        &mut self,
        signed: &BatchSignature,
        cluster: ClusterId,
        writer: PublicKey,
        write: Digest,
    ) -> bool {
        let BatchSignature { proof, signature } = signed;
        let root = proof.root(&write).filter(|_| proof.leaves as usize <= MAX_BATCH);
        root.is_some_and(|root| {
            let id = id(cluster, writer, root, signature);
            self.0.get(id).is_some()
                || writer
                    .signed(cluster, &Writes(root), signature)
                    .then(|| self.0.insert(id, ()))
                    .is_some()
        })
    }
}

#[cfg(test)]
mod tests {
    use rota_core::{Role, Settings, fixtures};

    use super::*;

    #[test]
    fn a_batch_signature_holds_for_its_own_write_only_though_its_root_is_remembered() {
        let author =
            fixtures::author(&fixtures::genesis(4, Settings::default(), 0), 9, Role::Writer);
        let writes: Vec<_> = (0..=MAX_BATCH as u8).map(|n| Digest([n; 32])).collect();
        let (cluster, writer, mut own) =
            (author.cluster, author.key.public(), BatchSignatures::default());
        let (signed, crowded) =
            (own.sign(&author, &writes[..3]).remove(1), own.sign(&author, &writes).remove(1));
        let unsigned = BatchSignature { signature: Signature([1; 64]), ..signed.clone() };
        for mut signatures in [own, BatchSignatures::default()] {
            assert!(signatures.holds(&signed, cluster, writer, writes[1]));
            for (signed, cluster, writer, write) in [
                (&signed, cluster, writer, writes[2]),
                (&signed, cluster, fixtures::member(0).key, writes[1]),
                (&signed, ClusterId([0; 32]), writer, writes[1]),
                (&unsigned, cluster, writer, writes[1]),
                (&crowded, cluster, writer, writes[1]),
            ] {
                assert!(!signatures.holds(signed, cluster, writer, write));
            }
        }
    }
}
