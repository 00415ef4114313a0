//! `rota members`.

use futures_util::TryStreamExt;
use rota_client::membership::Config;
use rota_client::{Client, Member};
use rota_gateway::members_json;

use crate::cli::Connection;
use crate::failure::Result;

pub async fn run(watch: bool, connection: &Connection) -> Result {
    let show = async |client: &Client| {
        let membership = client.membership();
        if !watch {
            let config = membership.config().await?;
            return connection.print(table(&config), members_json(&config));
        }
        let mut configs = membership.watch();
        while let Some(config) = configs.try_next().await? {
            connection.print(table(&config) + "\n", members_json(&config))?;
        }
        Ok(())
    };
    connection.with_client(show).await
}

fn table(config: &Config) -> String {
    let mut members: Vec<_> = config.members().collect();
    members.sort_by(|a, b| a.address.cmp(&b.address));
    let width = members.iter().map(|member| member.address.len()).max().unwrap_or(0);
    let heading = format!("epoch {}\n{:width$}  {:8}  KEY", config.epoch(), "ADDRESS", "STATE");
    let rows = members.iter().map(|Member { key, address, active, .. }| {
        format!("\n{address:width$}  {:8}  {key}", if *active { "active" } else { "inactive" })
    });
    [heading].into_iter().chain(rows).collect()
}
