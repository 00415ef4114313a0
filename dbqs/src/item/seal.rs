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
pub(crate) struct Seal {
    proof: merkle::Proof,
    signature: Signature,
}

/// The signatures that were last made, or found genuine.
pub(crate) struct Seals(Cache<()>);

impl Default for Seals {
    fn default() -> Self {
        Self(Cache::of_entries(REMEMBERED))
    }
}

fn id(cluster: ClusterId, writer: PublicKey, root: Digest, signature: &Signature) -> Digest {
    Digest::of("rota seal", &(cluster, writer, root, signature))
}

impl Seals {
    /// One for each of `writes`.
    pub fn make(&mut self, author: &Author, writes: &[Digest]) -> Vec<Seal> {
        writes.chunks(MAX_SEALED).flat_map(|writes| self.sign(author, writes)).collect()
    }

    fn sign(&mut self, author: &Author, writes: &[Digest]) -> Vec<Seal> {
        let tree = merkle::Tree::new(writes);
        let signature = author.key.sign(author.cluster, &Writes(tree.root()));
        self.0.insert(id(author.cluster, author.key.public(), tree.root(), &signature), ());
        (0..writes.len()).map(|index| Seal { proof: tree.prove(index), signature }).collect()
    }

    pub fn holds(
        &mut self,
        seal: &Seal,
        cluster: ClusterId,
        writer: PublicKey,
        write: Digest,
    ) -> bool {
        let Seal { proof, signature } = seal;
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
    fn a_seal_holds_for_its_own_write_only_though_its_root_is_remembered() {
        let author =
            fixtures::author(&fixtures::genesis(4, Settings::default(), 0), 9, Role::Writer);
        let writes: Vec<_> = (0..=MAX_SEALED as u8).map(|n| Digest([n; 32])).collect();
        let (cluster, writer, mut own) = (author.cluster, author.key.public(), Seals::default());
        let (seal, crowded) =
            (own.sign(&author, &writes[..3]).remove(1), own.sign(&author, &writes).remove(1));
        let unsigned = Seal { signature: Signature([1; 64]), ..seal.clone() };
        for mut seals in [own, Seals::default()] {
            assert!(seals.holds(&seal, cluster, writer, writes[1]));
            for (seal, cluster, writer, write) in [
                (&seal, cluster, writer, writes[2]),
                (&seal, cluster, fixtures::member(0).key, writes[1]),
                (&seal, ClusterId([0; 32]), writer, writes[1]),
                (&unsigned, cluster, writer, writes[1]),
                (&crowded, cluster, writer, writes[1]),
            ] {
                assert!(!seals.holds(seal, cluster, writer, write));
            }
        }
    }
}
