//! The orders that an admin can give the committee without the offline authority: to amend a
//! table's policy, and to begin proactive recovery.

use rota_core::{
    Amendment, Author, Certificate, Config, MAX_TABLES, Refusal, Role, Signed, Statement,
    TablePolicy, Verified,
};
use serde::{Deserialize, Serialize};

/// An admin's order. \[S4\] Each names the revision or the round that it brings about, so none can
/// be replayed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    Amend(Amendment),
    /// Begins this round of proactive recovery, unless one is under way.
    Refresh(u64),
}

impl Statement for Order {
    const PURPOSE: &'static str = "rota admin's order";
}

/// A signed order, with the credential that shows its signer to be an admin.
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

/// The policy that `amendment` makes of `old`, given how many `tables` there are. `None` if the
/// table has that revision already, by this amendment or by another; the admin finds out which from
/// the next Config.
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
