//! Proofs of non-membership: show a stranger that a Config does not list it, without showing it the
//! Config. A node that was removed while it was away learns so from one.

use serde::{Deserialize, Serialize};

use crate::trie::{Key, Trie};
use crate::{Body, Config, Digest, Header, PublicKey, RingId};

/// The keys of all members and leavers, in tries whose digest is in the header.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Roster {
    members: Trie<PublicKey, RingId>,
    leavers: Trie<PublicKey, ()>,
}

impl Roster {
    pub fn of(body: &Body) -> Self {
        let leavers = body.leaving.iter().map(|leaver| (leaver.id.key, ()));
        Self { members: body.ring.positions().clone(), leavers: leavers.collect() }
    }

    pub fn digest(&self) -> Digest {
        Digest::of("rota roster", &(self.members.summary(), self.leavers.summary()))
    }

    fn lacks(&self, key: PublicKey) -> bool {
        matches!(
            (self.members.search(&key), self.leavers.search(&key)),
            (Ok((_, None)), Ok((_, None)))
        )
    }
}

/// A proof that a key is not listed: the leaves of the roster in which that key would stand.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Absence(Roster);

impl Absence {
    /// `None` if `config` lists `key`, or is not whole.
    pub fn prove(config: &Config, key: PublicKey) -> Option<Self> {
        let roster = config.roster.get_or_init(|| Roster::of(config.body()));
        (config.is_whole() && roster.lacks(key)).then(|| {
            let (members, leavers) =
                (roster.members.around(key.path(), 0), roster.leavers.around(key.path(), 0));
            Self(Roster { members, leavers })
        })
    }

    /// Whether this proves that the Config of `header` does not list `key`.
    pub fn holds(&self, header: &Header, key: PublicKey) -> bool {
        self.0.digest() == header.roster && self.0.lacks(key)
    }
}
