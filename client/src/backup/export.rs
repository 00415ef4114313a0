//! Reads all that a cluster holds. Items come first and chunks last, so a blob that was stored before
//! a key or an object named it is in the backup if that name is.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use rota_core::{ClusterVersion, Config, Digest, Refusal, RingId, Role, Span, codec};
use rota_dbft::Kind;
use rota_dbft::backup::{ItemHead, Piece, Snapshot, Walk};
use rota_dbqs::{Call as Storage, Found, Record};
use rota_node::backup::{BackupEntry, Chain, Heading, MAGIC};
use rota_node::{Answer, Call, Failure};
use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::trailer::Trailer;
use super::{Contents, selection};
use crate::error::fixed;
use crate::{Admin, Client, Error};

/// How many objects or rows are read at once. Their sizes are not known before, so this bounds the memory.
const WINDOW: usize = 16;
/// After a list that is shorter than this, the next span is twice as wide.
const FEW_KEYS: usize = 256;

/// The kind of record that one walk round the ring copies from quorum storage.
#[derive(Clone, Copy)]
enum Pass {
    Objects,
    Rows,
    Chunks,
}

impl Admin {
    /// Streams a backup of the whole cluster, which goes on serving.
    ///
    /// Each keyspace or item is as it was at one moment during the call, and so is each object and row. Every
    /// write that was acknowledged before the call is in it. No node is trusted.
    pub async fn back_up(&self, sink: impl AsyncWrite + Unpin) -> Result<Contents, Error> {
        let mut export = Export::begin(&self.0, sink, None).await?;
        export.items().await?;
        export.storage(Pass::Objects).await?;
        export.tables().await?;
        export.storage(Pass::Chunks).await?;
        export.finish().await
    }

    /// As [`Admin::back_up`], for from 1 to 1,000 keyspaces and nothing else. The backup records their names.
    ///
    /// A keyspace that has never been written is in it too, so a restore empties that.
    pub async fn back_up_keyspaces(
        &self,
        names: &[impl AsRef<str>],
        sink: impl AsyncWrite + Unpin,
    ) -> Result<Contents, Error> {
        let keyspaces = selection::by_key(names)?;
        // The group would refuse too, but only once the sink had been given a heading.
        if !self.0.is_admin {
            return Err(Error::from_failure(Failure::Refused(Refusal::LacksRole(Role::Admin))));
        }
        let mut export = Export::begin(&self.0, sink, Some(Trailer::default())).await?;
        let mut names: Vec<_> = keyspaces.values().cloned().collect();
        names.sort();
        export.write(BackupEntry::Keyspaces(names)).await?;
        for key in keyspaces.into_keys() {
            export.keyspace(key).await?;
        }
        export.finish().await
    }
}

impl Client {
    /// Reads one listed key from a quorum; `None` for a key that a lying member has made up.
    async fn copy(&self, pass: Pass, key: Digest) -> Result<Option<BackupEntry>, Error> {
        let call = match pass {
            Pass::Objects => Storage::CopyObject(key),
            Pass::Rows => Storage::CopyRow(key),
            Pass::Chunks => Storage::GetChunk(key),
        };
        Ok(match self.call(Call::Dbqs(call), 0).await? {
            Answer::Found(Found::Object(Record::Object(head, value))) => {
                Some(BackupEntry::Object(head, value))
            }
            Answer::Found(Found::Row(name, columns)) => Some(BackupEntry::Row(name, columns)),
            Answer::Found(Found::Columns(_)) => None,
            Answer::Value(chunk) => chunk.map(BackupEntry::Chunk),
            _ => unreachable!("a read finds an object, a row or a value"),
        })
    }
}

/// A backup that is being written.
struct Export<'a, W> {
    client: &'a Client,
    /// The Config as the backup began.
    config: Arc<Config>,
    sink: W,
    chain: Chain,
    /// Only a backup of keyspaces has one.
    trailer: Option<Trailer>,
    contents: Contents,
}

impl<'a, W: AsyncWrite + Unpin> Export<'a, W> {
    async fn begin(client: &'a Client, sink: W, trailer: Option<Trailer>) -> Result<Self, Error> {
        let (config, _) = client.latest().await?;
        let unix_seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let heading = Heading {
            cluster: client.cluster,
            epoch: config.epoch(),
            unix_seconds,
            survivor: None,
        };
        let (chain, contents) = (Chain::default(), Contents::default());
        let mut export = Self { client, config, sink, chain, trailer, contents };
        export.write_bytes(MAGIC).await?;
        export.write(BackupEntry::Heading(Box::new(heading))).await?;
        Ok(export)
    }

    async fn finish(mut self) -> Result<Contents, Error> {
        self.write(BackupEntry::End).await?;
        if let Some(trailer) = self.trailer {
            self.sink.write_all(&trailer.finish()).await?;
        }
        self.sink.flush().await?;
        Ok(Contents { digests: vec![self.chain.digest().to_string()], ..self.contents })
    }

    async fn write_bytes(&mut self, bytes: &[u8]) -> Result<(), Error> {
        if let Some(trailer) = &mut self.trailer {
            trailer.cover(bytes);
        }
        Ok(self.sink.write_all(bytes).await?)
    }

    async fn write(&mut self, record: BackupEntry) -> Result<(), Error> {
        self.contents.count(&record);
        let bytes = self.chain.seal(&record);
        self.write_bytes(&bytes).await
    }

    /// Copies the keyspace whose item has this key.
    async fn keyspace(&mut self, key: Digest) -> Result<(), Error> {
        let (snapshot, items) =
            (self.take_snapshot(RingId(key.prefix())).await?, self.contents.items);
        let span = Span { first: key.prefix(), last: key.prefix() };
        self.snapshot(&snapshot, span, Some(key)).await?;
        if self.contents.items == items {
            self.write(BackupEntry::Item(ItemHead::unwritten(key, rota_kv::SERVICE))).await?;
        }
        Ok(())
    }

    /// Copies every service's items, from a snapshot of one group after another round the ring.
    async fn items(&mut self) -> Result<(), Error> {
        let mut next = Some(0);
        while let Some(first) = next {
            let snapshot = self.take_snapshot(RingId(first)).await?;
            let span = snapshot.group.arc.clip(Span { first, last: u64::MAX });
            let span =
                span.ok_or_else(|| Error::invalid("a group has answered for another's arc"))?;
            self.snapshot(&snapshot, span, None).await?;
            next = span.last.checked_add(1);
        }
        Ok(())
    }

    /// Has the group that holds `position` agree on a snapshot of its state.
    async fn take_snapshot(&self, position: RingId) -> Result<Snapshot, Error> {
        let ask = |config: &Config| {
            let kind = Kind::Snapshot(config.version().min(ClusterVersion::NEWEST));
            self.client.order(rota_dbft::Call::by_key(position.first_key(), kind, Bytes::new()))
        };
        let reply = match ask(&self.config).await {
            // The cluster's version may have been raised since the backup began.
            Err(Error::Rejected(_)) => ask(&self.client.latest().await?.0).await?,
            reply => reply?,
        };
        codec::unpack(&reply).map_err(Error::invalid)
    }

    /// Downloads the part of a snapshot's Merkle tree that lies in `span`, and writes its items, or the `only` one.
    async fn snapshot(
        &mut self,
        snapshot: &Snapshot,
        span: Span,
        only: Option<Digest>,
    ) -> Result<(), Error> {
        let mut walk =
            Walk::new(snapshot, span, &self.client.services).skipping_logs_of(rota_kv::SERVICE);
        let mut is_wanted = true;
        while let Some(wanted) = walk.wanted() {
            let Answer::Nodes(nodes) =
                self.client.call(Call::Download(snapshot.clone(), wanted), 0).await?
            else {
                unreachable!("a download has nodes")
            };
            for piece in walk.take(nodes) {
                // A position on the ring is only the start of a key, so two items can share one.
                if let Piece::Item(head) = &piece {
                    is_wanted = only.is_none_or(|key| key == head.key);
                }
                match piece {
                    Piece::Item(_) | Piece::Entries(_) if !is_wanted => {}
                    Piece::Item(head) => self.write(BackupEntry::Item(head)).await?,
                    Piece::Entries(entries) => self.write(BackupEntry::Entries(entries)).await?,
                    Piece::HalfRestored => return Err(Error::Restoring),
                    Piece::Undecodable => {
                        return Err(Error::Unsupported(fixed::NEWER_DATA.into()));
                    }
                }
            }
        }
        Ok(())
    }

    async fn tables(&mut self) -> Result<(), Error> {
        let policies = self.config.body().tables.clone();
        for (_, policy) in policies.iter() {
            self.write(BackupEntry::Table(policy.clone())).await?;
        }
        if policies.is_empty() { Ok(()) } else { self.storage(Pass::Rows).await }
    }

    /// Whether the backup has the table of a row. A table that was created meanwhile is left out, so
    /// its rows could not be restored.
    fn has_table_of(&self, record: &BackupEntry) -> bool {
        let BackupEntry::Row(name, _) = record else { return true };
        matches!(self.config.policy(name.table()), Ok(Some(_)))
    }

    /// Lists the ring span by span, and copies the keys of one kind. A span whose list is too long for
    /// a reply is narrowed, and spans widen again as the walk goes on.
    async fn storage(&mut self, pass: Pass) -> Result<(), Error> {
        let (mut next, mut width) = (Some(0u64), u64::MAX);
        while let Some(first) = next {
            let list = Storage::List(Span { first, last: first.saturating_add(width) });
            let Answer::Found(Found::Keys(span, keys)) =
                self.client.call(Call::Dbqs(list), 0).await?
            else {
                unreachable!("a list has keys")
            };
            let Some(keys) = keys else {
                width = (span.last - span.first) / 4;
                continue;
            };
            // A liar can pad the lists, so the span grows a little whatever they say.
            let growth = if keys.count() < FEW_KEYS { width } else { width / 16 };
            width = width.saturating_add(growth.max(1));

            let client = self.client;
            let (keys, window) = match pass {
                Pass::Objects => (keys.objects, WINDOW),
                Pass::Rows => (keys.rows, WINDOW),
                Pass::Chunks => (keys.chunks, client.blob_window),
            };
            let mut records = stream::iter(keys).map(|key| client.copy(pass, key)).buffered(window);
            while let Some(record) = records.next().await {
                if let Some(record) = record?.filter(|record| self.has_table_of(record)) {
                    self.write(record).await?;
                }
            }
            next = span.last.checked_add(1);
        }
        Ok(())
    }
}
