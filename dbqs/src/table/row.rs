//! A row: the latest cell of each column, with what proves it.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::trie::Gap;
use rota_core::{Author, Certificate, Config, Digest, Epoch, Grant, PublicKey, Stamp, codec};
use serde::{Deserialize, Serialize};

use super::admission::Bulk;
use super::columns::{
    Cell, Columns, MAX_COLUMN_NAME_BYTES, MAX_MERGED_BYTES, MAX_MERGED_CELLS, RowName, WHOLE_ROW,
    keep_latest,
};
use super::proved::{self, PROOF_BYTES, Proved};
use crate::grace::Trace;
use crate::record::{BatchSignature, BatchSignatures, Payer};

/// How far a stamp may be ahead of the clock of whoever judges it.
pub const MAX_AHEAD: Duration = Duration::from_secs(30);

/// All that a cell's proof claims.
pub(crate) struct Claim<'a> {
    pub writer: PublicKey,
    pub credential: &'a Certificate,
    pub epoch: Epoch,
    pub stamp: Stamp,
    pub digest: Digest,
    pub batch_signature: BatchSignature,
}

fn cell_digest(key: Digest, column: &str, cell: &Cell, epoch: Epoch) -> Digest {
    Digest::of("rota cell", &(key, column, cell, epoch))
}

fn holder(credential: &Certificate) -> Option<PublicKey> {
    let Grant::Client { key, .. } = credential.body.grant else { return None };
    Some(key)
}

/// A whole row, or the columns that one write changes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Row {
    name: RowName,
    #[serde(deserialize_with = "proved::decode")]
    cells: Vec<Proved>,
    #[serde(deserialize_with = "codec::at_most::<MAX_MERGED_CELLS, _, _>")]
    credentials: Vec<Certificate>,
}

impl Row {
    /// `columns` are in order.
    pub fn signed(author: &Author, epoch: Epoch, name: RowName, columns: Columns) -> Self {
        Self::sign(author, epoch, vec![(name, columns)], &mut BatchSignatures::default()).remove(0)
    }

    /// Under as few signatures as will do.
    pub(crate) fn sign(
        author: &Author,
        epoch: Epoch,
        writes: Vec<(RowName, Columns)>,
        batch_signatures: &mut BatchSignatures,
    ) -> Vec<Self> {
        let digests = writes.iter().flat_map(|(name, columns)| {
            let key = name.key();
            columns.0.iter().map(move |(column, cell)| cell_digest(key, column, cell, epoch))
        });
        let mut batch_signatures =
            batch_signatures.make(author, &digests.collect::<Vec<_>>()).into_iter();
        let row = |(name, Columns(columns))| {
            let proved =
                |((column, cell), batch_signature): ((String, Cell), BatchSignature)| Proved {
                    column: column.into(),
                    cell,
                    epoch,
                    credential: 0,
                    batch_signature: codec::pack(&batch_signature),
                };
            let cells = columns.into_iter().zip(&mut batch_signatures).map(proved).collect();
            Self { name, cells, credentials: vec![author.credential.clone()] }
        };
        writes.into_iter().map(row).collect()
    }

    pub fn name(&self) -> &RowName {
        &self.name
    }

    pub fn into_columns(self) -> Columns {
        Columns(
            self.cells
                .into_iter()
                .map(|Proved { column, cell, .. }| (column.into(), cell))
                .collect(),
        )
    }

    pub(crate) fn columns(&self) -> Columns {
        Columns(
            self.cells
                .iter()
                .map(|proved| (proved.column.as_str().into(), proved.cell.clone()))
                .collect(),
        )
    }

    /// For the simulator's liars.
    pub fn cells_mut(&mut self) -> impl Iterator<Item = &mut Cell> {
        self.cells.iter_mut().map(|proved| &mut proved.cell)
    }

    /// That of its [`Columns`].
    pub(crate) fn digest(&self) -> Digest {
        let columns: Vec<_> =
            self.cells.iter().map(|proved| (&proved.column, &proved.cell)).collect();
        Digest::of("rota columns", &columns)
    }

    pub(crate) fn size(&self) -> usize {
        self.bytes() + self.cells.len() * PROOF_BYTES
    }

    fn bytes(&self) -> usize {
        self.cells.iter().map(|proved| proved.cell.bytes(&proved.column)).sum()
    }

    pub(crate) fn bulk(&self) -> Bulk {
        let values = || self.cells.iter().filter(|proved| proved.cell.value.is_some());
        let bytes = values().map(|proved| proved.cell.bytes(&proved.column)).sum();
        Bulk { values: values().count(), bytes, cells: self.cells.len() }
    }

    pub(crate) fn emptied(&self) -> Self {
        Self { name: self.name.clone(), cells: Vec::new(), credentials: Vec::new() }
    }

    pub(crate) fn is_well_formed(&self) -> bool {
        let is_sound = |Proved { column, cell, .. }: &Proved| {
            column.len() <= MAX_COLUMN_NAME_BYTES && (column != WHOLE_ROW || cell.value.is_none())
        };
        self.name.check().is_ok()
            && self.bytes() <= MAX_MERGED_BYTES
            && (1..=self.cells.len()).contains(&self.credentials.len())
            && self.cells.iter().all(is_sound)
            && self.cells.is_sorted_by(|a, b| a.column < b.column)
    }

    /// `None` for a cell without a client's credential, or without a batch signature.
    pub(crate) fn signatures(&self) -> impl Iterator<Item = Option<Claim<'_>>> {
        let key = self.name.key();
        self.cells.iter().map(move |Proved { column, cell, epoch, credential, batch_signature }| {
            let credential = self.credentials.get(*credential)?;
            let (digest, epoch) = (cell_digest(key, column, cell, *epoch), *epoch);
            Some(Claim {
                writer: holder(credential)?,
                credential,
                epoch,
                stamp: cell.stamp,
                digest,
                batch_signature: codec::unpack(batch_signature).ok()?,
            })
        })
    }

    /// Of each cell.
    pub(crate) fn signers(&self) -> impl Iterator<Item = (PublicKey, &Certificate)> {
        let credential = |proved: &Proved| self.credentials.get(proved.credential);
        self.cells.iter().filter_map(credential).filter_map(|it| Some((holder(it)?, it)))
    }

    pub(crate) fn writers(&self) -> impl Iterator<Item = PublicKey> + '_ {
        self.credentials.iter().filter_map(holder)
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.cells.iter().map(|proved| proved.epoch).max().unwrap_or_default()
    }

    pub(crate) fn is_ahead_of(&self, config: &Config) -> bool {
        self.epoch() > config.epoch()
            || self.credentials.iter().any(|each| !config.header().is_or_was_authority(each.signer))
    }

    pub(crate) fn is_after(&self, date: Stamp) -> bool {
        self.cells.iter().any(|proved| proved.cell.stamp > date + MAX_AHEAD)
    }

    /// What is missing of the Config to judge it.
    pub(crate) fn gap_in(&self, config: &Config) -> Option<Gap> {
        let signers =
            self.credentials.iter().flat_map(|each| holder(each).into_iter().chain([each.signer]));
        let mut gaps = signers.filter_map(|key| config.body().revoked.search(&key).err());
        gaps.next().or(config.policy(self.name.table()).err())
    }

    pub(crate) fn shares(&self) -> Vec<(Payer, usize)> {
        let mut bytes = BTreeMap::new();
        for Proved { column, cell, credential, .. } in &self.cells {
            *bytes.entry(*credential).or_insert(0) += cell.bytes(column) + PROOF_BYTES;
        }
        let share = |(at, bytes): (usize, usize)| {
            let credential = self.credentials.get(at)?;
            Some((Payer::of(holder(credential)?, credential), bytes))
        };
        bytes.into_iter().filter_map(share).collect()
    }

    pub(crate) fn traces(&self) -> impl Iterator<Item = Trace<'_>> {
        self.cells.iter().map(Proved::trace)
    }

    fn column(&self, column: &str) -> Option<&Proved> {
        self.cells
            .get(self.cells.binary_search_by(|proved| proved.column.as_str().cmp(column)).ok()?)
    }

    /// Whether it has this cell, or one that replaces it.
    fn covers(&self, Proved { column, cell, .. }: &Proved) -> bool {
        let own = |column| self.column(column).map(|proved| &proved.cell);
        own(column.as_str()).is_some_and(|own| own.rank() >= cell.rank())
            || own(WHOLE_ROW).is_some_and(|deleted| deleted.stamp >= cell.stamp)
    }

    pub(crate) fn covers_column(&self, other: &Self, column: &str) -> bool {
        other.column(column).is_none_or(|proved| self.covers(proved))
    }

    /// The cells that one of `others` lacks; `None` if there are none.
    pub(crate) fn news_to<'a>(
        &self,
        others: impl Iterator<Item = Option<&'a Self>> + Clone,
    ) -> Option<Self> {
        self.part(|proved| {
            others.clone().any(|other| !other.is_some_and(|other| other.covers(proved)))
        })
    }

    /// The cells that are not the same in all of `others`.
    pub(crate) fn apart_from<'a>(
        &self,
        others: impl Iterator<Item = Option<&'a Self>> + Clone,
    ) -> Option<Self> {
        let cell = |row: Option<&'a Self>, column: &str| Some(&row?.column(column)?.cell);
        self.part(|proved| {
            others.clone().any(|other| cell(other, &proved.column) != Some(&proved.cell))
        })
    }

    fn part(&self, is_in: impl Fn(&Proved) -> bool) -> Option<Self> {
        let cells: Vec<_> = self.cells.iter().filter(|proved| is_in(proved)).cloned().collect();
        (!cells.is_empty()).then(|| {
            let mut news =
                Self { name: self.name.clone(), cells, credentials: self.credentials.clone() };
            news.drop_unused_credentials();
            news
        })
    }

    /// Whether anything is left.
    pub(crate) fn remove(&mut self, goes: impl Fn(Trace) -> bool) -> bool {
        if self.cells.extract_if(.., |proved| goes(proved.trace())).count() > 0 {
            self.drop_unused_credentials();
        }
        !self.cells.is_empty()
    }

    pub(crate) fn merge(&mut self, other: Self) {
        for mut proved in other.cells {
            let Some(credential) = other.credentials.get(proved.credential) else { continue };
            proved.credential = place(credential, &mut self.credentials);
            self.cells.push(proved);
        }
        keep_latest(&mut self.cells, |proved| (&proved.column, &proved.cell));
        self.drop_excess();
        self.drop_unused_credentials();
    }

    /// Before it is kept in memory: a merged row holds on to all of each row that it has a cell from.
    pub(crate) fn compact(&mut self) {
        proved::compact(&mut self.cells);
        self.credentials.shrink_to_fit();
    }

    /// The largest values go first.
    fn drop_excess(&mut self) {
        let mut bytes = self.bytes();
        if bytes > MAX_MERGED_BYTES || self.cells.len() > MAX_MERGED_CELLS {
            self.cells.sort_by_key(|proved| {
                (proved.cell.value.is_some(), proved.cell.bytes(&proved.column))
            });
            self.cells.truncate(MAX_MERGED_CELLS);
            bytes = 0;
            self.cells.retain(|proved| {
                bytes += proved.cell.bytes(&proved.column);
                bytes <= MAX_MERGED_BYTES
            });
            self.cells.sort_by(|a, b| a.column.cmp(&b.column));
        }
    }

    fn drop_unused_credentials(&mut self) {
        if self.credentials.len() > 1 {
            let old = std::mem::take(&mut self.credentials);
            for proved in &mut self.cells {
                let credential = old.get(proved.credential);
                proved.credential =
                    credential.map_or(usize::MAX, |it| place(it, &mut self.credentials));
            }
        }
    }
}

fn place(credential: &Certificate, among: &mut Vec<Certificate>) -> usize {
    among.iter().position(|known| known == credential).unwrap_or_else(|| {
        among.push(credential.clone());
        among.len() - 1
    })
}
