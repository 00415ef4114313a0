//! `rota locate`.

use rota_client::Client;
use rota_gateway::location_json;
use serde_json::json;

use crate::cli::{Connection, LocateCommand};
use crate::failure::Result;

pub async fn run(command: LocateCommand) -> Result {
    let (addresses, connection) = match &command {
        LocateCommand::Blob { id, connection } => (
            connection.with_client(async |client| Ok(client.blobs().locate(*id).await?)).await?,
            connection,
        ),
        LocateCommand::Kv { keyspace, connection } => {
            let locate = async |client: &Client| Ok(client.keyspace(keyspace).locate().await?);
            (connection.with_client(locate).await?, connection)
        }
        LocateCommand::Volume { volume, connection } => {
            let locate = async |client: &Client| Ok(client.volume(volume).locate().await?);
            (connection.with_client(locate).await?, connection)
        }
        LocateCommand::Name { name, connection } => return locate_name(name, connection).await,
        LocateCommand::Row(row) => {
            (row.with_table(async |table| table.locate(&row.row).await).await?, &row.connection)
        }
        LocateCommand::Object(name) => {
            let locate =
                async |client: &Client| Ok(client.objects().locate(&name.resolve(client)?).await?);
            (name.connection.with_client(locate).await?, &name.connection)
        }
    };
    connection.print(addresses.join("\n"), json!({ "replicas": addresses }))
}

async fn locate_name(name: &str, connection: &Connection) -> Result {
    // It prints before the client closes, which would use up some of the time that it reports.
    let locate = async |client: &Client| {
        let location = client.membership().locate(name).await?;
        let addresses: Vec<_> = location.members.iter().map(|it| it.address.as_str()).collect();
        connection.print(addresses.join("\n"), location_json(&location))
    };
    connection.with_client(locate).await
}
