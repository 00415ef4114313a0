//! Translates a checked etcd transaction into a keyspace's, and its result back.

use rota_client::Bytes;
use rota_client::kv::{Compare, Delete, LeaseId, Op, OpResult, Put, Relation, Txn, TxnResult};

use super::errors::Fault;
use super::range::Selection;
use super::wire::pb::compare::Given;
use super::wire::pb::step::Request;
use super::wire::pb::step_result::Response;
use super::wire::{Span, pb};

pub fn translate(request: &pb::TxnRequest) -> Result<Txn, Fault> {
    let mut txn = Txn::new();
    for condition in &request.conditions {
        txn = txn.when(compare(condition)?);
    }
    for request in requests(&request.then) {
        txn = txn.then(op(request)?);
    }
    for request in requests(&request.otherwise) {
        txn = txn.otherwise(op(request)?);
    }
    Ok(txn)
}

fn requests(branch: &[pb::Step]) -> impl Iterator<Item = &Request> {
    branch.iter().filter_map(|step| step.request.as_ref())
}

fn lease(id: i64) -> Option<LeaseId> {
    (id != 0).then_some(LeaseId(id as u64))
}

fn op(request: &Request) -> Result<Op, Fault> {
    Ok(match request {
        // The rest of a page could not be read as it was in the middle of the transaction.
        Request::Range(range) => Selection::new(range).first().whole().into(),
        Request::Put(request) => {
            let mut put = Put::new(&request.key, request.value.clone());
            if let Some(lease) = lease(request.lease) {
                put = put.lease(lease);
            }
            put = if request.keep_lease { put.keep_lease() } else { put };
            put = if request.keep_value { put.keep_value() } else { put };
            if request.with_previous { put.with_previous() } else { put }.into()
        }
        Request::Delete(request) => {
            let delete = Delete::new(Span(&request.key, &request.range_end).keys());
            if request.with_previous { delete.with_previous() } else { delete }.into()
        }
        Request::Txn(nested) => translate(nested)?.into(),
    })
}

/// Translates a comparison. As in etcd, an operand for another field than the compared one counts
/// as zero or empty.
fn compare(condition: &pb::Compare) -> Result<Compare, Fault> {
    let keys = Span(&condition.key, &condition.range_end).keys();
    let relation = match condition.relation.try_into().map_err(|_| Fault::InvalidCompare)? {
        pb::Relation::Equal => Relation::Equal,
        pb::Relation::Greater => Relation::Greater,
        pb::Relation::Less => Relation::Less,
        pb::Relation::NotEqual => Relation::NotEqual,
    };
    let field = condition.field.try_into().map_err(|_| Fault::InvalidCompare)?;
    let (number, value) = match (field, &condition.given) {
        (pb::Field::Version, Some(Given::Version(number)))
        | (pb::Field::Create, Some(Given::CreateRevision(number)))
        | (pb::Field::Mod, Some(Given::ModRevision(number)))
        | (pb::Field::Lease, Some(Given::Lease(number))) => (*number, Bytes::new()),
        (pb::Field::Value, Some(Given::Value(value))) => (0, value.clone()),
        _ => (0, Bytes::new()),
    };
    Ok(match (field, u64::try_from(number)) {
        (pb::Field::Value, _) => Compare::value(keys, relation, value),
        (pb::Field::Lease, _) => Compare::lease(keys, relation, lease(number)),
        (pb::Field::Version, Ok(number)) => Compare::version(keys, relation, number),
        (pb::Field::Create, Ok(number)) => Compare::create_revision(keys, relation, number),
        (pb::Field::Mod, Ok(number)) => Compare::mod_revision(keys, relation, number),
        // Every counter is greater than a negative number.
        (_, Err(_)) => {
            let holds = matches!(relation, Relation::Greater | Relation::NotEqual);
            Compare::version(keys, Relation::Less, if holds { u64::MAX } else { 0 })
        }
    })
}

/// Translates a transaction's result. The caller fills in the outer header.
pub fn respond(request: &pb::TxnRequest, result: TxnResult) -> pb::TxnResponse {
    let after = result.revision as i64;
    let before = after - i64::from(result.results.iter().any(has_changed));
    Progress { revision: before, after }.txn(request, result)
}

fn has_changed(result: &OpResult) -> bool {
    match result {
        OpResult::Put(_) => true,
        OpResult::Delete(deleted, _) => *deleted > 0,
        OpResult::Txn(nested) => nested.results.iter().any(has_changed),
        _ => false,
    }
}

/// The revision to report in each step's header. As in etcd, it rises at the first step that
/// changes a key.
struct Progress {
    revision: i64,
    after: i64,
}

impl Progress {
    fn txn(&mut self, request: &pb::TxnRequest, result: TxnResult) -> pb::TxnResponse {
        let branch = if result.succeeded { &request.then } else { &request.otherwise };
        let results = requests(branch).zip(result.results);
        let results = results
            .map(|(request, result)| pb::StepResult { response: self.step(request, result) });
        let header = Some(pb::Header::default());
        pb::TxnResponse { header, succeeded: result.succeeded, results: results.collect() }
    }

    fn step(&mut self, request: &Request, result: OpResult) -> Option<Response> {
        if !matches!(result, OpResult::Txn(_)) && has_changed(&result) {
            self.revision = self.after;
        }
        let header = Some(pb::Header { revision: self.revision, ..pb::Header::default() });
        Some(match (request, result) {
            (Request::Range(range), OpResult::Range(page)) => {
                let mut selection = Selection::new(range);
                selection.take(page);
                Response::Range(selection.finish(header))
            }
            (Request::Txn(nested), OpResult::Txn(result)) => {
                Response::Txn(self.txn(nested, result))
            }
            (_, OpResult::Put(previous)) => {
                Response::Put(pb::PutResponse { header, previous: previous.map(Into::into) })
            }
            (_, OpResult::Delete(deleted, previous)) => {
                let previous = previous.into_iter().map(Into::into).collect();
                Response::Delete(pb::DeleteResponse { header, deleted: deleted as i64, previous })
            }
            _ => return None,
        })
    }
}
