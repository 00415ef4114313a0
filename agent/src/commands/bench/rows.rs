//! Records as YCSB has them for Cassandra: ten columns, of which an update writes one.

use rand::RngExt;
use rand::rngs::SmallRng;
use rota_client::table::Table;
use rota_client::{Bytes, Client};

use super::noise::{self, name};
use crate::cli::Consistency;
use crate::failure::{Failure, Result};

const COLUMNS: usize = 10;

#[derive(Clone)]
pub struct Rows {
    table: Table,
    /// From this row on, names end in the run's own mark.
    first_inserted: u64,
    mark: u32,
}

fn field(column: usize, record_size: usize, random: &mut SmallRng) -> (String, Bytes) {
    (format!("field{column}"), noise::value((record_size + column) / COLUMNS, random))
}

impl Rows {
    pub async fn open(client: &Client, consistency: Consistency) -> Result<Self> {
        let name = match consistency {
            Consistency::Strong => "rota-bench-strong",
            Consistency::Eventual => "rota-bench-eventual",
        };
        let (table, own) = (client.table(name), client.public_key());
        if table.policy().await?.is_some_and(|policy| !policy.writers.contains(&own)) {
            return Err(Failure::Refused(format!(
                "this profile may not write {name}; have an admin run `rota table writers {name} --add {own}`"
            )));
        }
        client.admin().create_table(name, consistency.into(), []).await?;
        Ok(Self { table, first_inserted: u64::MAX, mark: super::random().random() })
    }

    /// A table has no ranges, so an earlier run's inserts cannot be found and deleted.
    pub fn rename_from(&mut self, first: u64) {
        self.first_inserted = first;
    }

    fn name(&self, row: u64) -> String {
        if row < self.first_inserted { name(row) } else { format!("{}-{:x}", name(row), self.mark) }
    }

    /// The size of all its values together.
    pub async fn read(&self, row: u64) -> Result<usize> {
        Ok(self.table.get(&self.name(row)).await?.values().map(Bytes::len).sum())
    }

    pub async fn insert(&self, row: u64, record_size: usize, random: &mut SmallRng) -> Result {
        let fields: Vec<_> =
            (0..COLUMNS).map(|column| field(column, record_size, random)).collect();
        Ok(self.table.put(&self.name(row), fields).await?)
    }

    pub async fn update(&self, row: u64, record_size: usize, random: &mut SmallRng) -> Result {
        Ok(self
            .table
            .put(&self.name(row), [field(random.random_range(0..COLUMNS), record_size, random)])
            .await?)
    }

    pub async fn get(&self, row: &str) -> Result<Option<Bytes>> {
        Ok(self.table.get(row).await?.remove("value"))
    }

    pub async fn put(&self, row: &str, value: Bytes) -> Result {
        Ok(self.table.put(row, [("value", value)]).await?)
    }
}
