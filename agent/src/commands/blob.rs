//! `rota blob`.

use std::io::{self, Write};
use std::path::Path;

use rota_client::{BlobId, Client, Error};
use serde_json::json;
use tokio::io::AsyncRead;

use super::output::progress;
use crate::cli::BlobCommand;
use crate::failure::{Failure, Result};
use crate::files::{self, Access, Replacement};

pub async fn run(command: BlobCommand) -> Result {
    match command {
        BlobCommand::Put { file, connection } => {
            let id = connection.with_client(async |client| put(client, &file).await).await?;
            connection.print(id, json!({ "id": id.to_string() }))
        }
        BlobCommand::Get { id, out, connection } => {
            match out.filter(|out| !files::is_standard_stream(out)) {
                Some(out) => {
                    let mut file = Replacement::begin(&out, Access::Public)?;
                    let stop = super::stop_signal()?;
                    let bytes = tokio::select! {
                    bytes = connection.with_client(async |client| get(client, id, &mut file).await) => bytes?,
                    // Returning drops the unfinished file.
                    () = stop => return Err(Failure::Unavailable("interrupted; nothing was written".into())),
                    };
                    file.finish()?;
                    connection.print("", json!({ "id": id.to_string(), "bytes": bytes }))
                }
                None => connection
                    .with_client(async |client| get(client, id, &mut io::stdout()).await)
                    .await
                    .map(drop),
            }
        }
    }
}

async fn put(client: &Client, path: &Path) -> Result<BlobId> {
    let cannot_read = Failure::cannot("read", path);
    let (source, size): (Box<dyn AsyncRead + Unpin>, _) = if files::is_standard_stream(path) {
        (Box::new(tokio::io::stdin()), None)
    } else {
        let file = tokio::fs::File::open(path).await.map_err(&cannot_read)?;
        let metadata = file.metadata().await.map_err(&cannot_read)?;
        (Box::new(file), metadata.is_file().then_some(metadata.len()))
    };
    client.blobs().put(progress(size).wrap_async_read(source)).await.map_err(|error| match error {
        Error::Io(error) => cannot_read(error),
        other => other.into(),
    })
}

async fn get(client: &Client, id: BlobId, sink: &mut impl Write) -> Result<u64> {
    let missing = || Failure::NotFound(format!("there is no blob with the id {id}"));
    let mut blob = client.blobs().get(id).await?.ok_or_else(missing)?;
    let progress = progress(Some(blob.size()));
    while let Some(piece) = blob.next().await? {
        sink.write_all(&piece).map_err(Failure::writing_output)?;
        progress.inc(piece.len() as u64);
    }
    sink.flush().map_err(Failure::writing_output)?;
    Ok(blob.size())
}
