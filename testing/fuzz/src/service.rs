//! The bundled services. The input is a byte that chooses one and a version, and a list of requests, each behind a byte
//! with its length. Each is run both as an operation and as a query.

use std::time::Duration;

use bytes::Bytes;
use rota_core::{ClusterVersion, Limits, codec};
use rota_dbft::Outcome;
use rota_dbft::workbench::Workbench;
use rota_fs as fs;
use rota_kv::{
    self as kv, Audit, Changes, Compare, Cursor, Delete, Keys, LeaseId, Operation, PlainPut, Put,
    Query, Range, Relation, Reply, Retention, Trail, Txn, Undo, UndoSource,
};

use crate::{decode, tagged};

const MAX_REQUESTS: usize = 16;

pub fn feed(bytes: &[u8]) -> bool {
    !replies(bytes).is_empty()
}

/// To the requests that are understood.
pub fn replies(bytes: &[u8]) -> Vec<Bytes> {
    let Some((choice, mut bytes)) = bytes.split_first() else { return Vec::new() };
    let service = [kv::SERVICE, fs::SERVICE][usize::from(choice % 2)];
    let version = [ClusterVersion::V1, ClusterVersion::NEWEST][usize::from(choice / 2 % 2)];
    let (mut bench, mut replies) =
        (Workbench::at(version, service, rota_node::bundled_services()), Vec::new());
    bench.limits = Limits { quota_bytes: Some(66 << 10), ..Limits::default() };
    for _ in 0..MAX_REQUESTS {
        let Some((&length, rest)) = bytes.split_first() else { break };
        let request;
        (request, bytes) = rest.split_at(rest.len().min(length.into()));
        let request = Bytes::copy_from_slice(request);
        for outcome in [bench.execute(request.clone()), bench.query(request.clone())] {
            match outcome {
                Outcome::Done(reply) => {
                    assert!(
                        service != kv::SERVICE
                            || decode::<Result<Reply, kv::Error>>(&reply).is_some()
                    );
                    replies.push(reply);
                }
                // The executor catches a service's panic, and says so.
                Outcome::Rejected(message) => assert!(!message.contains("failed on this call")),
                _ => {}
            }
        }
        bench.tick(&[0, 1]);
        assert_eq!(bench.failure(), None, "a client has stopped a node");
    }
    replies
}

pub fn samples() -> Vec<Vec<u8>> {
    let series = |(choice, requests): (u8, Vec<Bytes>)| {
        let requests: Vec<_> = requests.iter().map(|it| tagged(it.len() as u8, it)).collect();
        let short = requests.iter().map(|last| [&requests[..2].concat()[..], last].concat());
        short.chain([requests.concat()]).map(|series| tagged(choice, &series)).collect::<Vec<_>>()
    };
    (0..4).zip([key_requests(), file_requests()].into_iter().cycle()).flat_map(series).collect()
}

fn file_requests() -> Vec<Bytes> {
    use fs::{Action, Id, New, Query};
    let (root, file, directory, changes) =
        (Id::ROOT, Id(3), Id(4), fs::Changes { size: Some(9), ..Default::default() });
    let at = |directory, name: &'static str| fs::Place { directory, name: name.into() };
    let actions = [
        Action::Create { place: at(root, "f"), new: New::File, changes },
        Action::Create { place: at(root, "d"), new: New::Directory, changes },
        Action::Create { place: at(root, "s"), new: New::Symlink("f".into()), changes },
        Action::Write { file, offset: 32_766, bytes: "value".into() },
        Action::Change { file, changes, if_changed_at: None },
        Action::Link { file, place: at(directory, "l") },
        Action::Rename { from: at(root, "d"), to: at(root, "e") },
        Action::Remove { place: at(root, "f"), is_directory: false },
    ];
    let queries = [
        Query::Attributes(file),
        Query::Lookup(at(directory, "..")),
        Query::List { directory: root, after: 1, most: 2 },
        Query::Read { file, offset: 1, length: 99 },
        Query::Target(Id(5)),
        Query::Usage,
    ];
    let operations = actions.map(|action| {
        codec::pack(&fs::Operation { now: fs::Time(1), user: Default::default(), action })
    });
    operations.into_iter().chain(queries.iter().map(codec::pack)).collect()
}

fn key_requests() -> Vec<Bytes> {
    let (lease, all) = (LeaseId(1), || Keys::prefix(""));
    let inner = Txn::new().when(Compare::version(Keys::one("a"), Relation::Equal, 1));
    let inner = inner.then(Range::new(all()).at(2)).otherwise(Delete::new(all()));
    let source = UndoSource::Before(Cursor::start_of(3));
    let undo = Undo { key: "a".into(), changed_at: Some(8), source, ttl: None };
    let writer = rota_core::fixtures::key(9).public();
    let operations = [
        Operation::Grant { id: Some(lease), ttl: Duration::from_secs(1) },
        Operation::Txn(Txn::new().then(Put::new("a", "1").lease(lease))),
        Operation::Txn(Txn::new().then(inner.clone())),
        Operation::Txn(Txn::new().then(Put::new("a", "").keep_value().keep_lease())),
        Operation::Increment { key: "a".into(), by: -3 },
        Operation::Renew(lease),
        Operation::Series(vec![PlainPut { key: "a".into(), value: "2".into() }; 2]),
        Operation::Txns(vec![Txn::new().then(Put::new("a", "3").with_previous()); 2]),
        Operation::Undo(vec![undo.clone()]),
        Operation::Hold(Some(2)),
        Operation::Retain(Retention::new(2, 100)),
        Operation::Compact { revision: 2 },
        Operation::Revoke(lease),
    ];
    let changes = Changes { keys: all(), from: Cursor::default(), through: 1, is_resumed: true };
    let queries = [
        Query::Get("a".into()),
        Query::Range(Range::new(all())),
        Query::Changes(changes.clone()),
        Query::Audit(Audit::Range(Range::new(all()).at(2))),
        Query::Audit(Audit::Changes(changes)),
        Query::Audit(Audit::Get("a".into())),
        Query::Audit(Audit::Extent),
        Query::Audit(Audit::Tenure(writer)),
        Query::Audit(Audit::Trail(Trail { writer, from: Cursor::default(), through: 3 })),
        Query::Audit(Audit::Undo(vec![undo])),
        Query::Lease(lease),
        Query::Leases,
        Query::History,
        Query::Txn(inner),
    ];
    operations.iter().map(codec::pack).chain(queries.iter().map(codec::pack)).collect()
}
