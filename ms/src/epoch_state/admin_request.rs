//! What an admin can have the committee do, without the authority.

use rota_core::{
    Amendment, Author, Certificate, Config, MAX_TABLES, Refusal, Role, Signed, Statement,
    TablePolicy, Verified,
};
use serde::{Deserialize, Serialize};

/// \[S4\] Each names the count that it raises, so none can be replayed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    Amend(Amendment),
    /// Begins this round of proactive recovery, unless one is under way.
    Recover(u64),
}

impl Statement for Order {
    const PURPOSE: &'static str = "rota admin's order";
}

/// An order, with what shows that an admin has signed it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AdminRequest {
    pub(super) order: Signed<Order>,
    pub(super) credential: Certificate,
}

impl AdminRequest {
    pub fn new(author: &Author, order: Order) -> Self {
        let order = Verified::sign(&author.key, author.cluster, order).into_signed();
        Self { order, credential: author.credential.clone() }
    }

    pub(super) fn check(&self, config: &Config) -> Result<&Order, Refusal> {
        config
            .require_of_signer(&self.order, &self.credential, Role::Admin)
            .map(|()| &self.order.body)
    }
}

/// The policy that it makes of `old`; `None` if the table has that revision already, by this
/// amendment or by another. Its admin finds out which from the next Config.
pub(super) fn amended(
    amendment: &Amendment,
    old: Option<&TablePolicy>,
    tables: usize,
    config: &Config,
) -> Result<Option<TablePolicy>, Refusal> {
    match amendment.revision.checked_sub(old.map_or(0, |old| old.revision)) {
        None | Some(0) => Ok(None),
        Some(1) if old.is_some() || tables < MAX_TABLES => {
            amendment.apply(old, config.epoch().next()).map(Some).ok_or(Refusal::PastLimit)
        }
        Some(1) => Err(Refusal::PastLimit),
        Some(_) => Err(Refusal::NotYetValid),
    }
}
