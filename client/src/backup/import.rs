//! Writes a backup's records into a cluster.

use bytes::Bytes;
use rota_core::ClusterId;
use rota_dbft::backup::{Entries, ItemHead, Restoration};
use rota_dbqs::blob::LEAF_BYTES;
use rota_dbqs::{Call as Storage, Found};
use rota_net::OsEntropy;
use rota_node::backup::BackupEntry;
use rota_node::{Answer, Call};
use tokio::io::AsyncRead;

use super::window::{Window, Written};
use super::{Backup, Contents, bytes_of};
use crate::{Admin, Client, Error};

impl Admin {
    /// Restores a backup of this cluster or of another.
    ///
    /// Each keyspace or item of the backup replaces the one in the cluster, and serves nobody
    /// meanwhile; after a failure it stays so until a restore succeeds. Blobs are added. An object is
    /// restored unless its writers have written it in this cluster and this client is not one of
    /// them. A table is created if need be, this client becomes one of its writers, and each column of
    /// the backup is written anew. What the backup does not have is left alone, and so is all that
    /// [`Backup::only_keyspaces`] leaves out.
    ///
    /// Damage is found only as it is reached, so [`Backup::verify`] first where that is possible.
    pub async fn restore(
        &self,
        mut backup: Backup<impl AsyncRead + Unpin>,
    ) -> Result<Contents, Error> {
        let mut window = Window::new(self.0.blob_window * LEAF_BYTES);
        let mut next = backup.next().await?;
        loop {
            next = match next {
                Some(_) if !backup.is_wanted() => window.during(backup.next()).await?,
                Some(BackupEntry::Item(head)) => {
                    self.0.restore_item(head, &mut backup, &mut window).await?
                }
                _ => break,
            };
        }
        window.drain().await?;

        let cluster = backup.cluster();
        while let Some(record) = next {
            if let BackupEntry::Table(policy) = &record {
                // The table's rows follow, and are refused until this client is one of its writers.
                window.drain().await?;
                self.restore_table(policy).await?;
            } else {
                window.add(bytes_of(&record), self.0.restore_stored(cluster, record)).await?;
            }
            next = window.during(backup.next()).await?;
        }
        window.drain().await?;
        let Window { kept_objects, kept_names, .. } = window;
        Ok(Contents { kept_objects, kept_names, ..backup.verify().await? })
    }
}

impl Client {
    /// Restores one item, and returns the record that follows it.
    ///
    /// An item of one record is left to the window, beside others like it.
    /// A larger one has the window to itself, so that it is out of service for no longer than it has to be.
    async fn restore_item<'a>(
        &'a self,
        head: ItemHead,
        backup: &mut Backup<impl AsyncRead + Unpin>,
        window: &mut Window<'a>,
    ) -> Result<Option<BackupEntry>, Error> {
        let item = ItemWriter::new(self, head);
        let (first, mut next) = match window.during(backup.next()).await? {
            Some(BackupEntry::Entries(entries)) => (entries, window.during(backup.next()).await?),
            next => (Entries::default(), next),
        };
        if !matches!(next, Some(BackupEntry::Entries(_))) {
            let bytes = first.bytes();
            let whole = async move {
                item.clear().await?;
                item.clone().append(first).await?;
                item.finish().await.map(|()| None)
            };
            return window.add(bytes, whole).await.map(|()| next);
        }

        window.drain().await?;
        item.clear().await?;
        window.add(first.bytes(), item.clone().append(first)).await?;
        while let Some(BackupEntry::Entries(entries)) = next {
            window.add(entries.bytes(), item.clone().append(entries)).await?;
            next = window.during(backup.next()).await?;
        }
        window.drain().await?;
        item.finish().await.map(|()| next)
    }

    /// Restores one object, row or chunk. Returns the name of an object that was left as it is.
    async fn restore_stored(&self, cluster: ClusterId, record: BackupEntry) -> Written {
        let bytes = bytes_of(&record);
        let (name, call) = match record {
            BackupEntry::Object(head, value) => {
                (Some(head.name().name().into()), Storage::RestoreObject(cluster, head, value))
            }
            BackupEntry::Row(name, columns) => {
                return self.restore_row(name, columns).await.map(|()| None);
            }
            BackupEntry::Chunk(chunk) => (None, Storage::PutChunk(rota_dbqs::Chunk::new(chunk))),
            _ => return Err(Error::invalid("the backup's records are out of order")),
        };
        let answer = self.call(Call::Dbqs(call), bytes).await?;
        Ok(name.filter(|_| matches!(answer, Answer::Found(Found::Kept))))
    }

    /// Has a group order and execute a call, and returns the reply.
    pub(crate) async fn order(&self, call: rota_dbft::Call) -> Result<Bytes, Error> {
        let bytes = call.bytes();
        Ok(crate::service::response(self.call(Call::Dbft(call), bytes).await?).reply)
    }
}

/// Makes the calls of one item's restoration.
#[derive(Clone)]
struct ItemWriter<'a> {
    client: &'a Client,
    restoration: Restoration,
}

impl<'a> ItemWriter<'a> {
    fn new(client: &'a Client, head: ItemHead) -> Self {
        Self { client, restoration: Restoration::new(head, u64::from_le_bytes(OsEntropy::array())) }
    }

    async fn order(&self, call: rota_dbft::Call) -> Result<Bytes, Error> {
        self.client.order(call).await.map_err(|error| match error {
            Error::Rejected(cause) => Error::Rejected(format!(
                "an item of the service {:?} could not be restored: {cause}",
                self.restoration.service()
            )),
            other => other,
        })
    }

    /// Empties the item, in as many steps as that takes. The last step has an empty reply.
    async fn clear(&self) -> Result<(), Error> {
        while !self.order(self.restoration.clear()).await?.is_empty() {}
        Ok(())
    }

    async fn append(self, entries: Entries) -> Written {
        for call in self.restoration.append(entries).collect::<Vec<_>>() {
            self.order(call).await?;
        }
        Ok(None)
    }

    async fn finish(&self) -> Result<(), Error> {
        self.order(self.restoration.finish()).await.map(drop)
    }
}
