//! The tables' charters, as admins amend them during an epoch.

use rota_core::trie::Trie;
use rota_core::{
    Amendment, Author, Certificate, Charter, Config, Digest, MAX_TABLES, Refusal, Role, Signed,
    Verified, table_key,
};
use serde::{Deserialize, Serialize};

/// An amendment, with what shows that an admin has signed it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Motion {
    amendment: Signed<Amendment>,
    credential: Certificate,
}

impl Motion {
    pub fn new(author: &Author, amendment: Amendment) -> Self {
        let amendment = Verified::sign(&author.key, author.cluster, amendment).into_signed();
        Self { amendment, credential: author.credential.clone() }
    }
}

pub(super) struct Charters(pub Trie<Digest, Charter>);

impl Charters {
    /// The charter that the motion makes; `None` if the table has that revision already, by this
    /// motion or by another. Its admin finds out which from the next Config.
    pub fn outcome(&self, motion: &Motion, config: &Config) -> Result<Option<Charter>, Refusal> {
        let Motion { amendment, credential } = motion;
        let credential = credential.clone().verify(config.cluster());
        let credential = credential.filter(|_| amendment.is_genuine(config.cluster()));
        config
            .standing_of(amendment.signer, &credential.ok_or(Refusal::Unknown)?)?
            .require(Role::Admin)?;

        let old = self.0.get(&table_key(&amendment.body.table));
        // [S4] So no amendment can be replayed.
        match amendment.body.revision.checked_sub(old.map_or(0, |old| old.revision)) {
            None | Some(0) => Ok(None),
            Some(1) if old.is_some() || self.0.len() < MAX_TABLES => {
                amendment.body.apply(old, config.epoch().next()).map(Some).ok_or(Refusal::PastLimit)
            }
            Some(1) => Err(Refusal::PastLimit),
            Some(_) => Err(Refusal::NotYetValid),
        }
    }

    pub fn execute(&mut self, motion: &Motion, config: &Config) {
        let charter = self.outcome(motion, config).ok().flatten();
        self.0.edit(charter.map(|charter| (table_key(&charter.table), Some(charter))));
    }
}
