//! `rota attested`.

use std::path::Path;

use rota_client::attested::Receipt;
use rota_client::{Client, MAX_OBJECT_BYTES};
use serde_json::json;

use crate::cli::{AttestedCommand, Connection};
use crate::failure::{Failure, Result};
use crate::files::{self, Access};

pub async fn run(command: AttestedCommand) -> Result {
    match command {
        AttestedCommand::Put { name, file, connection } => {
            let value = files::read_up_to(&file, MAX_OBJECT_BYTES)?;
            let done = json!({ "name": name, "bytes": value.len() });
            connection
                .with_client(async |client: &Client| {
                    Ok(client.attested().put(&name, value).await?)
                })
                .await?;
            connection.print("", done)
        }
        AttestedCommand::Get { name, receipt: path, connection } => {
            let receipt = connection
                .with_client(async |client: &Client| Ok(client.attested().get(&name).await?))
                .await?;
            path.map_or(Ok(()), |path| save(&receipt, &path))?;
            let value = receipt
                .value()
                .ok_or_else(|| Failure::NotFound(format!("attested storage has no {name:?}")))?;
            connection.print_value(&name, value)
        }
        AttestedCommand::Verify { receipt, service_key, connection } => {
            verify(&receipt, service_key, &connection)
        }
        AttestedCommand::State(connection) => {
            let state = connection
                .with_client(async |client: &Client| Ok(client.attested().state().await?))
                .await?;
            let state = format!("{state:?}").to_lowercase();
            connection.print(&state, json!({ "state": state }))
        }
        AttestedCommand::Degrade { reason, connection } => {
            connection
                .with_client(async |client: &Client| Ok(client.attested().degrade(&reason).await?))
                .await?;
            connection.print("", json!({ "state": "dissemination" }))
        }
    }
}

fn save(receipt: &Receipt, path: &Path) -> Result {
    if files::is_standard_stream(path) {
        return Err(Failure::bad_input("the value goes to standard output; give --receipt a file"));
    }
    let is_receipt = || {
        files::read_text(path)
            .is_ok_and(|text| text.is_empty() || text.starts_with("kind = \"receipt\""))
    };
    if path.is_file() && !is_receipt() {
        return Err(Failure::bad_input(format!(
            "{} already exists, and is no receipt; choose another name",
            path.display()
        )));
    }
    files::replace(path, &receipt.to_text(), Access::Public)
}

fn verify(path: &Path, service_key: Option<String>, connection: &Connection) -> Result {
    let service_key = match service_key {
        Some(key) => key,
        None if connection.profile.exists() => connection.profile()?.cluster_key().to_string(),
        None => return Err(Failure::bad_input("give the cluster's --service-key, or a --profile")),
    };
    let receipt = Receipt::verify(&files::read_bytes(path)?, &service_key)?;
    let (name, value) = (receipt.name(), receipt.value());
    let text = value.map_or(format!("genuine: {name:?} had no value"), |value| {
        format!("genuine: {name:?} had a value of {} bytes, which --json shows", value.len())
    });
    let (utf8, hex) = (value.and_then(|value| str::from_utf8(value).ok()), value.map(hex::encode));
    connection
        .print(text, json!({ "genuine": true, "name": name, "value": utf8, "value_hex": hex }))
}
