//! Shows a stranger that a Config does not list it, without showing it the Config.

use serde::{Deserialize, Serialize};

use crate::merkle::{Proof, Tree};
use crate::{Config, Header, PublicKey};

/// The two keys of the roster between which the absent one would stand.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Absence {
    below: Option<(PublicKey, Proof)>,
    above: Option<(PublicKey, Proof)>,
}

impl Absence {
    /// `None` if `config` lists `key`.
    pub fn prove(config: &Config, key: PublicKey) -> Option<Self> {
        let (roster, tree) = config.roster.get_or_init(|| {
            let roster = config.body().roster();
            let tree = Tree::new(&roster);
            (roster, tree)
        });
        let index = roster.binary_search(&key).err()?;
        let leaf = |index: usize| Some((*roster.get(index)?, tree.prove(index)));
        Some(Self { below: index.checked_sub(1).and_then(leaf), above: leaf(index) })
    }

    pub fn holds(&self, header: &Header, key: PublicKey) -> bool {
        let mut neighbours = self.below.iter().chain(&self.above);
        if !neighbours.all(|(key, proof)| proof.root(key) == Some(header.roster)) {
            return false;
        }
        match (&self.below, &self.above) {
            (Some((low, left)), Some((high, right))) => {
                *low < key && key < *high && left.index + 1 == right.index
            }
            (Some((low, left)), None) => *low < key && left.index + 1 == left.leaves,
            (None, Some((high, right))) => key < *high && right.index == 0,
            (None, None) => false,
        }
    }
}
