//! A cell with its signature, and how a row's signed cells lie in memory.
//!
//! A write reads its whole row, and most of that cost would be allocations. So a row's values and
//! signatures share one buffer, and a signature is decoded only when it is checked.

use bytes::{Bytes, BytesMut};
use compact_str::CompactString;
use rota_core::{Epoch, Signature, Stamp, codec};
use serde::{Deserialize, Deserializer, Serialize, de};

use super::columns::{Cell, MAX_MERGED_CELLS};
use crate::trace::Trace;

/// The most that an encoded batch signature takes. Most take about as much, so sizes and quotas
/// count this for each cell.
pub(super) const PROOF_BYTES: usize = 256;
/// The least that an encoded batch signature takes. Without this bound, a short frame could hold so
/// many cells that they take far more memory than the frame.
const MIN_PROOF_BYTES: usize = size_of::<Signature>();

/// One column of a row, with all that is needed to verify it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(super) struct SignedCell {
    pub column: CompactString,
    pub cell: Cell,
    /// The epoch in which the writer says that it signed.
    pub epoch: Epoch,
    /// The index of the writer's credential in the row's list.
    pub credential: usize,
    /// An encoded `BatchSignature`.
    pub batch_signature: Bytes,
}

/// A [`SignedCell`] that borrows from its frame or stored record.
#[derive(Deserialize)]
struct Encoded<'a> {
    column: &'a str,
    stamp: Stamp,
    value: Option<&'a [u8]>,
    epoch: Epoch,
    credential: usize,
    batch_signature: &'a [u8],
}

impl SignedCell {
    pub fn trace(&self) -> Trace<'_> {
        Trace {
            place: &self.column,
            stamp: self.cell.stamp,
            is_tombstone: self.cell.value.is_none(),
        }
    }

    /// The fields that point into the row's shared buffer.
    fn parts(&mut self) -> impl Iterator<Item = &mut Bytes> {
        self.cell.value.iter_mut().chain([&mut self.batch_signature])
    }
}

/// Returns a function that copies slices, of `bytes` in all, into one shared buffer.
fn copier(bytes: usize) -> impl FnMut(&[u8]) -> Bytes {
    let mut buffer = BytesMut::with_capacity(bytes);
    move |part| {
        buffer.extend_from_slice(part);
        buffer.split().freeze()
    }
}

/// Deserializes a row's cells into one buffer.
pub(super) fn decode<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Vec<SignedCell>, D::Error> {
    let cells: Vec<Encoded> = codec::at_most::<MAX_MERGED_CELLS, _, _>(deserializer)?;
    if !cells
        .iter()
        .all(|cell| (MIN_PROOF_BYTES..=PROOF_BYTES).contains(&cell.batch_signature.len()))
    {
        return Err(de::Error::custom("no seal has that length"));
    }
    let bytes = |cell: &Encoded| cell.value.map_or(0, <[u8]>::len) + cell.batch_signature.len();
    let mut copy = copier(cells.iter().map(bytes).sum());
    let signed =
        |&Encoded { column, stamp, value, epoch, credential, batch_signature }| SignedCell {
            column: CompactString::new(column),
            cell: Cell { stamp, value: value.map(&mut copy) },
            epoch,
            credential,
            batch_signature: copy(batch_signature),
        };
    Ok(cells.iter().map(signed).collect())
}

/// Copies the cells into a buffer of just their size, which frees the buffers that they came from.
pub(super) fn compact(cells: &mut Vec<SignedCell>) {
    cells.shrink_to_fit();
    let mut copy =
        copier(cells.iter_mut().flat_map(SignedCell::parts).map(|part| part.len()).sum());
    cells.iter_mut().flat_map(SignedCell::parts).for_each(|part| *part = copy(part));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Deserialize)]
    struct Cells(#[serde(deserialize_with = "decode")] Vec<SignedCell>);

    fn signed(column: &str, value: Option<Bytes>, proof_bytes: usize) -> SignedCell {
        let (cell, batch_signature) =
            (Cell { stamp: Stamp(7), value }, vec![9; proof_bytes].into());
        SignedCell { column: column.into(), cell, epoch: Epoch(3), credential: 1, batch_signature }
    }

    #[test]
    fn cells_decode_as_they_were_unless_a_batch_signature_has_an_impossible_length() {
        for (proof_bytes, is_possible) in [(63, false), (64, true), (256, true), (257, false)] {
            let cells = vec![
                signed("", None, 100),
                signed("empty", Some(Bytes::new()), proof_bytes),
                signed(&"long".repeat(64), Some("value".into()), 200),
            ];
            let decoded = codec::unpack(&codec::pack(&cells)).ok().map(|Cells(cells)| cells);
            assert_eq!(decoded, is_possible.then_some(cells));
        }
    }

    #[test]
    fn compacted_cells_let_go_of_all_that_their_row_once_had() {
        let large = Bytes::from(vec![1; 1 << 20]);
        let mut cells = Vec::with_capacity(1024);
        cells.push(signed("a", Some(large.slice(..2)), 64));
        assert!(!large.is_unique());
        compact(&mut cells);
        assert!(large.is_unique());
        assert_eq!(cells.capacity(), 1);
        assert_eq!(cells, [signed("a", Some(vec![1; 2].into()), 64)]);
    }
}
