//! Creating a table, and changing its writers. A policy is part of the Config, so each change takes an
//! epoch.

use std::collections::BTreeSet;
use std::time::Duration;

use rota_core::{Amendment, Refusal};
use rota_dbqs::table::MAX_AHEAD;
use rota_node::{Call, Failure, Order};

use super::Admin;
use crate::error::fixed;
use crate::table::Consistency;
use crate::{Error, PublicKey};

/// The pause between looks at the Config, while a change waits for the next epoch.
const POLL: Duration = Duration::from_millis(200);

type Writers = BTreeSet<rota_core::PublicKey>;

fn keys(writers: impl IntoIterator<Item = PublicKey>) -> Writers {
    writers.into_iter().map(|writer| writer.0).collect()
}

impl Admin {
    /// Creates a table, with this client among its writers. It succeeds too, for any role, if the table
    /// is there already with this consistency and at least these writers.
    pub async fn create_table(
        &self,
        table: &str,
        consistency: Consistency,
        writers: impl IntoIterator<Item = PublicKey>,
    ) -> Result<(), Error> {
        let writers = keys(writers.into_iter().chain([self.0.public_key()]));
        self.amend(table, |old| match old {
            None => Ok((consistency.stored(), writers.clone())),
            Some(old)
                if Consistency::of(old) == consistency
                    && writers.iter().all(|&key| old.has_writer(key)) =>
            {
                Ok((old.consistency, old.writers().collect()))
            }
            Some(_) => {
                Err(Error::invalid(format!("there is a table {table:?}{}", fixed::TABLE_EXISTS)))
            }
        })
        .await
    }

    /// Lets more keys write a table.
    pub async fn add_writers(
        &self,
        table: &str,
        writers: impl IntoIterator<Item = PublicKey>,
    ) -> Result<(), Error> {
        let added = keys(writers);
        self.change_writers(table, |writers| &writers | &added).await
    }

    /// Stops keys from writing a table. What they have written stays. The removal takes two epochs; if
    /// the call fails, repeat it.
    pub async fn remove_writers(
        &self,
        table: &str,
        writers: impl IntoIterator<Item = PublicKey>,
    ) -> Result<(), Error> {
        let removed = keys(writers);
        self.change_writers(table, |writers| &writers - &removed).await
    }

    /// Makes a backup's table writable by this client, and creates it if need be.
    pub(crate) async fn restore_table(&self, policy: &rota_core::TablePolicy) -> Result<(), Error> {
        let (table, writers) = (&policy.table, policy.writers().map(PublicKey));
        match self.0.table(table).policy().await? {
            Some(_) => self.add_writers(table, [self.0.public_key()]).await,
            None => self.create_table(table, Consistency::of(policy), writers).await,
        }
    }

    async fn change_writers(
        &self,
        table: &str,
        change: impl Fn(Writers) -> Writers,
    ) -> Result<(), Error> {
        self.amend(table, |old| {
            old.map(|old| (old.consistency, change(old.writers().collect()))).ok_or(Error::NoTable)
        })
        .await
    }

    /// Amends a policy until a Config shows what `wanted` makes of it. An amendment names the revision
    /// that it creates, so of two admins who race only one wins. The other sees a newer policy here, and
    /// applies `wanted` to that.
    async fn amend(
        &self,
        table: &str,
        wanted: impl Fn(
            Option<&rota_core::TablePolicy>,
        ) -> Result<(rota_core::Consistency, Writers), Error>,
    ) -> Result<(), Error> {
        let (mut submitted, mut deadline) = (0, None);
        loop {
            let (old, settings) = self.0.latest_policy(table).await?;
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
                self.submit_amendment(Amendment {
                    table: table.into(),
                    revision,
                    consistency,
                    writers,
                    last_stamp,
                })
                .await?;
                (submitted, deadline) =
                    (revision, Some(rota_net::now() + settings.min_epoch + self.0.timeout));
            } else if deadline.is_some_and(|deadline| rota_net::now() > deadline) {
                return Err(Error::Unavailable { may_have_happened: true, reached_cluster: true });
            }
            tokio::time::sleep(POLL).await;
        }
    }

    async fn submit_amendment(&self, amendment: Amendment) -> Result<(), Error> {
        match self.0.try_call(Call::Order(Order::Amend(amendment)), 0).await? {
            Ok(_) => Ok(()),
            Err(Failure::BadCertificate(Refusal::PastLimit)) => {
                Err(Error::invalid(fixed::too_many_tables()))
            }
            Err(Failure::BadCertificate(reason)) => {
                Err(Error::from_failure(Failure::Refused(reason)))
            }
            Err(failure) => Err(Error::from_failure(failure)),
        }
    }
}
