//! Publishes a file as a blob, points the object `latest` at it, and follows the pointer back.
//!
//! With `rota dev` running: `cargo run -p rota-client --example publish -- README.md`

use rota_client::{BlobId, Client, Profile};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let path = std::env::args().nth(1).ok_or("usage: publish FILE")?;
    let profile = std::env::var("ROTA_PROFILE").unwrap_or_else(|_| ".rota/client.toml".into());
    let client = Client::new(Profile::load(profile)?)?;
    let (blobs, objects) = (client.blobs(), client.objects());

    let id = blobs.put(tokio::fs::File::open(&path).await?).await?;
    objects.put("latest", id.to_string()).await?;
    println!("published {path} as {id}");

    let pointer = objects.get("latest").await?.ok_or("`latest` has been deleted")?;
    let id: BlobId = str::from_utf8(&pointer)?.parse()?;
    let mut blob = blobs.get(id).await?.ok_or("`latest` points to no blob")?;
    let bytes = tokio::io::copy(&mut blob, &mut tokio::io::sink()).await?;
    println!("read {bytes} bytes back");

    client.close().await;
    Ok(())
}
