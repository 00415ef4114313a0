//! Backups: `export` makes one, `merge` reads one or several as one, and `import` restores that.

mod export;
mod import;
mod merge;

pub use merge::Backup;
use rota_node::backup::Record;

/// How many objects or rows are on their way at once, which bounds the memory.
const WINDOW: usize = 16;

/// What a backup holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Contents {
    /// Keyspaces, and the items of other services.
    pub items: u64,
    /// With those that have been deleted.
    pub objects: u64,
    /// Of all tables.
    pub rows: u64,
    /// Of blobs.
    pub chunks: u64,
    /// Of all their keys and values.
    pub bytes: u64,
    /// In hexadecimal, one for each file. It stands for all of the file, so keep it elsewhere.
    pub digests: Vec<String>,
    /// How many objects a restore has left as they were, since their writers have written them in
    /// the cluster and the restoring profile is not one of those.
    pub kept_objects: u64,
    /// The names of the first hundred.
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
    fn count(&mut self, record: &Record) {
        let (count, bytes) = match record {
            Record::Item(_) => (Some(&mut self.items), 0),
            Record::Entries(entries) => {
                (None, entries.0.iter().map(|(key, value)| key.len() + value.len()).sum())
            }
            Record::Object(_, value) => (Some(&mut self.objects), value.len()),
            Record::Row(_, columns) => (Some(&mut self.rows), columns.size()),
            Record::Table(_) => (None, 0),
            Record::Chunk(chunk) => (Some(&mut self.chunks), chunk.len()),
            Record::Heading(_) | Record::End => (None, 0),
        };
        count.into_iter().for_each(|count| *count += 1);
        self.bytes += bytes as u64;
    }
}
