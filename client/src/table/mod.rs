//! Tables of wide rows. Each column is signed and stamped by its writer, and the latest stamp wins.
//!
//! ```no_run
//! # async fn example(client: rota_client::Client) -> Result<(), rota_client::Error> {
//! use rota_client::table::Consistency;
//!
//! client.admin().create_table("people", Consistency::Strong, []).await?;
//! let people = client.table("people");
//! people.put("ada", [("born", "1815"), ("city", "London")]).await?;
//! people.delete_columns("ada", ["city"]).await?;
//! assert_eq!(people.get("ada").await?["born"], "1815");
//! # Ok(())
//! # }
//! ```

mod charter;
mod policy;

use std::collections::BTreeMap;

use bytes::Bytes;
pub use policy::{Consistency, TablePolicy};
use rota_core::{Access, Need, StoreKind};
use rota_dbqs::table::{self, Columns, RowName};
use rota_dbqs::{Call as Storage, Found};
use rota_node::{Answer, Call};

#[allow(deprecated)]
pub use self::charter::Charter;
use crate::{Client, Error};

/// The most columns that a row has: 1,024.
pub const MAX_COLUMNS: usize = table::MAX_COLUMNS;
/// The most that a row's column names and values take together: 1 MiB.
pub const MAX_ROW_BYTES: usize = table::MAX_ROW_BYTES;

/// One table, which need not exist yet. Every client may read it, within its scopes.
///
/// A row's name has up to 1,024 bytes, and a column's up to 256.
#[derive(Clone, Debug)]
pub struct Table {
    pub(crate) client: Client,
    pub(crate) name: String,
}

impl Client {
    /// The table of this name, which has up to 128 bytes.
    pub fn table(&self, name: &str) -> Table {
        Table { client: self.clone(), name: name.into() }
    }

    /// Writes a backup's row anew, under this client's key.
    pub(crate) async fn restore_row(&self, name: RowName, columns: Columns) -> Result<(), Error> {
        let (table, values) = (self.table(name.table()), columns.values().collect::<Vec<_>>());
        // Writes that raced may have taken the row past what one write may have.
        for part in rota_core::in_runs(values, MAX_COLUMNS, MAX_ROW_BYTES, |(column, value)| {
            column.len() + value.len()
        }) {
            table
                .change(name.clone(), part.into_iter().map(|(column, value)| (column, Some(value))))
                .await?;
        }
        Ok(())
    }
}

impl Table {
    /// The table's consistency and writers; `None` if there is no such table. [`Admin`](crate::Admin)
    /// creates tables and changes their writers.
    pub async fn policy(&self) -> Result<Option<TablePolicy>, Error> {
        self.client.check_scope(Need::named(Access::Read, StoreKind::Table, &self.name))?;
        let (policy, _) = self.client.latest_policy(&self.name).await?;
        Ok(policy.as_ref().map(TablePolicy::of))
    }

    /// The row's columns. A row that is not there has none.
    pub async fn get(&self, row: &str) -> Result<BTreeMap<String, Bytes>, Error> {
        match self.call(table::Call::get(self.row(row)?)).await? {
            Answer::Found(Found::Columns(columns)) => Ok(columns.values().collect()),
            _ => unreachable!("a row has columns"),
        }
    }

    /// Sets these columns under one stamp, and leaves the others.
    pub async fn put(
        &self,
        row: &str,
        columns: impl IntoIterator<Item = (impl Into<String>, impl Into<Bytes>)>,
    ) -> Result<(), Error> {
        let changes: Vec<_> = columns
            .into_iter()
            .map(|(column, value)| (column.into(), Some(value.into())))
            .collect();
        self.change(self.row(row)?, changes).await
    }

    /// Deletes these columns, and succeeds whether or not they were there.
    pub async fn delete_columns(
        &self,
        row: &str,
        columns: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<(), Error> {
        let changes: Vec<_> = columns.into_iter().map(|column| (column.into(), None)).collect();
        self.change(self.row(row)?, changes).await
    }

    /// Deletes all the row's columns, and succeeds whether or not there were any.
    pub async fn delete(&self, row: &str) -> Result<(), Error> {
        self.call(table::Call::delete_row(self.row(row)?)).await.map(drop)
    }

    /// The addresses of the members that hold a row.
    pub async fn locate(&self, row: &str) -> Result<Vec<String>, Error> {
        self.client.locate(self.row(row)?.key()).await
    }

    fn row(&self, row: &str) -> Result<RowName, Error> {
        RowName::new(self.name.clone(), row.into()).map_err(Error::invalid)
    }

    async fn change(
        &self,
        row: RowName,
        changes: impl IntoIterator<Item = (String, Option<Bytes>)>,
    ) -> Result<(), Error> {
        let call = table::Call::put(row, changes.into_iter().collect()).map_err(Error::invalid)?;
        self.call(call).await.map(drop)
    }

    async fn call(&self, call: table::Call) -> Result<Answer, Error> {
        let bytes = call.bytes();
        self.client.call(Call::Dbqs(Storage::Row(call)), bytes).await
    }
}
