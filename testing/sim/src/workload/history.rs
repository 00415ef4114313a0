//! What clients saw of some independent things, and whether one order of events explains it.

use std::collections::BTreeMap;

use porcupine_rs::{Model, Operation};

use crate::Verdict;

pub struct History<M: Model>(BTreeMap<usize, Vec<Operation<M>>>);

impl<M: Model> Default for History<M> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<M: Model> History<M> {
    pub fn completed(&mut self, thing: usize, (call_time, return_time): (i64, i64), op: M::Op) {
        let operation = Operation { client_id: None, call_time, return_time, op, metadata: None };
        self.0.entry(thing).or_default().push(operation);
    }

    /// A write whose outcome is unknown may take effect at any later time, or after all else.
    pub fn abandoned(&mut self, thing: usize, began: i64, op: M::Op) {
        self.completed(thing, (began, i64::MAX), op);
    }

    pub fn check(&self, what: &str) -> Verdict {
        match self.0.iter().find(|(_, history)| !porcupine_rs::check_operations(history)) {
            Some((thing, _)) => Err(format!("the history of {what} {thing} is not linearizable")),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::keys::{Access as Kv, Intent, Keyspace, Seen};
    use super::super::objects::{Access, Register};
    use super::*;

    fn is_linearizable<M: Model>(abandoned: Option<M::Op>, in_turn: &[M::Op]) -> bool {
        let mut history = History::<M>::default();
        abandoned.into_iter().for_each(|op| history.abandoned(0, 0, op));
        for (turn, op) in (1..).zip(in_turn) {
            history.completed(0, (2 * turn, 2 * turn + 1), op.clone());
        }
        history.check("thing").is_ok()
    }

    #[test]
    fn a_stale_read_is_caught() {
        let ending_in =
            |read| [Access::Write(Some(1)), Access::Write(Some(2)), Access::Read(Some(read))];
        assert!(is_linearizable::<Register>(None, &ending_in(2)));
        assert!(!is_linearizable::<Register>(None, &ending_in(1)));
    }

    #[test]
    fn an_abandoned_write_may_land_late_but_only_once() {
        let reads = [
            Access::Write(Some(1)),
            Access::Read(Some(1)),
            Access::Read(Some(9)),
            Access::Read(Some(1)),
        ];
        assert!(is_linearizable::<Register>(Some(Access::Write(Some(9))), &reads[..3]));
        assert!(!is_linearizable::<Register>(Some(Access::Write(Some(9))), &reads));
    }

    #[test]
    fn an_increment_that_ran_twice_is_caught() {
        let increment = |seen| Kv { intent: Intent::Increment(0), seen };
        assert!(is_linearizable::<Keyspace>(
            Some(increment(None)),
            &[increment(Some(Seen::Number(2)))]
        ));
        assert!(!is_linearizable::<Keyspace>(
            Some(increment(None)),
            &[increment(Some(Seen::Number(3)))]
        ));
    }
}
