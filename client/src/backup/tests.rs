//! Which of several files' copies of an item a restore takes.

use rota_core::{ClusterId, Digest, Epoch};
use rota_dbft::backup::{ItemHead, Provenance};
use rota_hotstuff::{Height, Position, View};
use rota_node::backup::{BackupEntry, Chain, Heading, MAGIC};

use super::Backup;

/// A group's birth, the committed height, and the view of the highest certified block.
type Origin = (u64, u64, Option<u64>);

fn file(sequence: u64, origin: Option<Origin>) -> Vec<u8> {
    let heading =
        Heading { cluster: ClusterId([0; 32]), epoch: Epoch(1), unix_seconds: 0, survivor: None };
    let provenance = origin.map(|(birth, committed, view)| Provenance {
        birth: Epoch(birth),
        committed: Height(committed),
        certified: view.map(|view| Position { view: View(view), n: 0 }),
    });
    let mut head = ItemHead::unwritten(Digest([1; 32]), "kv");
    head.sequence = sequence;
    let records = [BackupEntry::Heading(Box::new(heading))].into_iter();
    let records = records.chain(provenance.map(BackupEntry::Provenance));
    let mut chain = Chain::default();
    let sealed =
        records.chain([BackupEntry::Item(head), BackupEntry::End]).flat_map(|it| chain.seal(&it));
    MAGIC.iter().copied().chain(sealed).collect()
}

#[tokio::test]
async fn a_restore_takes_the_copy_that_has_every_acknowledged_write() {
    for (why, taken, other) in [
        ("a higher position", (5, Some((1, 9, Some(2)))), (8, Some((1, 10, Some(1))))),
        ("a successor", (5, Some((2, 0, None))), (8, Some((1, 10, Some(7))))),
        ("a state transfer past the other", (5, Some((1, 20, None))), (8, Some((1, 10, Some(7))))),
        ("a block on top of the other", (8, Some((1, 20, Some(1)))), (5, Some((1, 20, None)))),
        ("a later backup", (8, None), (5, Some((1, 10, Some(1))))),
        ("a later salvage", (8, Some((1, 10, Some(1)))), (5, None)),
    ] {
        for copies in [[taken, other], [other, taken]] {
            let files = copies.map(|(sequence, origin)| file(sequence, origin));
            let readers = files.iter().map(|bytes| (String::new(), &bytes[..]));
            let mut backup = Backup::open(readers).await.unwrap();
            let Some(BackupEntry::Item(head)) = backup.next().await.unwrap() else { panic!() };
            assert_eq!(head.sequence, taken.0, "{why}");
            assert!(backup.next().await.unwrap().is_none());
        }
    }
}
