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
//! let objects = client.objects();
//! objects.put("settings", "colour = blue").await?;
//! assert_eq!(objects.get("settings").await?.unwrap(), "colour = blue");
//!
//! let id = client.blobs().put(&b"a stream of any length"[..]).await?;
//! let mut blob = client.blobs().get(id).await?.unwrap();
//! tokio::io::copy(&mut blob, &mut tokio::io::stdout()).await?;
//! # Ok(())
//! # }
//! ```
//!
//! Each kind of store has a handle, which is cheap to make and to clone:
//!
//! | handle | from | holds |
//! | --- | --- | --- |
//! | [`kv::Keyspace`] | [`Client::keyspace`] | ordered keys, with transactions, leases and watches |
//! | [`Objects`] | [`Client::objects`] | small mutable values, signed by their writers |
//! | [`Blobs`] | [`Client::blobs`] | immutable streams of any length |
//! | [`table::Table`] | [`Client::table`] | wide rows |
//! | [`volume::Volume`] | [`Client::volume`] | files and directories |
//! | [`ServiceHandle`] | [`Client::service`] | the state of a replicated service of your own |
//!
//! [`Client::membership`] follows who the members are, [`Client::admin`] has what an operator does,
//! and [`Error::reason`] says why a call was refused. With a [`Keyring`], a keyspace's values are
//! encrypted before they leave the client.
//!
//! To read the source, start with `client`, through which every call goes, and the `driver` behind
//! it. Each handle is in the module of its name, and `deprecated` has release 1's names.

#![warn(missing_docs)]

mod admin;
#[cfg(feature = "attested")]
pub mod attested;
mod backup;
mod blob;
mod client;
mod cluster;
mod deprecated;
mod driver;
mod error;
mod ids;
mod keyring;
pub mod kv;
pub mod membership;
mod object;
mod parse;
mod profile;
#[cfg(feature = "registers")]
mod register;
mod service;
pub mod table;
pub mod volume;

pub use admin::Admin;
pub use backup::{Backup, Contents, Losses};
pub use blob::{Blob, Blobs};
pub use bytes::Bytes;
pub use client::Client;
pub use cluster::{CheckUp, Concern, Margin, Member, Release, Status, Tolerance};
#[allow(deprecated)]
pub use deprecated::Item;
pub use error::{Cause, Error, Flaw, Reason, Role};
pub use ids::{BlobId, ClusterId, Epoch, PublicKey, ServiceKey};
pub use keyring::Keyring;
pub use object::{MAX_OBJECT_BYTES, Object, ObjectRef, Objects};
pub use profile::Profile;
pub use service::ServiceHandle;

/// Compiles the code in the guide to the client.
#[cfg(doctest)]
#[doc = include_str!("../../docs/client.md")]
struct Guide;
