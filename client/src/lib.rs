//! The client of Rota, a store that stays correct when some of its machines crash or lie.
//!
//! A [`Client`] trusts no single node. It follows the cluster's membership as that changes, keeps a
//! lease that proves its view to be recent, and believes only what a quorum or a signature proves.
//!
//! ```no_run
//! # async fn example() -> Result<(), rota_client::Error> {
//! use rota_client::{Client, Profile};
//!
//! let client = Client::new(Profile::load(".rota/client.toml")?)?;
//!
//! let keyspace = client.keyspace("default");
//! keyspace.put("colour", "blue").await?;
//! assert_eq!(keyspace.get("colour").await?.unwrap().value, "blue");
//!
//! let settings = client.object("settings")?;
//! client.put_object(&settings, "colour = blue").await?;
//! assert_eq!(client.get_object(&settings).await?.unwrap(), "colour = blue");
//!
//! let id = client.put_blob(&b"a stream of any length"[..]).await?;
//! let mut blob = client.get_blob(id).await?.unwrap();
//! while let Some(bytes) = blob.next().await? {
//!     println!("{} of {} bytes", bytes.len(), blob.size());
//! }
//! # Ok(())
//! # }
//! ```
//!
//! In reading order: `profile`, `client` (with the `driver` behind it), `object`, `blob`,
//! `service`, [`kv`], [`table`], [`attested`], `register`, `cluster`, `backup`, `ids`, `error`.

#![warn(missing_docs)]

#[cfg(feature = "attested")]
pub mod attested;
mod backup;
mod blob;
mod client;
mod cluster;
mod driver;
mod error;
mod ids;
pub mod kv;
pub mod membership;
mod object;
mod profile;
#[cfg(feature = "registers")]
mod register;
mod service;
pub mod table;

pub use backup::{Backup, Contents, Losses};
pub use blob::Blob;
pub use bytes::Bytes;
pub use client::Client;
pub use cluster::{CheckUp, Concern, Member, Release, Status};
pub use error::Error;
pub use ids::{BlobId, ClusterId, Epoch, PublicKey, ServiceKey};
pub use object::{MAX_OBJECT_BYTES, Object};
pub use profile::Profile;
pub use service::Item;
