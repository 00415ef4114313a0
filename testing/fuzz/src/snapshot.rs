//! An etcd snapshot, or a member's `db` file. What passes the checks can be read to its end, agrees with its
//! summary, and reads the same in one pass as in several.

use std::io::Cursor;

use rota_etcd_snapshot::{Checksum, KeyValue, Limits, Snapshot, Summary};

const LIMITS: Limits =
    Limits { key_bytes: 32, entry_bytes: 5500, revision: 1 << 47, index_bytes: 1 << 20 };
const SNAPSHOTS: [&[u8]; 2] =
    [include_bytes!("../samples/etcd-3.4.23.db"), include_bytes!("../samples/etcd-3.5.1.db")];
const SHA_BYTES: usize = 32;

pub fn feed(bytes: &[u8]) -> bool {
    let bytes = with_good_meta_pages(bytes);
    let whole = read(&bytes, LIMITS);
    assert_eq!(whole, read(&bytes, Limits { index_bytes: 1000, ..LIMITS }));
    whole.is_some()
}

/// No mutation would get past the checksums of the meta pages, though a forger does.
fn with_good_meta_pages(bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for page in bytes.chunks_mut(4096).take(2).filter(|page| page.len() >= 80) {
        let fnv = page[16..72].iter().fold(0xcbf2_9ce4_8422_2325, |hash: u64, &byte| {
            (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
        });
        page[72..80].copy_from_slice(&fnv.to_le_bytes());
    }
    bytes
}

fn read(bytes: &[u8], limits: Limits) -> Option<(Summary, Vec<KeyValue>)> {
    let snapshot = Snapshot::open(Cursor::new(bytes), Checksum::Optional, limits).ok()?;
    let (summary, leases) = (snapshot.summary().clone(), snapshot.leases().collect::<Vec<_>>());
    let entries: Vec<_> = snapshot.map(|entry| entry.expect("it has been checked")).collect();
    assert!(entries.is_sorted_by(|one, next| one.key < next.key));
    assert!((1..=limits.revision).contains(&summary.revision));
    let mut bytes = 0;
    for KeyValue { key, value, create_revision, mod_revision, version, lease } in &entries {
        assert!((1..=limits.key_bytes).contains(&key.len()));
        assert!(key.len() + value.len() <= limits.entry_bytes);
        assert!([1, *create_revision, *mod_revision, summary.revision].is_sorted() && *version > 0);
        assert!(*lease == 0 || leases.iter().any(|(id, _)| id == lease));
        bytes += (key.len() + value.len()) as u64;
    }
    assert_eq!((entries.len() as u64, bytes), (summary.keys, summary.bytes));
    Some((summary, entries))
}

/// Without its SHA-256 a snapshot is like a member's file, whose edits reach the trees.
pub fn samples() -> Vec<Vec<u8>> {
    let bare = SNAPSHOTS.map(|snapshot| &snapshot[..snapshot.len() - SHA_BYTES]);
    bare.into_iter().chain([SNAPSHOTS[0]]).map(Vec::from).collect()
}
