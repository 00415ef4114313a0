//! A column's cell with its proof, and how those of a row lie in memory.
//!
//! A write reads its whole row, and most of that cost would be allocations. So a row's values and batch signatures
//! share one buffer, and a batch signature is decoded only when it is checked.

use bytes::{Bytes, BytesMut};
use compact_str::CompactString;
use rota_core::{Epoch, Signature, Stamp, codec};
use serde::{Deserialize, Deserializer, Serialize, de};

use super::columns::{Cell, MAX_MERGED_CELLS};
use crate::grace::Trace;

/// No batch signature takes more, and most take about as much.
pub(super) const PROOF_BYTES: usize = 256;
/// Its signature. So a short frame cannot hold so many cells that they take far more memory.
const MIN_BATCH_SIGNATURE_BYTES: usize = size_of::<Signature>();

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(super) struct Proved {
    pub column: CompactString,
    pub cell: Cell,
    /// Of the Config under which it was signed.
    pub epoch: Epoch,
    /// Its place in the row's.
    pub credential: usize,
    /// An encoded [`BatchSignature`](crate::record::Batch signature).
    pub batch_signature: Bytes,
}

/// A [`Proved`] that is still in its frame or record.
#[derive(Deserialize)]
struct Encoded<'a> {
    column: &'a str,
    stamp: Stamp,
    value: Option<&'a [u8]>,
    epoch: Epoch,
    credential: usize,
    batch_signature: &'a [u8],
}

impl Proved {
    pub fn trace(&self) -> Trace<'_> {
        Trace {
            place: &self.column,
            stamp: self.cell.stamp,
            is_tombstone: self.cell.value.is_none(),
        }
    }

    fn parts(&mut self) -> impl Iterator<Item = &mut Bytes> {
        self.cell.value.iter_mut().chain([&mut self.batch_signature])
    }
}

/// Copies parts, of so many bytes in all, into one buffer.
fn copier(bytes: usize) -> impl FnMut(&[u8]) -> Bytes {
    let mut buffer = BytesMut::with_capacity(bytes);
    move |part| {
        buffer.extend_from_slice(part);
        buffer.split().freeze()
    }
}

pub(super) fn decode<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Proved>, D::Error> {
    let cells: Vec<Encoded> = codec::at_most::<MAX_MERGED_CELLS, _, _>(deserializer)?;
    if !cells
        .iter()
        .all(|cell| (MIN_BATCH_SIGNATURE_BYTES..=PROOF_BYTES).contains(&cell.batch_signature.len()))
    {
        return Err(de::Error::custom("no seal has that length"));
    }
    let bytes = |cell: &Encoded| cell.value.map_or(0, <[u8]>::len) + cell.batch_signature.len();
    let mut copy = copier(cells.iter().map(bytes).sum());
    let proved = |&Encoded { column, stamp, value, epoch, credential, batch_signature }| Proved {
        column: CompactString::new(column),
        cell: Cell { stamp, value: value.map(&mut copy) },
        epoch,
        credential,
        batch_signature: copy(batch_signature),
    };
    Ok(cells.iter().map(proved).collect())
}

/// Gives the cells a buffer of their own, and no room for others.
pub(super) fn compact(cells: &mut Vec<Proved>) {
    cells.shrink_to_fit();
    let mut copy = copier(cells.iter_mut().flat_map(Proved::parts).map(|part| part.len()).sum());
    cells.iter_mut().flat_map(Proved::parts).for_each(|part| *part = copy(part));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Deserialize)]
    struct Cells(#[serde(deserialize_with = "decode")] Vec<Proved>);

    fn proved(column: &str, value: Option<Bytes>, batch_signature_bytes: usize) -> Proved {
        let (cell, batch_signature) =
            (Cell { stamp: Stamp(7), value }, vec![9; batch_signature_bytes].into());
        Proved { column: column.into(), cell, epoch: Epoch(3), credential: 1, batch_signature }
    }

    #[test]
    fn cells_decode_as_they_were_unless_a_batch_signature_has_an_impossible_length() {
        for (batch_signature_bytes, is_possible) in
            [(63, false), (64, true), (256, true), (257, false)]
        {
            let cells = vec![
                proved("", None, 100),
                proved("empty", Some(Bytes::new()), batch_signature_bytes),
                proved(&"long".repeat(64), Some("value".into()), 200),
            ];
            let decoded = codec::unpack(&codec::pack(&cells)).ok().map(|Cells(cells)| cells);
            assert_eq!(decoded, is_possible.then_some(cells));
        }
    }

    #[test]
    fn compacted_cells_let_go_of_all_that_their_row_once_had() {
        let large = Bytes::from(vec![1; 1 << 20]);
        let mut cells = Vec::with_capacity(1024);
        cells.push(proved("a", Some(large.slice(..2)), 64));
        assert!(!large.is_unique());
        compact(&mut cells);
        assert!(large.is_unique());
        assert_eq!(cells.capacity(), 1);
        assert_eq!(cells, [proved("a", Some(vec![1; 2].into()), 64)]);
    }
}
