//! Publishes a file as a blob, points the object `latest` at it, and follows the pointer back.
//!
//! With `rota dev` running: `cargo run -p rota-client --example publish -- README.md`

use rota_client::{BlobId, Client, Profile};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let path = std::env::args().nth(1).ok_or("usage: publish FILE")?;
    let profile = std::env::var("ROTA_PROFILE").unwrap_or_else(|_| ".rota/client.toml".into());
    let client = Client::new(Profile::load(profile)?)?;

    let id = client.put_blob(tokio::fs::File::open(&path).await?).await?;
    let latest = client.object("latest")?;
    client.put_object(&latest, id.to_string()).await?;
    println!("published {path} as {id}");

    let pointer = client.get_object(&latest).await?.ok_or("`latest` has been deleted")?;
    let id: BlobId = str::from_utf8(&pointer)?.parse()?;
    let mut blob = client.get_blob(id).await?.ok_or("`latest` points to no blob")?;
    let mut bytes = 0;
    while let Some(piece) = blob.next().await? {
        bytes += piece.len();
    }
    println!("read {bytes} bytes back");

    client.close().await;
    Ok(())
}
