//! Writes a backup's records into a cluster.

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rota_core::ClusterId;
use rota_dbft::backup::{ItemHead, Restoration};
use rota_dbqs::{Call as Storage, Found};
use rota_net::OsEntropy;
use rota_node::backup::Record;
use rota_node::{Answer, Call};
use tokio::io::AsyncRead;

use super::{Backup, Contents, WINDOW};
use crate::{Client, Error};

const MAX_KEPT_NAMES: usize = 100;

impl Client {
    /// Restores a backup of this cluster or of another. It takes the admin role.
    ///
    /// Each keyspace or item of the backup replaces the one in the cluster, and serves nobody
    /// meanwhile; after a failure it stays so until a restore succeeds. Blobs are added. An object is
    /// restored unless its writers have written it in this cluster and this client is not one of
    /// them. A table is created if need be, this client becomes one of its writers, and each column of
    /// the backup is written anew. What the backup does not have is left alone.
    ///
    /// Damage is found only as it is reached, so [`Backup::verify`] first where that is possible.
    pub async fn restore(
        &self,
        mut backup: Backup<impl AsyncRead + Unpin>,
    ) -> Result<Contents, Error> {
        let mut next = backup.next().await?;
        while let Some(Record::Item(head)) = next {
            let service = head.service.clone();
            next = self.restore_item(head, &mut backup).await.map_err(|error| match error {
                Error::Rejected(cause) => Error::Rejected(format!(
                    "an item of the service {service:?} could not be restored: {cause}"
                )),
                other => other,
            })?;
        }

        let (cluster, mut writes) = (backup.cluster(), FuturesUnordered::new());
        let (mut kept_objects, mut kept_names) = (0, Vec::new());
        while next.is_some() || !writes.is_empty() {
            let window = if let Some(Record::Chunk(_)) = next { self.blob_window } else { WINDOW };
            if let Some(Record::Table(charter)) = &next
                && writes.is_empty()
            {
                self.restore_table(charter).await?;
                next = backup.next().await?;
            } else if let Some(record) =
                next.take_if(|next| writes.len() < window && !matches!(next, Record::Table(_)))
            {
                writes.push(self.restore_stored(cluster, record));
                next = backup.next().await?;
            } else if let Some(name) = writes.next().await.transpose()?.flatten() {
                kept_objects += 1;
                kept_names.extend((kept_names.len() < MAX_KEPT_NAMES).then_some(name));
            }
        }
        Ok(Contents { kept_objects, kept_names, ..backup.contents() })
    }

    /// Returns the record after the item's.
    async fn restore_item(
        &self,
        head: ItemHead,
        backup: &mut Backup<impl AsyncRead + Unpin>,
    ) -> Result<Option<Record>, Error> {
        let restoration = Restoration::new(head, u64::from_le_bytes(OsEntropy::array()));
        while !self.order(restoration.clear()).await?.is_empty() {}
        loop {
            match backup.next().await? {
                Some(Record::Entries(entries)) => {
                    for call in restoration.append(entries).collect::<Vec<_>>() {
                        self.order(call).await?;
                    }
                }
                next => return self.order(restoration.finish()).await.map(|_| next),
            }
        }
    }

    /// Returns the name of an object that has been left as it was.
    async fn restore_stored(
        &self,
        cluster: ClusterId,
        record: Record,
    ) -> Result<Option<String>, Error> {
        let (name, bytes, call) = match record {
            Record::Object(head, value) => (
                Some(head.name().name().into()),
                value.len(),
                Storage::RestoreObject(cluster, head, value),
            ),
            Record::Row(name, columns) => {
                return self.restore_row(name, columns).await.map(|()| None);
            }
            Record::Chunk(chunk) => {
                (None, chunk.len(), Storage::PutChunk(rota_dbqs::Chunk::new(chunk)))
            }
            _ => return Err(Error::invalid("the backup's records are out of order")),
        };
        let answer = self.call(Call::Dbqs(call), bytes).await?;
        Ok(name.filter(|_| matches!(answer, Answer::Found(Found::Kept))))
    }

    pub(super) async fn order(&self, call: rota_dbft::Call) -> Result<Bytes, Error> {
        let bytes = call.bytes();
        Ok(crate::service::response(self.call(Call::Dbft(call), bytes).await?).reply)
    }
}
