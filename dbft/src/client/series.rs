//! Joins the plain puts that wait for one keyspace into [series](crate::kv::series).

use std::collections::BTreeMap;

use rota_core::{Digest, codec, in_runs};

use super::{BUNDLE_BYTES, Call, Failure, Response};
use crate::kv::Operation;
use crate::kv::series::{self, MAX_PUTS};

/// Series are numbered from here, where no caller's ids reach.
const FIRST_ID: u64 = 1 << 62;

type Outcome = Result<Response, Failure>;
/// A caller's id, and its call unless that has been cancelled.
type Member = (u64, Option<Call>);

#[derive(Default)]
pub(super) struct Joiner {
    waiting: BTreeMap<u64, Call>,
    /// The members of each, in the order of their ids.
    joined: BTreeMap<u64, Vec<Member>>,
    count: u64,
}

impl Joiner {
    /// The call has a plain put.
    pub fn add(&mut self, id: u64, call: Call) {
        self.waiting.insert(id, call);
    }

    pub fn is_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// The calls to make for all that wait. A put that is alone goes as it is, under its own id.
    pub fn join(&mut self) -> Vec<(u64, Call)> {
        let mut by_keyspace = BTreeMap::<Digest, Vec<_>>::new();
        for (id, call) in std::mem::take(&mut self.waiting) {
            by_keyspace.entry(call.key).or_default().push((id, call));
        }
        let runs =
            |calls| in_runs(calls, MAX_PUTS, BUNDLE_BYTES, |(_, call): &(_, Call)| call.bytes());
        by_keyspace.into_values().flat_map(runs).map(|run| self.call_for(run)).collect()
    }

    fn call_for(&mut self, mut run: Vec<(u64, Call)>) -> (u64, Call) {
        if run.len() == 1 {
            let (id, call) = run.remove(0);
            return (id, Call { put: None, ..call });
        }
        let puts = run.iter().filter_map(|(_, call)| call.put.as_deref().cloned()).collect();
        let body = codec::pack(&Operation::Series(puts));
        let call = Call { body, put: None, ..run[0].1.clone() };
        self.count += 1;
        let members = run.into_iter().map(|(id, call)| (id, Some(call)));
        self.joined.insert(FIRST_ID + self.count, members.collect());
        (FIRST_ID + self.count, call)
    }

    /// Returns the series that has the call, if any, and whether another caller waits for that.
    pub fn cancel(&mut self, id: u64) -> Option<(u64, bool)> {
        self.waiting.remove(&id);
        self.joined.iter_mut().find_map(|(&series, members)| {
            let at = members.binary_search_by_key(&id, |&(id, _)| id).ok()?;
            members[at].1 = None;
            Some((series, members.iter().any(|(_, call)| call.is_some())))
        })
    }

    /// For a series that will never be sent again, and has not run for any caller that is left.
    pub fn dissolve(&mut self, series: u64) {
        let members = self.joined.remove(&series).unwrap_or_default();
        self.wait_again(members);
    }

    fn wait_again(&mut self, members: impl IntoIterator<Item = Member>) {
        self.waiting.extend(members.into_iter().filter_map(|(id, call)| Some((id, call?))));
    }

    /// Adds the callers' results that follow from that of any call.
    pub fn share(&mut self, id: u64, result: Outcome, results: &mut Vec<(u64, Outcome)>) {
        let Some(members) = self.joined.remove(&id) else { return results.push((id, result)) };
        let mut members = members.into_iter();
        let shares = result.as_ref().ok().and_then(|response| {
            let sequence = response.sequence;
            Some(
                series::replies(&response.reply)?
                    .map(move |reply| Ok(Response { reply, sequence })),
            )
        });
        let own = |(result, (id, call)): (_, Member)| call.map(|_| (id, result));
        match shares {
            Some(shares) => results.extend(shares.zip(&mut members).filter_map(own)),
            None => results.extend(std::iter::repeat(result).zip(&mut members).filter_map(own)),
        }
        self.wait_again(members);
    }
}
