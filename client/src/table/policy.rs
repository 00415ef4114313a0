//! A table's policy, which is part of the Config: its consistency and its writers.

use rota_core::{MAX_TABLE_NAME_BYTES, Settings};
use rota_dbqs::table::InvalidRow;
use rota_node::{Answer, Call};

use crate::{Client, Error, PublicKey};

/// What a table's reads promise. It is chosen when the table is created, for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Consistency {
    /// A read has every write that was acknowledged before it began, and all that an earlier read had.
    /// Calls need 2f+1 of a group's 3f+1 members.
    Strong,
    /// A read may lack recent writes, until the replicas have compared what they hold. Calls need f+1.
    Eventual,
}

/// How a table is read, and who may write it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TablePolicy {
    /// What its reads promise.
    pub consistency: Consistency,
    /// The keys that may write the table. Their profiles need the writer role too.
    pub writers: Vec<PublicKey>,
}

impl Consistency {
    pub(crate) fn stored(self) -> rota_core::Consistency {
        match self {
            Self::Strong => rota_core::Consistency::Strong,
            Self::Eventual => rota_core::Consistency::Eventual,
        }
    }

    pub(crate) fn of(policy: &rota_core::TablePolicy) -> Self {
        match policy.consistency {
            rota_core::Consistency::Strong => Self::Strong,
            rota_core::Consistency::Eventual => Self::Eventual,
        }
    }
}

impl TablePolicy {
    pub(super) fn of(policy: &rota_core::TablePolicy) -> Self {
        Self {
            consistency: Consistency::of(policy),
            writers: policy.writers().map(PublicKey).collect(),
        }
    }
}

impl Client {
    /// A table's policy in the current Config, and that Config's settings.
    pub(crate) async fn latest_policy(
        &self,
        table: &str,
    ) -> Result<(Option<rota_core::TablePolicy>, Settings), Error> {
        if !(1..=MAX_TABLE_NAME_BYTES).contains(&table.len()) {
            return Err(Error::invalid(InvalidRow::TableName));
        }
        let Answer::Config(config) = self.call(Call::TablePolicy(table.into()), 0).await? else {
            unreachable!("a policy comes in a Config")
        };
        Ok((config.policy(table).ok().flatten().cloned(), *config.settings()))
    }
}
