//! A writer signs the writes that it starts together as one Merkle tree. Each keeps its own way to
//! the root, so it proves itself alone, and whoever has checked the root once need not again.

use rota_core::{Author, Cache, ClusterId, Digest, PublicKey, Signature, Statement, merkle};
use serde::{Deserialize, Serialize};

/// Each doubling adds 32 bytes to every object or column.
pub(crate) const MAX_SEALED: usize = 32;
const REMEMBERED: usize = 1 << 16;

/// The root of a tree of writes, each hashed under the purpose of its kind.
#[derive(Serialize)]
struct Writes(Digest);

impl Statement for Writes {
    const PURPOSE: &'static str = "rota writes";
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct BatchSignature {
    proof: merkle::Proof,
    signature: Signature,
}

/// The signatures that were last made, or found genuine.
pub(crate) struct BatchSignatures(Cache<()>);

impl Default for BatchSignatures {
    fn default() -> Self {
        Self(Cache::of_entries(REMEMBERED))
    }
}

fn id(cluster: ClusterId, writer: PublicKey, root: Digest, signature: &Signature) -> Digest {
    Digest::of("rota seal", &(cluster, writer, root, signature))
}

impl BatchSignatures {
    /// One for each of `writes`.
    pub fn make(&mut self, author: &Author, writes: &[Digest]) -> Vec<BatchSignature> {
        writes.chunks(MAX_SEALED).flat_map(|writes| self.sign(author, writes)).collect()
    }

    fn sign(&mut self, author: &Author, writes: &[Digest]) -> Vec<BatchSignature> {
        let tree = merkle::Tree::new(writes);
        let signature = author.key.sign(author.cluster, &Writes(tree.root()));
        self.0.insert(id(author.cluster, author.key.public(), tree.root(), &signature), ());
        (0..writes.len())
            .map(|index| BatchSignature { proof: tree.prove(index), signature })
            .collect()
    }

    pub fn holds(
        &mut self,
        batch_signature: &BatchSignature,
        cluster: ClusterId,
        writer: PublicKey,
        write: Digest,
    ) -> bool {
        let BatchSignature { proof, signature } = batch_signature;
        let root = proof.root(&write).filter(|_| proof.leaves as usize <= MAX_SEALED);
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
        let writes: Vec<_> = (0..=MAX_SEALED as u8).map(|n| Digest([n; 32])).collect();
        let (cluster, writer, mut own) =
            (author.cluster, author.key.public(), BatchSignatures::default());
        let (batch_signature, crowded) =
            (own.sign(&author, &writes[..3]).remove(1), own.sign(&author, &writes).remove(1));
        let unsigned = BatchSignature { signature: Signature([1; 64]), ..batch_signature.clone() };
        for mut batch_signatures in [own, BatchSignatures::default()] {
            assert!(batch_signatures.holds(&batch_signature, cluster, writer, writes[1]));
            for (batch_signature, cluster, writer, write) in [
                (&batch_signature, cluster, writer, writes[2]),
                (&batch_signature, cluster, fixtures::member(0).key, writes[1]),
                (&batch_signature, ClusterId([0; 32]), writer, writes[1]),
                (&unsigned, cluster, writer, writes[1]),
                (&crowded, cluster, writer, writes[1]),
            ] {
                assert!(!batch_signatures.holds(batch_signature, cluster, writer, write));
            }
        }
    }
}
