//! Reads backups of one cluster side by side, and takes the latest copy of each thing.

use std::cmp::Reverse;
use std::fmt;
use std::io::ErrorKind;
use std::time::{Duration, SystemTime};

use rota_core::{ClusterId, Digest, table_key};
use rota_dbft::backup::Provenance;
use rota_dbqs::{Record, Version, chunk_key};
use rota_node::backup::{BackupEntry, Chain, Damage, Heading, MAGIC};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::selection::Selection;
use super::trailer::Trailer;
use super::{Contents, Losses};
use crate::{Epoch, Error};

const MAX_SOURCES: usize = 1000;

/// A backup that is being read: one made by [`Admin::back_up`](crate::Admin::back_up), or several
/// salvaged from the disks of one cluster, or both.
pub struct Backup<R> {
    sources: Vec<Source<R>>,
    /// The source whose item is being read.
    current: Option<usize>,
    /// `None` if all of the backup is wanted.
    selection: Option<Selection>,
    contents: Contents,
}

/// One file of the merge, with one record read ahead.
struct Source<R> {
    file: File<R>,
    heading: Box<Heading>,
    /// The file's keyspaces, if it holds nothing else.
    keyspaces: Option<Vec<String>>,
    next: BackupEntry,
    /// The place of `next` in the merge; `None` for an item's entries and for the end.
    place: Option<Place>,
    /// That of `next`, if it is the head of a salvaged item.
    provenance: Option<Provenance>,
}

/// The order of the merge: by thing, and among the copies of one thing the latest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    thing: (u8, Digest),
    age: Reverse<(u64, Option<Version>)>,
}

struct File<R> {
    name: String,
    reader: R,
    chain: Chain,
    /// `None` once the file is known to have none.
    trailer: Option<Trailer>,
}

impl<R: AsyncRead + Unpin> Backup<R> {
    /// Takes up to 1,000 readers, each with a name for error messages, and reads their headings.
    pub async fn open(readers: impl IntoIterator<Item = (String, R)>) -> Result<Self, Error> {
        let mut sources: Vec<Source<R>> = Vec::new();
        for (name, reader) in readers {
            let (chain, trailer) = (Chain::default(), Some(Trailer::default()));
            let source = Source::open(File { name, reader, chain, trailer }).await?;
            if let Some(other) =
                sources.first().filter(|other| other.heading.cluster != source.heading.cluster)
            {
                let (first, second) = (&other.file.name, &source.file.name);
                return Err(Error::invalid(format!(
                    "{first} and {second} are of different clusters; restore them one after the other"
                )));
            }
            sources.push(source);
        }
        if !(1..=MAX_SOURCES).contains(&sources.len()) {
            return Err(Error::invalid(format!("a restore takes from 1 to {MAX_SOURCES} files")));
        }
        Ok(Self { sources, current: None, selection: None, contents: Contents::default() })
    }

    /// The names of the backup's keyspaces, if [`Admin::back_up_keyspaces`](crate::Admin::back_up_keyspaces) has
    /// made all of its files. A backup of a whole cluster has only hashes of the names.
    pub fn keyspaces(&self) -> Option<Vec<String>> {
        let lists = self.sources.iter().map(|source| source.keyspaces.clone());
        let mut names = lists.collect::<Option<Vec<_>>>()?.concat();
        names.sort();
        names.dedup();
        Some(names)
    }

    /// Limits the backup to from 1 to 1,000 of its keyspaces, so that a restore touches nothing else.
    ///
    /// A name that the backup lacks is an error: at once if [`Backup::keyspaces`] knows the names, and otherwise
    /// when the backup has been read to its end.
    pub fn only_keyspaces(self, names: &[impl AsRef<str>]) -> Result<Self, Error> {
        let selection = Selection::of(names)?;
        self.keyspaces().map_or(Ok(()), |held| selection.check_among(&held))?;
        Ok(Self { selection: Some(selection), ..self })
    }

    /// The epoch and the time at which the latest of the backup's files was begun.
    pub fn begun(&self) -> (Epoch, SystemTime) {
        let times =
            self.sources.iter().map(|source| (source.heading.epoch.0, source.heading.unix_seconds));
        let (epoch, seconds) = times.max().unwrap_or_default();
        (
            Epoch::new(epoch),
            SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.min(u32::MAX.into())),
        )
    }

    /// What the backup may lack; `None` unless some of its files were salvaged from disks.
    pub fn losses(&self) -> Option<Losses> {
        let survivors: Vec<_> =
            self.sources.iter().flat_map(|source| &source.heading.survivor).collect();
        let rota_node::backup::Losses { doubtful, gone, half_restored } =
            rota_node::backup::Losses::of(&survivors)?;
        Some(Losses { doubtful, gone, half_restored })
    }

    /// Reads the whole backup, and fails if any record is damaged or missing.
    pub async fn verify(mut self) -> Result<Contents, Error> {
        while self.next().await?.is_some() {}
        self.selection.as_ref().map_or(Ok(()), Selection::check_complete)?;
        Ok(self.contents())
    }

    /// Whether the record that was read last is to be restored.
    pub(super) fn is_wanted(&self) -> bool {
        self.selection.as_ref().is_none_or(|selection| selection.is_inside)
    }

    pub(super) fn cluster(&self) -> ClusterId {
        self.sources[0].heading.cluster
    }

    fn contents(self) -> Contents {
        let digests = self.sources.iter().map(|source| source.file.chain.digest().to_string());
        Contents { digests: digests.collect(), ..self.contents }
    }

    pub(super) async fn next(&mut self) -> Result<Option<BackupEntry>, Error> {
        let has_entries =
            |&index: &usize| matches!(self.sources[index].next, BackupEntry::Entries(_));
        let chosen = match self.current.filter(has_entries) {
            Some(index) => Some(index),
            None => self.choose().await?,
        };
        self.current = chosen;
        let Some(index) = chosen else { return Ok(None) };
        let record = self.sources[index].take().await?;
        if self.selection.as_mut().is_none_or(|selection| selection.admits(&record)) {
            self.contents.count(&record);
        }
        Ok(Some(record))
    }

    /// Finds the source with the next thing, and skips the others' copies of that. Those of a row
    /// are merged.
    async fn choose(&mut self) -> Result<Option<usize>, Error> {
        let places = self
            .sources
            .iter()
            .enumerate()
            .filter_map(|(index, source)| Some((source.place?, index)));
        let Some((place, first)) = places.min() else {
            let unfinished =
                self.sources.iter().find(|source| !matches!(source.next, BackupEntry::End));
            return unfinished.map_or(Ok(None), |source| Err(source.file.damaged(Damage::Altered)));
        };
        let chosen = self.latest_copy(place).unwrap_or(first);
        let mut copies = Vec::new();
        for (_, source) in self.sources.iter_mut().enumerate().filter(|&(index, _)| index != chosen)
        {
            if source.place.is_some_and(|other| other.thing == place.thing) {
                if let BackupEntry::Row(_, columns) = source.take().await? {
                    copies.push(columns);
                }
                while let BackupEntry::Entries(_) = source.next {
                    source.take().await?;
                }
            }
        }
        if let BackupEntry::Row(_, columns) = &mut self.sources[chosen].next {
            copies.into_iter().for_each(|copy| columns.merge(copy));
        }
        Ok(Some(chosen))
    }

    /// \[S47\] The source with the latest copy of the thing at `place`. Salvaged copies that say where they are
    /// from rank by that among themselves, and only the latest of them is compared with the others.
    fn latest_copy(&self, place: Place) -> Option<usize> {
        let copies = self.sources.iter().enumerate();
        let copies = copies.filter(|(_, it)| it.place.is_some_and(|it| it.thing == place.thing));
        let salvaged = copies.clone().filter_map(|(index, it)| Some((index, it.provenance?)));
        let latest = Provenance::latest(salvaged);
        let rivals = copies.filter(|&(index, it)| it.provenance.is_none() || Some(index) == latest);
        rivals.min_by_key(|(_, source)| source.place).map(|(index, _)| index)
    }
}

impl<R: AsyncRead + Unpin> Source<R> {
    async fn open(mut file: File<R>) -> Result<Self, Error> {
        if file.bytes(MAGIC.len(), Damage::CutShort).await? != MAGIC {
            return Err(file.damaged(Damage::NoBackup));
        }
        let BackupEntry::Heading(heading) = file.record().await? else {
            return Err(file.damaged(Damage::Altered));
        };
        let mut source = Self {
            file,
            heading,
            keyspaces: None,
            next: BackupEntry::End,
            place: None,
            provenance: None,
        };
        let mut first = source.file.record().await?;
        if let BackupEntry::Keyspaces(names) = first {
            source.keyspaces = Some(names);
            first = source.file.record().await?;
        } else {
            source.file.trailer = None;
        }
        source.advance(first).await?;
        Ok(source)
    }

    async fn take(&mut self) -> Result<BackupEntry, Error> {
        let next = self.file.record().await?;
        self.advance(next).await
    }

    /// Makes `next` the record that is read ahead, and returns the one before it.
    async fn advance(&mut self, mut next: BackupEntry) -> Result<BackupEntry, Error> {
        self.provenance = None;
        if let BackupEntry::Provenance(provenance) = next {
            (self.provenance, next) = (Some(provenance), self.file.record().await?);
            if !matches!(next, BackupEntry::Item(_)) {
                return Err(self.file.damaged(Damage::Altered));
            }
        }
        let place = |section, key, sequence, version| {
            Some(Place { thing: (section, key), age: Reverse((sequence, version)) })
        };
        self.place = match &next {
            BackupEntry::Item(head) => place(0, head.key, head.sequence, None),
            BackupEntry::Object(head, value) => {
                let item = Record::Object(head.clone(), value.clone());
                if !item.is_signed_object(self.heading.cluster) {
                    let name = &self.file.name;
                    return Err(Error::invalid(format!(
                        "{name} holds an object that its writers did not sign; do not trust it"
                    )));
                }
                place(1, item.key(), 0, item.version())
            }
            BackupEntry::Table(charter) => {
                place(2, table_key(&charter.table), charter.revision, None)
            }
            BackupEntry::Row(name, _) => place(3, name.key(), 0, None),
            BackupEntry::Chunk(chunk) => place(4, chunk_key(chunk), 0, None),
            BackupEntry::Heading(_)
            | BackupEntry::Keyspaces(_)
            | BackupEntry::Provenance(_)
            | BackupEntry::Entries(_) => None,
            BackupEntry::End => self.file.check_end().await.map(|()| None)?,
        };
        Ok(std::mem::replace(&mut self.next, next))
    }
}

impl<R: AsyncRead + Unpin> File<R> {
    fn damaged(&self, damage: Damage) -> Error {
        Error::invalid(format!("{} {damage}", self.name))
    }

    async fn bytes(&mut self, length: usize, if_short: Damage) -> Result<Vec<u8>, Error> {
        let mut bytes = vec![0; length];
        match self.reader.read_exact(&mut bytes).await {
            Ok(_) => {
                if let Some(trailer) = &mut self.trailer {
                    trailer.cover(&bytes);
                }
                Ok(bytes)
            }
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(self.damaged(if_short)),
            Err(error) => Err(Error::invalid(format!("cannot read {}: {error}", self.name))),
        }
    }

    async fn record(&mut self) -> Result<BackupEntry, Error> {
        let length = self.bytes(4, Damage::CutShort).await?;
        let length = u32::from_be_bytes(std::array::from_fn(|at| length[at]));
        let length = Chain::bytes_after(length).map_err(|damage| self.damaged(damage))?;
        let bytes = self.bytes(length, Damage::CutShort).await?;
        self.chain.open(&bytes).map_err(|damage| self.damaged(damage))
    }

    /// Reads what follows the last record.
    async fn check_end(&mut self) -> Result<(), Error> {
        let trailer = self.trailer.take().map(Trailer::finish).unwrap_or_default();
        // Two backups in one file would pass for the first.
        if self.bytes(trailer.len(), Damage::CutShort).await? != trailer
            || self.reader.read(&mut [0]).await? > 0
        {
            return Err(self.damaged(Damage::Altered));
        }
        Ok(())
    }
}

impl<R> fmt::Debug for Backup<R> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_list().entries(self.sources.iter().map(|source| &source.file.name)).finish()
    }
}
