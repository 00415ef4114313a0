//! `rota object`.

use rota_client::{Client, MAX_OBJECT_BYTES, Object};
use serde_json::json;

use crate::cli::{ObjectCommand, ObjectName};
use crate::failure::{Failure, Result};
use crate::files;

pub async fn run(command: ObjectCommand) -> Result {
    match command {
        ObjectCommand::Put { object, file } => {
            let value = files::read_up_to(&file, MAX_OBJECT_BYTES)?;
            let done = json!({ "name": object.name, "bytes": value.len() });
            let put = async |client: &Client| {
                Ok(client.objects().put(&object.resolve(client)?, value).await?)
            };
            object.connection.with_client(put).await?;
            object.connection.print("", done)
        }
        ObjectCommand::Get(object) => {
            let get =
                async |client: &Client| Ok(client.objects().get(&object.resolve(client)?).await?);
            let value =
                object.connection.with_client(get).await?.ok_or_else(|| object.not_found())?;
            object.connection.print_value(&object.name, &value)
        }
        ObjectCommand::Delete(object) => {
            let delete = async |client: &Client| {
                Ok(client.objects().delete(&object.resolve(client)?).await?)
            };
            object.connection.with_client(delete).await?;
            object.connection.print("", json!({ "name": object.name, "deleted": true }))
        }
    }
}

impl ObjectName {
    pub(super) fn resolve(&self, client: &Client) -> Result<Object> {
        Ok(match self.owners[..] {
            [] => client.objects().own(&self.name)?,
            _ => Object::new(&self.name, self.owners.iter().copied())?,
        })
    }

    fn not_found(&self) -> Failure {
        let whose = match self.owners[..] {
            [] => "of this profile; for another writer's, give its key with --owner",
            _ => "with these owners",
        };
        Failure::NotFound(format!("there is no object {:?} {whose}", self.name))
    }
}
