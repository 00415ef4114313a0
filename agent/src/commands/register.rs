//! `rota register`.

use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use rota_client::{Client, MAX_OBJECT_BYTES};
use serde_json::json;

use crate::cli::RegisterCommand;
use crate::failure::{Failure, Result};
use crate::files;

pub async fn run(command: RegisterCommand) -> Result {
    match command {
        RegisterCommand::Write { name, value, connection } => {
            let value = match value.into_vec() {
                value if value == b"-" => files::read_up_to(Path::new("-"), MAX_OBJECT_BYTES)?,
                value => value,
            };
            let done = json!({ "name": name, "bytes": value.len() });
            connection
                .with_client(async |client: &Client| {
                    Ok(client.write_register(&name, value).await?)
                })
                .await?;
            connection.print("", done)
        }
        RegisterCommand::Read { name, owner, connection } => {
            let read = async |client: &Client| {
                Ok(client.read_register(owner.unwrap_or(client.public_key()), &name).await?)
            };
            let value = connection.with_client(read).await?.ok_or_else(|| {
                let hint = if owner.is_none() {
                    "; for another writer's, give its key with --owner"
                } else {
                    ""
                };
                Failure::NotFound(format!("the register {name:?} has never been written{hint}"))
            })?;
            connection.print_value(&name, &value)
        }
    }
}
