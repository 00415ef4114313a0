//! Records as YCSB has them for Cassandra: ten columns, of which an update writes one.

use rand::RngExt;
use rand::rngs::SmallRng;
use rota_client::table::Table;
use rota_client::{Bytes, Client};

use super::noise;
use crate::cli::Consistency;
use crate::failure::Result;

const COLUMNS: usize = 10;

#[derive(Clone)]
pub struct Rows(Table);

fn field(column: usize, record_size: usize, random: &mut SmallRng) -> (String, Bytes) {
    (format!("field{column}"), noise::value((record_size + column) / COLUMNS, random))
}

impl Rows {
    pub async fn open(client: &Client, consistency: Consistency) -> Result<Self> {
        let table = client.table(match consistency {
            Consistency::Strong => "rota-bench-strong",
            Consistency::Eventual => "rota-bench-eventual",
        });
        table.create(consistency.into(), []).await?;
        Ok(Self(table))
    }

    /// The size of all its values together.
    pub async fn read(&self, row: &str) -> Result<usize> {
        Ok(self.0.get(row).await?.values().map(Bytes::len).sum())
    }

    pub async fn insert(&self, row: &str, record_size: usize, random: &mut SmallRng) -> Result {
        let fields: Vec<_> =
            (0..COLUMNS).map(|column| field(column, record_size, random)).collect();
        Ok(self.0.put(row, fields).await?)
    }

    pub async fn update(&self, row: &str, record_size: usize, random: &mut SmallRng) -> Result {
        Ok(self.0.put(row, [field(random.random_range(0..COLUMNS), record_size, random)]).await?)
    }

    pub async fn get(&self, row: &str) -> Result<Option<Bytes>> {
        Ok(self.0.get(row).await?.remove("value"))
    }

    pub async fn put(&self, row: &str, value: Bytes) -> Result {
        Ok(self.0.put(row, [("value", value)]).await?)
    }
}
