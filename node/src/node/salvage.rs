//! Disaster recovery: reads all that a node holds into a backup, when its cluster has lost too many
//! members to go on. The node is opened and never run.

use rota_core::{Certificate, Refusal};
use rota_dbft::backup::Piece;
use rota_dbqs::Record;

use super::Node;
use crate::backup::{BackupEntry, Heading, Survivor};

impl Node {
    /// Fences this node off with the authority's certificate. The driver makes the next batch
    /// durable before it goes on, so that the node never again acknowledges a write, which the
    /// salvage would lack.
    pub fn raise_fence(&mut self, certificate: Certificate) -> Result<(), Refusal> {
        let config = self.ms.config().ok_or(Refusal::NoMember)?;
        self.fence.raise(certificate, config, &mut self.env.disk)
    }

    /// A service that this node has run and this program lacks, without which no salvage is whole.
    pub fn missing_service(&self) -> Option<String> {
        self.dbft.missing_service(&self.env.disk)
    }

    /// Gives `take` every entry of a backup except the closing one. The entries are worthless if
    /// [`Node::failure`] shows a failed read afterwards.
    pub fn salvage<E>(
        &self,
        unix_seconds: u64,
        mut take: impl FnMut(BackupEntry) -> Result<(), E>,
    ) -> Result<(), E> {
        let Some(config) = self.ms.config() else { return Ok(()) };
        let (disk, cluster, epoch) = (&self.env.disk, config.cluster(), config.epoch());
        let items = self.dbft.salvage(disk);
        let survivor = Some(Survivor {
            member: self.me,
            groups: items.groups().collect(),
            half_restored: items.half_restored(),
            header: config.header().clone(),
            body: config.body().clone(),
        });
        take(BackupEntry::Heading(Box::new(Heading { cluster, epoch, unix_seconds, survivor })))?;

        items.try_for_each(|piece| match piece {
            Piece::Item(head) => {
                items
                    .provenance(head.key)
                    .map_or(Ok(()), |it| take(BackupEntry::Provenance(it)))?;
                take(BackupEntry::Item(head))
            }
            Piece::Entries(entries) => take(BackupEntry::Entries(entries)),
            Piece::HalfRestored => Ok(()),
            Piece::Undecodable => {
                disk.report_undecodable("a record of a group's state");
                Ok(())
            }
        })?;
        let record = |item| match item {
            Record::Chunk(_, chunk) => BackupEntry::Chunk(chunk),
            Record::Object(head, value) => BackupEntry::Object(head, value),
            Record::Row(row) => BackupEntry::Row(row.name().clone(), row.into_columns()),
        };
        // A backup has the tables' policies between the objects and the rows.
        let mut stored = rota_dbqs::stored_records(disk).map(record).peekable();
        while let Some(object) = stored.next_if(|record| matches!(record, BackupEntry::Object(..)))
        {
            take(object)?;
        }
        let tables =
            config.body().tables.iter().map(|(_, policy)| BackupEntry::Table(policy.clone()));
        tables.chain(stored).try_for_each(take)
    }
}
