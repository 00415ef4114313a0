//! Release 1's names, which keep working. Each only calls its successor. The two deprecated fields of
//! `Status` have to stay with that struct.
//!
//! `Item` and `table::Charter` are structs of their own because Rust ignores `#[deprecated]` on a re-export,
//! and a type alias would hide their methods and fields from the check against release 1's API.

#![allow(deprecated)]

use std::time::SystemTime;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::table::{Charter, Consistency, Table, TablePolicy};
use crate::{
    Backup, Blob, BlobId, Client, Contents, Error, Object, Profile, PublicKey, ServiceHandle,
};

impl Client {
    /// Release 1's name for [`Client::cluster`].
    #[deprecated(note = "use `cluster()`")]
    pub fn cluster_id(&self) -> [u8; 32] {
        self.cluster().to_bytes()
    }

    /// Release 1's name for [`Client::service`].
    #[deprecated(note = "use `service(..)`")]
    pub fn item(&self, service: &str, name: &str) -> Item {
        Item(self.service(service, name))
    }

    /// Release 1's name for [`Blobs::put`](crate::Blobs::put).
    #[deprecated(note = "use `blobs().put(..)`")]
    pub async fn put_blob(&self, source: impl AsyncRead + Unpin) -> Result<BlobId, Error> {
        self.blobs().put(source).await
    }

    /// Release 1's name for [`Blobs::get`](crate::Blobs::get).
    #[deprecated(note = "use `blobs().get(..)`")]
    pub async fn get_blob(&self, id: BlobId) -> Result<Option<Blob>, Error> {
        self.blobs().get(id).await
    }

    /// Release 1's name for [`Blobs::locate`](crate::Blobs::locate).
    #[deprecated(note = "use `blobs().locate(..)`")]
    pub async fn locate_blob(&self, id: BlobId) -> Result<Vec<String>, Error> {
        self.blobs().locate(id).await
    }

    /// Release 1's name for [`Objects::own`](crate::Objects::own).
    #[deprecated(note = "use `objects().own(..)`")]
    pub fn object(&self, name: &str) -> Result<Object, Error> {
        self.objects().own(name)
    }

    /// Release 1's name for [`Objects::get`](crate::Objects::get).
    #[deprecated(note = "use `objects().get(..)`")]
    pub async fn get_object(&self, object: &Object) -> Result<Option<Bytes>, Error> {
        self.objects().get(object).await
    }

    /// Release 1's name for [`Objects::put`](crate::Objects::put).
    #[deprecated(note = "use `objects().put(..)`")]
    pub async fn put_object(&self, object: &Object, value: impl Into<Bytes>) -> Result<(), Error> {
        self.objects().put(object, value).await
    }

    /// Release 1's name for [`Objects::delete`](crate::Objects::delete).
    #[deprecated(note = "use `objects().delete(..)`")]
    pub async fn delete_object(&self, object: &Object) -> Result<(), Error> {
        self.objects().delete(object).await
    }

    /// Release 1's name for [`Objects::locate`](crate::Objects::locate).
    #[deprecated(note = "use `objects().locate(..)`")]
    pub async fn locate_object(&self, object: &Object) -> Result<Vec<String>, Error> {
        self.objects().locate(object).await
    }

    /// Release 1's name for [`Admin::submit`](crate::Admin::submit).
    #[deprecated(note = "use `admin().submit(..)`")]
    pub async fn submit(&self, certificate: &[u8]) -> Result<(), Error> {
        self.admin().submit(certificate).await
    }

    /// Release 1's name for [`Admin::refresh`](crate::Admin::refresh).
    #[deprecated(note = "use `admin().refresh()`")]
    pub async fn recover(&self) -> Result<u64, Error> {
        self.admin().refresh().await
    }

    /// Release 1's name for [`Admin::back_up`](crate::Admin::back_up).
    #[deprecated(note = "use `admin().back_up(..)`")]
    pub async fn back_up(&self, sink: impl AsyncWrite + Unpin) -> Result<Contents, Error> {
        self.admin().back_up(sink).await
    }

    /// Release 1's name for [`Admin::restore`](crate::Admin::restore).
    #[deprecated(note = "use `admin().restore(..)`")]
    pub async fn restore(&self, backup: Backup<impl AsyncRead + Unpin>) -> Result<Contents, Error> {
        self.admin().restore(backup).await
    }
}

impl<R: AsyncRead + Unpin> Backup<R> {
    /// [`Backup::begun`], with the epoch as a number.
    #[deprecated(note = "use `begun()`")]
    pub fn taken(&self) -> (u64, SystemTime) {
        let (epoch, time) = self.begun();
        (epoch.get(), time)
    }
}

impl Profile {
    /// [`Profile::cluster_key`] in hexadecimal.
    #[deprecated(note = "use `cluster_key()`")]
    pub fn service_key(&self) -> String {
        self.cluster_key().to_string()
    }
}

impl Table {
    /// Release 1's name for [`Table::policy`].
    #[deprecated(note = "use `policy()`")]
    pub async fn charter(&self) -> Result<Option<Charter>, Error> {
        let policy = self.policy().await?;
        Ok(policy.map(|TablePolicy { consistency, writers }| Charter { consistency, writers }))
    }

    /// Release 1's name for [`Admin::create_table`](crate::Admin::create_table).
    #[deprecated(note = "use `client.admin().create_table(..)`")]
    pub async fn create(
        &self,
        consistency: Consistency,
        writers: impl IntoIterator<Item = PublicKey>,
    ) -> Result<(), Error> {
        self.client.admin().create_table(&self.name, consistency, writers).await
    }

    /// Release 1's name for [`Admin::add_writers`](crate::Admin::add_writers).
    #[deprecated(note = "use `client.admin().add_writers(..)`")]
    pub async fn add_writers(
        &self,
        writers: impl IntoIterator<Item = PublicKey>,
    ) -> Result<(), Error> {
        self.client.admin().add_writers(&self.name, writers).await
    }

    /// Release 1's name for [`Admin::remove_writers`](crate::Admin::remove_writers).
    #[deprecated(note = "use `client.admin().remove_writers(..)`")]
    pub async fn remove_writers(
        &self,
        writers: impl IntoIterator<Item = PublicKey>,
    ) -> Result<(), Error> {
        self.client.admin().remove_writers(&self.name, writers).await
    }
}

/// Release 1's name for [`ServiceHandle`].
#[deprecated(note = "use `ServiceHandle`, from `Client::service`")]
#[derive(Clone, Debug)]
pub struct Item(ServiceHandle);

impl Item {
    /// See [`ServiceHandle::execute`].
    pub async fn execute(&self, operation: impl Into<Bytes>) -> Result<Bytes, Error> {
        self.0.execute(operation).await
    }

    /// See [`ServiceHandle::query`].
    pub async fn query(&self, query: impl Into<Bytes>) -> Result<Bytes, Error> {
        self.0.query(query).await
    }

    /// See [`ServiceHandle::locate`].
    pub async fn locate(&self) -> Result<Vec<String>, Error> {
        self.0.locate().await
    }
}
