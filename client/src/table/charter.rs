//! Creating a table, and changing its writers. Each change takes an epoch.

use std::collections::BTreeSet;
use std::time::Duration;

use rota_core::{Amendment, MAX_TABLE_NAME_BYTES, MAX_TABLE_WRITERS, MAX_TABLES, Refusal};
use rota_dbqs::table::{InvalidRow, MAX_AHEAD};
use rota_node::{Answer, Call, Failure, Order};

use super::Table;
use crate::{Client, Error, PublicKey};

const POLL: Duration = Duration::from_millis(200);

/// What a table's reads promise. It is chosen once.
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
pub struct Charter {
    /// What its reads promise.
    pub consistency: Consistency,
    /// They need the role of a writer too.
    pub writers: Vec<PublicKey>,
}

impl Consistency {
    fn stored(self) -> rota_core::Consistency {
        match self {
            Self::Strong => rota_core::Consistency::Strong,
            Self::Eventual => rota_core::Consistency::Eventual,
        }
    }

    fn of(charter: &rota_core::TablePolicy) -> Self {
        match charter.consistency {
            rota_core::Consistency::Strong => Self::Strong,
            rota_core::Consistency::Eventual => Self::Eventual,
        }
    }
}

type Writers = BTreeSet<rota_core::PublicKey>;

fn keys(writers: impl IntoIterator<Item = PublicKey>) -> Writers {
    writers.into_iter().map(|writer| writer.0).collect()
}

impl Client {
    pub(crate) async fn restore_table(
        &self,
        charter: &rota_core::TablePolicy,
    ) -> Result<(), Error> {
        let table = self.table(&charter.table);
        match table.charter().await? {
            Some(_) => table.add_writers([self.public_key()]).await,
            None => table.create(Consistency::of(charter), charter.writers().map(PublicKey)).await,
        }
    }
}

impl Table {
    /// `None` if there is no such table.
    pub async fn charter(&self) -> Result<Option<Charter>, Error> {
        let (charter, _) = self.latest().await?;
        Ok(charter.map(|it| Charter {
            consistency: Consistency::of(&it),
            writers: it.writers().map(PublicKey).collect(),
        }))
    }

    /// Creates it, with this client among its writers. That takes the admin role. It succeeds too if
    /// the table is there already, with this consistency and at least these writers.
    pub async fn create(
        &self,
        consistency: Consistency,
        writers: impl IntoIterator<Item = PublicKey>,
    ) -> Result<(), Error> {
        let writers = keys(writers.into_iter().chain([self.client.public_key()]));
        self.amend(|old| match old {
            None => Ok((consistency.stored(), writers.clone())),
            Some(old)
                if Consistency::of(old) == consistency
                    && writers.iter().all(|&key| old.has_writer(key)) =>
            {
                Ok((old.consistency, old.writers().collect()))
            }
            Some(_) => Err(Error::invalid(format!(
                "there is a table {:?} already, with another consistency or without some \
                 of these writers; choose another name, or change its writers",
                self.name
            ))),
        })
        .await
    }

    /// It takes the admin role.
    pub async fn add_writers(
        &self,
        writers: impl IntoIterator<Item = PublicKey>,
    ) -> Result<(), Error> {
        let added = keys(writers);
        self.change_writers(|writers| &writers | &added).await
    }

    /// What they have written stays. It takes the admin role, and two epochs. If it fails, call it again.
    pub async fn remove_writers(
        &self,
        writers: impl IntoIterator<Item = PublicKey>,
    ) -> Result<(), Error> {
        let removed = keys(writers);
        self.change_writers(|writers| &writers - &removed).await
    }

    async fn change_writers(&self, change: impl Fn(Writers) -> Writers) -> Result<(), Error> {
        self.amend(|old| {
            old.map(|old| (old.consistency, change(old.writers().collect()))).ok_or(Error::NoTable)
        })
        .await
    }

    /// Returns once a Config shows what is `wanted`, whatever other admins do meanwhile.
    async fn amend(
        &self,
        wanted: impl Fn(
            Option<&rota_core::TablePolicy>,
        ) -> Result<(rota_core::Consistency, Writers), Error>,
    ) -> Result<(), Error> {
        let (mut submitted, mut deadline) = (0, None);
        loop {
            let (old, settings) = self.latest().await?;
            let (consistency, writers) = wanted(old.as_ref())?;
            if old.as_ref().is_some_and(|old| {
                old.writers().eq(writers.iter().copied()) && !old.has_open_removal()
            }) {
                return Ok(());
            }
            let revision = old.map_or(0, |old| old.revision) + 1;
            if revision > submitted {
                // No replica with a lease still takes a removed writer's stamps after this.
                let last_stamp = Some(rota_net::date() + settings.lease + 3 * MAX_AHEAD);
                self.submit(Amendment {
                    table: self.name.clone(),
                    revision,
                    consistency,
                    writers,
                    last_stamp,
                })
                .await?;
                (submitted, deadline) =
                    (revision, Some(rota_net::now() + settings.min_epoch + self.client.timeout));
            } else if deadline.is_some_and(|deadline| rota_net::now() > deadline) {
                return Err(Error::Unavailable { may_have_happened: true, reached_cluster: true });
            }
            tokio::time::sleep(POLL).await;
        }
    }

    async fn submit(&self, amendment: Amendment) -> Result<(), Error> {
        match self.client.try_call(Call::Order(Order::Amend(amendment)), 0).await? {
            Ok(_) => Ok(()),
            Err(Failure::BadCertificate(Refusal::PastLimit)) => Err(Error::invalid(format!(
                "a cluster has at most {MAX_TABLES} tables, and a table at most \
                 {MAX_TABLE_WRITERS} present and former writers"
            ))),
            Err(Failure::BadCertificate(reason)) => {
                Err(Error::from_failure(Failure::Refused(reason)))
            }
            Err(failure) => Err(Error::from_failure(failure)),
        }
    }

    async fn latest(&self) -> Result<(Option<rota_core::TablePolicy>, rota_core::Settings), Error> {
        if !(1..=MAX_TABLE_NAME_BYTES).contains(&self.name.len()) {
            return Err(Error::invalid(InvalidRow::TableName));
        }
        let Answer::Config(config) =
            self.client.call(Call::TablePolicy(self.name.clone()), 0).await?
        else {
            unreachable!("a charter comes in a Config")
        };
        Ok((config.policy(&self.name).ok().flatten().cloned(), *config.settings()))
    }
}
