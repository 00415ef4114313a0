//! Joins the operations that wait for one item into a *series*: one operation, which its service makes with
//! [`Service::join`](crate::Service::join). They then share what a request costs every replica besides its writes.

use std::collections::BTreeMap;
use std::sync::Arc;

use rota_core::{ClusterVersion, Digest, in_runs};

use super::call::{BUNDLE_BYTES, Call, Failure, Response};
use crate::request::MAX_OPERATION_BYTES;
use crate::service::{MAX_SERIES_LENGTH, Service, unless_it_panics};

/// Series are numbered from here, where no caller's ids reach.
const FIRST_ID: u64 = 1 << 62;

type Outcome = Result<Response, Failure>;
/// A caller's id, and its call unless that has been cancelled.
type Member = (u64, Option<Call>);

/// A series that is under way.
struct Series {
    service: Arc<dyn Service>,
    /// In the order of their ids.
    members: Vec<Member>,
}

/// Holds joinable calls until the next bundle is due, and then keeps track of whose they are.
#[derive(Default)]
pub(super) struct Joiner {
    waiting: BTreeMap<u64, Call>,
    joined: BTreeMap<u64, Series>,
    count: u64,
}

impl Joiner {
    pub fn add(&mut self, id: u64, call: Call) {
        assert!(call.is_joinable(), "only its service can join a call");
        self.waiting.insert(id, call);
    }

    pub fn is_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// The calls to make for all that wait. A call that is alone goes as it is, under its own id.
    pub fn join(&mut self, version: ClusterVersion) -> Vec<(u64, Call)> {
        let mut alike = BTreeMap::<(Digest, Option<u8>), Vec<_>>::new();
        for (id, call) in std::mem::take(&mut self.waiting) {
            let kind = call.joiner.as_ref().map(|&(_, kind)| kind);
            alike.entry((call.key, kind)).or_default().push((id, call));
        }
        let runs = |calls| {
            in_runs(calls, MAX_SERIES_LENGTH, BUNDLE_BYTES, |(_, call): &(_, Call)| call.bytes())
        };
        alike.into_values().flat_map(runs).flat_map(|run| self.calls_for(run, version)).collect()
    }

    /// The series for `run`, or else its calls as they are.
    fn calls_for(&mut self, run: Vec<(u64, Call)>, version: ClusterVersion) -> Vec<(u64, Call)> {
        let [(_, first @ Call { joiner: Some((service, _)), .. }), _, ..] = &run[..] else {
            return run;
        };
        let operations: Vec<_> = run.iter().map(|(_, call)| call.body.clone()).collect();
        let body = unless_it_panics(|| service.join(&operations, version.0)).flatten();
        let body = body.filter(|body| body.len() <= MAX_OPERATION_BYTES);
        let Some(body) = body else { return run };
        let (service, call) = (service.clone(), Call { body: body.into(), ..first.clone() });
        self.count += 1;
        let members = run.into_iter().map(|(id, call)| (id, Some(call))).collect();
        self.joined.insert(FIRST_ID + self.count, Series { service, members });
        vec![(FIRST_ID + self.count, call)]
    }

    /// Returns the series that has the call, if any, and whether another caller waits for that.
    pub fn cancel(&mut self, id: u64) -> Option<(u64, bool)> {
        self.waiting.remove(&id);
        self.joined.iter_mut().find_map(|(&series, Series { members, .. })| {
            let at = members.binary_search_by_key(&id, |&(id, _)| id).ok()?;
            members[at].1 = None;
            Some((series, members.iter().any(|(_, call)| call.is_some())))
        })
    }

    /// For a series that will never be sent again, and has not run for any caller that is left.
    pub fn dissolve(&mut self, series: u64) {
        let members = self.joined.remove(&series).map(|series| series.members).unwrap_or_default();
        self.wait_again(members);
    }

    fn wait_again(&mut self, members: impl IntoIterator<Item = Member>) {
        self.waiting.extend(members.into_iter().filter_map(|(id, call)| Some((id, call?))));
    }

    /// Adds the callers' results that follow from that of any call.
    pub fn share(&mut self, id: u64, result: Outcome, results: &mut Vec<(u64, Outcome)>) {
        let Some(Series { service, members }) = self.joined.remove(&id) else {
            return results.push((id, result));
        };
        let mut members = members.into_iter();
        let shares: Vec<Outcome> = match result {
            // Nothing has changed, and this series never runs again. Any one operation may be the cause.
            Err(Failure::Rejected(_)) => {
                let alone = |call| Call { joiner: None, ..call };
                return self.wait_again(members.map(|(id, call)| (id, call.map(alone))));
            }
            Ok(Response { ref reply, sequence }) => {
                match unless_it_panics(|| service.split_reply(reply)) {
                    Some(Some(replies)) => {
                        replies.into_iter().map(|reply| Ok(Response { reply, sequence })).collect()
                    }
                    Some(None) => vec![result; members.len()],
                    // Nothing tells how far the series has come.
                    None => vec![Err(Failure::OutcomeUnknown); members.len()],
                }
            }
            Err(_) => vec![result; members.len()],
        };
        let own = |(result, (id, call)): (_, Member)| call.map(|_| (id, result));
        results.extend(shares.into_iter().zip(&mut members).filter_map(own));
        // The series has stopped short of these, so they have not run.
        self.wait_again(members);
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;
    use crate::client::call::Kind;
    use crate::service::{Rejection, Services, State};

    /// Echoes bytes. Operations of one byte can be joined, digits apart from the rest, unless one is `!`. A `+` makes
    /// a series too large, and each hook has something that it panics on.
    struct Echo;

    impl Service for Echo {
        fn execute(&self, state: &mut State, operation: &[u8]) -> Result<Vec<u8>, Rejection> {
            self.query(state, operation)
        }

        fn query(&self, _: &State, query: &[u8]) -> Result<Vec<u8>, Rejection> {
            Ok(query.into())
        }

        fn series_kind(&self, operation: &[u8]) -> Option<u8> {
            assert_ne!(operation, b"?");
            (operation.len() == 1).then(|| operation[0].is_ascii_digit().into())
        }

        fn join(&self, operations: &[Bytes], _: u16) -> Option<Vec<u8>> {
            match operations.concat() {
                series if series.contains(&b'#') => panic!("a fault of the service"),
                series if series.contains(&b'!') => None,
                series if series.contains(&b'+') => Some(vec![0; MAX_OPERATION_BYTES + 1]),
                series => Some(series),
            }
        }

        fn split_reply(&self, reply: &[u8]) -> Option<Vec<Bytes>> {
            assert_ne!(reply, b"panic");
            (reply != b"whole").then(|| reply.chunks(1).map(Bytes::copy_from_slice).collect())
        }
    }

    fn call(service: &str, item: &str, kind: Kind, body: &[u8]) -> Call {
        let mut services = Services::default();
        services.add("echo", Echo);
        Call::new(service, item, kind, Bytes::copy_from_slice(body)).unwrap().joinable_by(&services)
    }

    /// With an operation for each byte, numbered from 0.
    fn waiting(operations: &[u8]) -> Joiner {
        let mut joiner = Joiner::default();
        for (operation, id) in operations.chunks(1).zip(0..) {
            joiner.add(id, call("echo", "item", Kind::Execute, operation));
        }
        joiner
    }

    fn bodies(joiner: &mut Joiner) -> Vec<Bytes> {
        let mut bodies: Vec<_> =
            joiner.join(ClusterVersion::NEWEST).into_iter().map(|(_, call)| call.body).collect();
        bodies.sort();
        bodies
    }

    fn done(reply: &'static str) -> Outcome {
        Ok(Response { reply: reply.into(), sequence: 1 })
    }

    #[test]
    fn only_operations_that_a_known_service_allows_are_joinable() {
        assert!(call("echo", "item", Kind::Execute, b"a").is_joinable());
        assert!(!call("echo", "item", Kind::Execute, b"ab").is_joinable());
        assert!(!call("echo", "item", Kind::Query, b"a").is_joinable());
        assert!(!call("echo", "item", Kind::Execute, b"?").is_joinable());
        assert!(!call("other", "item", Kind::Execute, b"a").is_joinable());
    }

    #[test]
    fn a_series_is_of_one_item_and_bounded_and_its_service_can_decline_it() {
        let mut joiner = waiting(b"abc");
        joiner.add(3, call("echo", "another", Kind::Execute, b"d"));
        assert_eq!(bodies(&mut joiner), ["abc", "d"]);
        let lengths: Vec<_> = bodies(&mut waiting(&[0; 130])).iter().map(Bytes::len).collect();
        assert_eq!(lengths, [2, MAX_SERIES_LENGTH]);
        assert_eq!(bodies(&mut waiting(b"!a")), ["!", "a"]);
        assert_eq!(bodies(&mut waiting(b"+a")), ["+", "a"]);
        assert_eq!(bodies(&mut waiting(b"#a")), ["#", "a"]);
        assert_eq!(bodies(&mut waiting(b"a1b2")), ["12", "ab"]);
    }

    #[test]
    fn each_caller_gets_its_share_of_the_reply_and_those_without_one_go_again() {
        let rejected = Err(Failure::Rejected("no".into()));
        for (result, shares, again) in [
            (done("abc"), vec![done("a"), done("b"), done("c")], vec![]),
            (done("a"), vec![done("a")], vec!["bc"]),
            (done("whole"), vec![done("whole"); 3], vec![]),
            (done("panic"), vec![Err(Failure::OutcomeUnknown); 3], vec![]),
            (Err(Failure::Restoring), vec![Err(Failure::Restoring); 3], vec![]),
            (rejected, vec![], vec!["a", "b", "c"]),
        ] {
            let (mut joiner, mut results) = (waiting(b"abc"), Vec::new());
            let (series, _) = joiner.join(ClusterVersion::NEWEST).remove(0);
            joiner.share(series, result, &mut results);
            assert_eq!(results, (0..).zip(shares).collect::<Vec<_>>());
            assert_eq!(bodies(&mut joiner), again);
        }
    }
}
