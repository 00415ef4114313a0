//! A writer signs the writes that it starts together as one Merkle tree. Each keeps its own way to
//! the root, so it proves itself alone, and whoever has checked the root once need not again.

use rota_core::{Author, Cache, ClusterId, Digest, Signature, Statement, merkle};
use serde::{Deserialize, Serialize};

use super::Version;

/// Each doubling adds 32 bytes to every object.
pub(crate) const MAX_SEALED: usize = 32;
const REMEMBERED: usize = 1 << 16;

/// The root of a tree of keys and versions.
#[derive(Serialize)]
struct Writes(Digest);

impl Statement for Writes {
    const PURPOSE: &'static str = "rota object writes";
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Seal {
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

fn id(cluster: ClusterId, version: &Version, root: Digest, signature: &Signature) -> Digest {
    Digest::of("rota seal", &(cluster, version.writer, root, signature))
}

impl Seals {
    /// One for each of `writes`, whose versions are the author's.
    pub(super) fn make(&mut self, author: &Author, writes: &[(Digest, Version)]) -> Vec<Seal> {
        let tree = merkle::Tree::new(writes);
        let signature = author.key.sign(author.cluster, &Writes(tree.root()));
        if let Some((_, version)) = writes.first() {
            self.0.insert(id(author.cluster, version, tree.root(), &signature), ());
        }
        (0..writes.len()).map(|index| Seal { proof: tree.prove(index), signature }).collect()
    }

    pub(super) fn holds(
        &mut self,
        seal: &Seal,
        cluster: ClusterId,
        key: Digest,
        version: Version,
    ) -> bool {
        let Seal { proof, signature } = seal;
        let root = proof.root(&(key, version)).filter(|_| proof.leaves as usize <= MAX_SEALED);
        root.is_some_and(|root| {
            let id = id(cluster, &version, root, signature);
            self.0.get(id).is_some()
                || version
                    .writer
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
        let version =
            Version { count: Default::default(), writer: author.key.public(), value: None };
        let writes: Vec<_> = (0..=MAX_SEALED as u8).map(|n| (Digest([n; 32]), version)).collect();
        let (cluster, key, mut writer) = (author.cluster, writes[1].0, Seals::default());
        let (seal, crowded) =
            (writer.make(&author, &writes[..3]).remove(1), writer.make(&author, &writes).remove(1));
        let unsigned = Seal { signature: Signature([1; 64]), ..seal.clone() };
        for mut seals in [writer, Seals::default()] {
            assert!(seals.holds(&seal, cluster, key, version));
            for (seal, cluster, key, version) in [
                (&seal, cluster, writes[2].0, version),
                (&seal, cluster, key, Version { value: Some(key), ..version }),
                (&seal, cluster, key, Version { writer: fixtures::member(0).key, ..version }),
                (&seal, ClusterId([0; 32]), key, version),
                (&unsigned, cluster, key, version),
                (&crowded, cluster, key, version),
            ] {
                assert!(!seals.holds(seal, cluster, key, version));
            }
        }
    }
}
