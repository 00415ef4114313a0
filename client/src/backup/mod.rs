//! Backups: `export` makes one, `merge` reads one or several as one, and `import` restores that,
//! a `window` of writes at a time. A backup or a restore can be of a `selection` of keyspaces, and such a backup
//! ends with a `trailer`. `keyspaces` reads keys and their writers out of one.

mod export;
mod import;
mod keyspaces;
mod merge;
mod selection;
mod trailer;
mod window;

pub use merge::Backup;
use rota_node::backup::BackupEntry;
pub(crate) use window::Window;

/// What a backup holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Contents {
    /// How many keyspaces, volumes and items of other services.
    pub items: u64,
    /// How many objects, with those that have been deleted.
    pub objects: u64,
    /// How many rows, in all tables.
    pub rows: u64,
    /// How many chunks of blobs.
    pub chunks: u64,
    /// The size of all keys and values.
    pub bytes: u64,
    /// Each file's digest, in hexadecimal. A digest covers the whole file, so one that is kept
    /// elsewhere shows whether the file has been replaced.
    pub digests: Vec<String>,
    /// How many objects a restore has left as they were, since their writers have written them in
    /// the cluster and the restoring profile is not one of those.
    pub kept_objects: u64,
    /// The names of the first hundred of `kept_objects`.
    pub kept_names: Vec<String>,
}

/// What salvaged disks may lack, provided that they are current and that none was taken over. The
/// default is nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Losses {
    /// The share of all data, from 0 to 1, that may lack acknowledged writes.
    pub doubtful: f64,
    /// The share that none of the disks has.
    pub gone: f64,
    /// At least so many keyspaces or items are left out, since their restore had not been finished.
    pub half_restored: u64,
}

impl Contents {
    fn count(&mut self, record: &BackupEntry) {
        self.bytes += bytes_of(record) as u64;
        match record {
            BackupEntry::Item(_) => self.items += 1,
            BackupEntry::Object(..) => self.objects += 1,
            BackupEntry::Row(..) => self.rows += 1,
            BackupEntry::Chunk(_) => self.chunks += 1,
            BackupEntry::Heading(_)
            | BackupEntry::Entries(_)
            | BackupEntry::Table(_)
            | BackupEntry::Keyspaces(_)
            | BackupEntry::Provenance(_)
            | BackupEntry::End => {}
        }
    }
}

/// The size of a record's keys and values.
fn bytes_of(record: &BackupEntry) -> usize {
    match record {
        BackupEntry::Entries(entries) => entries.bytes(),
        BackupEntry::Object(_, value) | BackupEntry::Chunk(value) => value.len(),
        BackupEntry::Row(_, columns) => columns.size(),
        BackupEntry::Heading(_)
        | BackupEntry::Item(_)
        | BackupEntry::Table(_)
        | BackupEntry::Keyspaces(_)
        | BackupEntry::Provenance(_)
        | BackupEntry::End => 0,
    }
}

#[cfg(test)]
mod tests;
