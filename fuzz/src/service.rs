//! The key-value service. The input is a list of requests, each behind a byte with its length, and
//! each is run both as an operation and as a query.

use std::time::Duration;

use bytes::Bytes;
use rota_core::{Limits, codec};
use rota_dbft::kv::{
    self, Changes, Compare, Cursor, Delete, Keys, LeaseId, Operation, Put, Query, Range, Relation,
    Reply, Retention, Txn,
};
use rota_dbft::workbench::Workbench;
use rota_dbft::{Outcome, Services};

use crate::{decode, tagged};

const MAX_REQUESTS: usize = 16;

pub fn feed(mut bytes: &[u8]) -> bool {
    let (mut bench, mut is_understood) = (Workbench::new(kv::SERVICE, Services::default()), false);
    bench.limits = Limits { quota_bytes: Some(66 << 10), ..Limits::default() };
    for _ in 0..MAX_REQUESTS {
        let Some((&length, rest)) = bytes.split_first() else { break };
        let request;
        (request, bytes) = rest.split_at(rest.len().min(length.into()));
        let request = Bytes::copy_from_slice(request);
        for outcome in [bench.execute(request.clone()), bench.query(request.clone())] {
            match outcome {
                Outcome::Done(reply) => {
                    assert!(decode::<Result<Reply, kv::Error>>(&reply).is_some());
                    is_understood = true;
                }
                // The executor catches a service's panic, and says so.
                Outcome::Rejected(message) => assert!(!message.contains("failed on this call")),
                _ => {}
            }
        }
        bench.tick(&[0, 1]);
    }
    is_understood
}

pub fn samples() -> Vec<Vec<u8>> {
    let (lease, all) = (LeaseId(1), || Keys::prefix(""));
    let inner = Txn::new().when(Compare::version(Keys::one("a"), Relation::Equal, 1));
    let inner = inner.then(Range::new(all()).at(2)).otherwise(Delete::new(all()));
    let operations = [
        Operation::Grant { id: Some(lease), ttl: Duration::from_secs(1) },
        Operation::Txn(Txn::new().then(Put::new("a", "1").lease(lease))),
        Operation::Txn(Txn::new().then(inner.clone())),
        Operation::Txn(Txn::new().then(Put::new("a", "").keep_value().keep_lease())),
        Operation::Increment { key: "a".into(), by: -3 },
        Operation::Renew(lease),
        Operation::Retain(Retention::new(2, 100)),
        Operation::Compact { revision: 2 },
        Operation::Revoke(lease),
    ];
    let changes = Changes { keys: all(), from: Cursor::default(), through: 1, is_resumed: true };
    let queries = [
        Query::Get("a".into()),
        Query::Range(Range::new(all())),
        Query::Changes(changes),
        Query::Lease(lease),
        Query::Leases,
        Query::Txn(inner),
    ];
    let requests = operations.iter().map(codec::pack).chain(queries.iter().map(codec::pack));
    let requests: Vec<_> = requests.map(|request| tagged(request.len() as u8, &request)).collect();
    requests
        .iter()
        .map(|last| [&requests[..2].concat()[..], last].concat())
        .chain([requests.concat()])
        .collect()
}
