//! Reads the keyspaces in a backup, without a cluster.

use rota_core::Digest;
use rota_dbft::backup::Entries;
use rota_dbft::item_key;
use rota_kv::{BackupReader, KeyValue, SERVICE};
use rota_node::backup::BackupEntry;
use tokio::io::AsyncRead;

use super::Backup;
use crate::{Error, PublicKey};

impl<R: AsyncRead + Unpin> Backup<R> {
    /// The names of the keyspaces whose keys or history `writer` has ever changed at cluster version 2, in order. A
    /// cluster cannot list its keyspaces, but a backup of all of it can. It reads the whole backup.
    ///
    /// A keyspace that has only been imported has no name on record, and is `None`.
    pub async fn keyspaces_written_by(
        self,
        writer: PublicKey,
    ) -> Result<Vec<Option<String>>, Error> {
        let mut names = Vec::new();
        let on_end = |item, reader: BackupReader| {
            if reader.has_writer(writer.0) {
                names.push(reader.name.filter(|name| item_key(SERVICE, name) == item));
            }
        };
        self.read_keyspaces(|_| {}, on_end).await?;
        names.sort();
        Ok(names)
    }

    /// Shows `on_key` each key of each wanted keyspace, and then `on_end` the keyspace's item
    /// and what else is known of it. What they have seen is sound only if this succeeds.
    pub(crate) async fn read_keyspaces(
        mut self,
        mut on_key: impl FnMut(KeyValue),
        mut on_end: impl FnMut(Digest, BackupReader),
    ) -> Result<(), Error> {
        let mut current: Option<(Digest, BackupReader)> = None;
        while let Some(record) = self.next().await? {
            match (record, &mut current) {
                (BackupEntry::Entries(Entries(entries)), Some((_, reader))) => {
                    for (key, value) in entries {
                        let read = reader.read(&key, &value).map_err(|_| {
                            Error::invalid(
                                "the backup has a keyspace that cannot be decoded; it is faulty, or a newer Rota's",
                            )
                        })?;
                        read.into_iter().for_each(&mut on_key);
                    }
                }
                (record, _) => {
                    current.take().into_iter().for_each(|(item, reader)| on_end(item, reader));
                    if let BackupEntry::Item(head) = record
                        && head.service == SERVICE
                        && self.is_wanted()
                    {
                        current = Some((head.key, BackupReader::default()));
                    }
                }
            }
        }
        current.into_iter().for_each(|(item, reader)| on_end(item, reader));
        self.verify().await.map(drop)
    }
}
