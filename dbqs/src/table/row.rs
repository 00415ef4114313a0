//! A row as replicas store and send it: the latest cell of each column, each with its own
//! signature.
//!
//! Columns are signed one by one, so anybody can merge two copies, or cut out the cells that a peer
//! lacks, and the result is still self-verifying.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::trie::Gap;
use rota_core::{Author, Certificate, Config, Digest, Epoch, PublicKey, Stamp, codec};
use serde::{Deserialize, Serialize};

use super::columns::{
    Cell, Columns, MAX_COLUMN_NAME_BYTES, MAX_COLUMNS, MAX_MERGED_BYTES, MAX_MERGED_CELLS,
    MAX_ROW_BYTES, RowName, WHOLE_ROW, keep_latest,
};
use super::signed_cell::{self, PROOF_BYTES, SignedCell};
use crate::batch_signature::{BatchSignature, BatchSignatures};
use crate::payer::Payer;
use crate::trace::Trace;

/// How far a stamp may be ahead of the clock of whoever judges it. A stamp from the future would
/// outrank every other write until then.
pub const MAX_AHEAD: Duration = Duration::from_secs(30);

/// What has to be verified of one cell: who signed what, and when.
pub(crate) struct Claim<'a> {
    pub writer: PublicKey,
    pub credential: &'a Certificate,
    pub epoch: Epoch,
    pub stamp: Stamp,
    pub digest: Digest,
    pub batch_signature: BatchSignature,
}

/// How much of its limits a row uses.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    /// How many columns have values.
    values: usize,
    /// The size of those values and their names.
    bytes: usize,
    /// How many columns have values or tombstones.
    cells: usize,
}

impl Usage {
    /// Whether a write has taken the row past a limit, or further past it. A row that racing writes
    /// have made too large can still shrink.
    pub fn has_outgrown(self, before: Self) -> bool {
        self.values > MAX_COLUMNS.max(before.values)
            || self.bytes > MAX_ROW_BYTES.max(before.bytes)
            || self.cells > (2 * MAX_COLUMNS).max(before.cells)
    }
}

/// What the writer signs for one cell, as a leaf of its batch.
fn cell_digest(key: Digest, column: &str, cell: &Cell, epoch: Epoch) -> Digest {
    Digest::of("rota cell", &(key, column, cell, epoch))
}

/// The client that a credential was issued to; `None` for any other kind of certificate.
fn holder(credential: &Certificate) -> Option<PublicKey> {
    Some(credential.body.grant.credential()?.key)
}

/// A whole row, or the columns that one write changes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Row {
    name: RowName,
    /// Sorted by column, with one cell for each, if the row is well formed.
    #[serde(deserialize_with = "signed_cell::decode")]
    cells: Vec<SignedCell>,
    /// The credentials of the cells' writers, each only once.
    #[serde(deserialize_with = "codec::at_most::<MAX_MERGED_CELLS, _, _>")]
    credentials: Vec<Certificate>,
}

impl Row {
    /// Signs one write by itself. `columns` must be sorted by name.
    pub fn signed(author: &Author, epoch: Epoch, name: RowName, columns: Columns) -> Self {
        Self::sign(author, epoch, vec![(name, columns)], &mut BatchSignatures::default()).remove(0)
    }

    /// Signs every cell of `writes` under as few batch signatures as will do, and returns the rows
    /// in order.
    pub(crate) fn sign(
        author: &Author,
        epoch: Epoch,
        writes: Vec<(RowName, Columns)>,
        signatures: &mut BatchSignatures,
    ) -> Vec<Self> {
        let digests = writes.iter().flat_map(|(name, columns)| {
            let key = name.key();
            columns.0.iter().map(move |(column, cell)| cell_digest(key, column, cell, epoch))
        });
        let mut proofs = signatures.make(author, &digests.collect::<Vec<_>>()).into_iter();
        let row = |(name, Columns(columns))| {
            let signed = |((column, cell), proof): ((String, Cell), BatchSignature)| SignedCell {
                column: column.into(),
                cell,
                epoch,
                credential: 0,
                batch_signature: codec::pack(&proof),
            };
            let cells = columns.into_iter().zip(&mut proofs).map(signed).collect();
            Self { name, cells, credentials: vec![author.credential.clone()] }
        };
        let rows = writes.into_iter().map(row).collect();
        assert!(proofs.next().is_none(), "each proof belongs to one cell");
        rows
    }

    pub fn name(&self) -> &RowName {
        &self.name
    }

    pub fn into_columns(self) -> Columns {
        Columns(
            self.cells
                .into_iter()
                .map(|SignedCell { column, cell, .. }| (column.into(), cell))
                .collect(),
        )
    }

    pub(crate) fn columns(&self) -> Columns {
        Columns(
            self.cells
                .iter()
                .map(|signed| (signed.column.as_str().into(), signed.cell.clone()))
                .collect(),
        )
    }

    /// Lets the simulator's liars tamper with cells.
    pub fn cells_mut(&mut self) -> impl Iterator<Item = &mut Cell> {
        self.cells.iter_mut().map(|signed| &mut signed.cell)
    }

    /// The same as [`Columns::digest`], without copying the cells.
    pub(crate) fn digest(&self) -> Digest {
        let columns: Vec<_> =
            self.cells.iter().map(|signed| (&signed.column, &signed.cell)).collect();
        Digest::of("rota columns", &columns)
    }

    /// About how many bytes the row takes with its signatures.
    pub(crate) fn size(&self) -> usize {
        self.bytes() + self.cells.len() * PROOF_BYTES
    }

    fn bytes(&self) -> usize {
        self.cells.iter().map(|signed| signed.cell.bytes(&signed.column)).sum()
    }

    pub(crate) fn usage(&self) -> Usage {
        let values = || self.cells.iter().filter(|signed| signed.cell.value.is_some());
        let bytes = values().map(|signed| signed.cell.bytes(&signed.column)).sum();
        Usage { values: values().count(), bytes, cells: self.cells.len() }
    }

    /// A row of the same name with no cells.
    pub(crate) fn emptied(&self) -> Self {
        Self { name: self.name.clone(), cells: Vec::new(), credentials: Vec::new() }
    }

    /// Whether the row has the shape that merges and searches rely on. Signatures are not checked.
    pub(crate) fn is_well_formed(&self) -> bool {
        let is_sound = |SignedCell { column, cell, .. }: &SignedCell| {
            column.len() <= MAX_COLUMN_NAME_BYTES && (column != WHOLE_ROW || cell.value.is_none())
        };
        self.name.check().is_ok()
            && self.bytes() <= MAX_MERGED_BYTES
            && (1..=self.cells.len()).contains(&self.credentials.len())
            && self.cells.iter().all(is_sound)
            && self.cells.is_sorted_by(|a, b| a.column < b.column)
    }

    /// What to verify for each cell. `None` stands for a cell that lacks a client's credential or a
    /// decodable signature, and so is forged.
    pub(crate) fn signatures(&self) -> impl Iterator<Item = Option<Claim<'_>>> {
        let key = self.name.key();
        self.cells.iter().map(
            move |SignedCell { column, cell, epoch, credential, batch_signature }| {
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
            },
        )
    }

    /// The writer of each cell, with its credential.
    pub(crate) fn signers(&self) -> impl Iterator<Item = (PublicKey, &Certificate)> {
        let credential = |signed: &SignedCell| self.credentials.get(signed.credential);
        self.cells.iter().filter_map(credential).filter_map(|it| Some((holder(it)?, it)))
    }

    pub(crate) fn credentials(&self) -> &[Certificate] {
        &self.credentials
    }

    pub(crate) fn writers(&self) -> impl Iterator<Item = PublicKey> + '_ {
        self.credentials.iter().filter_map(holder)
    }

    /// The latest epoch in which any cell was signed.
    pub(crate) fn epoch(&self) -> Epoch {
        self.cells.iter().map(|signed| signed.epoch).max().unwrap_or_default()
    }

    /// Whether only a later Config can tell if the row is genuine.
    pub(crate) fn is_ahead_of(&self, config: &Config) -> bool {
        self.epoch() > config.epoch() || self.credentials.iter().any(|each| config.is_behind(each))
    }

    /// Whether a cell's stamp is more than [`MAX_AHEAD`] after `date`.
    pub(crate) fn is_after(&self, date: Stamp) -> bool {
        self.cells.iter().any(|signed| signed.cell.stamp > date + MAX_AHEAD)
    }

    /// A part of the Config that a client must fetch before it can judge this row.
    pub(crate) fn gap_in(&self, config: &Config) -> Option<Gap> {
        let gap = |it: &Certificate| config.revocations(holder(it)?, it).err();
        self.credentials.iter().find_map(gap).or(config.policy(self.name.table()).err())
    }

    /// How many of the row's bytes count against each writer's quota.
    pub(crate) fn bytes_by_payer(&self) -> Vec<(Payer, usize)> {
        let mut bytes = BTreeMap::new();
        for SignedCell { column, cell, credential, .. } in &self.cells {
            *bytes.entry(*credential).or_insert(0) += cell.bytes(column) + PROOF_BYTES;
        }
        let charged = |(at, bytes): (usize, usize)| {
            let credential = self.credentials.get(at)?;
            Some((Payer::of(holder(credential)?, credential), bytes))
        };
        bytes.into_iter().filter_map(charged).collect()
    }

    pub(crate) fn traces(&self) -> impl Iterator<Item = Trace<'_>> {
        self.cells.iter().map(SignedCell::trace)
    }

    fn column(&self, column: &str) -> Option<&SignedCell> {
        self.cells
            .get(self.cells.binary_search_by(|signed| signed.column.as_str().cmp(column)).ok()?)
    }

    /// Whether the row has this cell, or one that replaces it.
    fn covers(&self, SignedCell { column, cell, .. }: &SignedCell) -> bool {
        let own = |column| self.column(column).map(|signed| &signed.cell);
        own(column.as_str()).is_some_and(|own| own.rank() >= cell.rank())
            || own(WHOLE_ROW).is_some_and(|deleted| deleted.stamp >= cell.stamp)
    }

    /// Whether the row has the cell that `other` has in `column`, or one that replaces it.
    pub(crate) fn covers_column(&self, other: &Self, column: &str) -> bool {
        other.column(column).is_none_or(|signed| self.covers(signed))
    }

    /// The cells that would be new to at least one of `others`; `None` if there are none. Among
    /// `others`, `None` is a member that lacks the row.
    pub(crate) fn missing_from<'a>(
        &self,
        others: impl Iterator<Item = Option<&'a Self>> + Clone,
    ) -> Option<Self> {
        self.part(|signed| {
            others.clone().any(|other| !other.is_some_and(|other| other.covers(signed)))
        })
    }

    /// The cells that are not the same in all of `others`; `None` if there are none.
    pub(crate) fn not_common_to<'a>(
        &self,
        others: impl Iterator<Item = Option<&'a Self>> + Clone,
    ) -> Option<Self> {
        let cell = |row: Option<&'a Self>, column: &str| Some(&row?.column(column)?.cell);
        self.part(|signed| {
            others.clone().any(|other| cell(other, &signed.column) != Some(&signed.cell))
        })
    }

    fn part(&self, is_in: impl Fn(&SignedCell) -> bool) -> Option<Self> {
        let cells: Vec<_> = self.cells.iter().filter(|signed| is_in(signed)).cloned().collect();
        (!cells.is_empty()).then(|| {
            let mut part =
                Self { name: self.name.clone(), cells, credentials: self.credentials.clone() };
            part.drop_unused_credentials();
            part
        })
    }

    /// Removes the cells that `is_removed` picks, and returns whether any are left.
    pub(crate) fn remove(&mut self, is_removed: impl Fn(Trace) -> bool) -> bool {
        if self.cells.extract_if(.., |signed| is_removed(signed.trace())).count() > 0 {
            self.drop_unused_credentials();
        }
        !self.cells.is_empty()
    }

    /// Takes in the cells of another copy of the row. The caller has verified them.
    pub(crate) fn merge(&mut self, other: Self) {
        for mut signed in other.cells {
            let Some(credential) = other.credentials.get(signed.credential) else { continue };
            signed.credential = index_of(credential, &mut self.credentials);
            self.cells.push(signed);
        }
        keep_latest(&mut self.cells, |signed| (&signed.column, &signed.cell));
        self.drop_excess();
        self.drop_unused_credentials();
    }

    /// Keeps one copy of a credential that is there with several lists of signatures. The caller has
    /// verified them all. A writer with one signer's help could otherwise give each cell a copy of
    /// its own, and make the row too large for any frame.
    pub(crate) fn unify_credentials(&mut self) {
        if self.credentials.iter().filter(|it| it.is_joint()).count() > 1 {
            let mut first = BTreeMap::new();
            let places = self.credentials.iter().enumerate();
            let places: Vec<_> =
                places.map(|(at, it)| *first.entry(it.id()).or_insert(at)).collect();
            self.cells.iter_mut().for_each(|signed| signed.credential = places[signed.credential]);
            self.drop_unused_credentials();
        }
    }

    /// Frees what the row does not need, before it is cached. A merged row would otherwise keep
    /// alive the whole buffer of each row that it has a cell from.
    pub(crate) fn compact(&mut self) {
        signed_cell::compact(&mut self.cells);
        self.credentials.shrink_to_fit();
    }

    /// Enforces the hard limits on a merged row. The largest values go first and tombstones last,
    /// since dropping a tombstone could bring a deleted value back.
    fn drop_excess(&mut self) {
        let mut bytes = self.bytes();
        if bytes > MAX_MERGED_BYTES || self.cells.len() > MAX_MERGED_CELLS {
            self.cells.sort_by_key(|signed| {
                (signed.cell.value.is_some(), signed.cell.bytes(&signed.column))
            });
            self.cells.truncate(MAX_MERGED_CELLS);
            bytes = 0;
            self.cells.retain(|signed| {
                bytes += signed.cell.bytes(&signed.column);
                bytes <= MAX_MERGED_BYTES
            });
            self.cells.sort_by(|a, b| a.column.cmp(&b.column));
        }
    }

    fn drop_unused_credentials(&mut self) {
        if self.credentials.len() > 1 {
            let old = std::mem::take(&mut self.credentials);
            for signed in &mut self.cells {
                let credential = old.get(signed.credential);
                signed.credential =
                    credential.map_or(usize::MAX, |it| index_of(it, &mut self.credentials));
            }
        }
    }
}

/// The index of `credential` in `among`, to which it is added if it is new.
fn index_of(credential: &Certificate, among: &mut Vec<Certificate>) -> usize {
    among.iter().position(|known| known == credential).unwrap_or_else(|| {
        among.push(credential.clone());
        among.len() - 1
    })
}
