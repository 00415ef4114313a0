//! What clients saw of each object, and whether one order of events explains it.

use std::collections::BTreeMap;

use porcupine_rs::{Model, Operation};

use crate::Verdict;

/// Every write has a value of its own. `None` is a deleted or missing object.
#[derive(Clone, Copy, Debug)]
pub enum Access {
    Write(Option<u64>),
    Read(Option<u64>),
}

#[derive(Clone, Debug)]
struct Register;

impl Model for Register {
    type State = Option<u64>;
    type Op = Access;
    type Metadata = ();

    fn init() -> Option<u64> {
        None
    }

    fn step(state: &Option<u64>, access: &Access) -> (bool, Option<u64>) {
        match *access {
            Access::Write(value) => (true, value),
            Access::Read(value) => (value == *state, *state),
        }
    }
}

#[derive(Default)]
pub struct History {
    /// Orders calls and returns, also within one instant of virtual time.
    clock: i64,
    objects: BTreeMap<usize, Vec<Operation<Register>>>,
}

impl History {
    pub fn tick(&mut self) -> i64 {
        self.clock += 1;
        self.clock
    }

    pub fn completed(&mut self, object: usize, called: i64, access: Access) {
        let returned = self.tick();
        self.push(object, called, returned, access);
    }

    /// A write that timed out may take effect at any later time, or never.
    pub fn abandoned(&mut self, object: usize, called: i64, value: Option<u64>) {
        self.push(object, called, i64::MAX, Access::Write(value));
    }

    fn push(&mut self, object: usize, call_time: i64, return_time: i64, op: Access) {
        let operation = Operation { client_id: None, call_time, return_time, op, metadata: None };
        self.objects.entry(object).or_default().push(operation);
    }

    pub fn check(&self) -> Verdict {
        match self.objects.iter().find(|(_, history)| !porcupine_rs::check_operations(history)) {
            Some((object, _)) => Err(format!("the history of object {object} is not linearizable")),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn in_turn(accesses: &[Access], abandoned: Option<u64>) -> Verdict {
        let mut history = History::default();
        if abandoned.is_some() {
            history.abandoned(0, 0, abandoned);
        }
        for &access in accesses {
            let called = history.tick();
            history.completed(0, called, access);
        }
        history.check()
    }

    #[test]
    fn a_stale_read_is_caught() {
        let writes = [Access::Write(Some(1)), Access::Write(Some(2))];
        assert!(in_turn(&[&writes[..], &[Access::Read(Some(2))]].concat(), None).is_ok());
        assert!(in_turn(&[&writes[..], &[Access::Read(Some(1))]].concat(), None).is_err());
    }

    #[test]
    fn an_abandoned_write_may_land_late_but_only_once() {
        let late = [Access::Write(Some(1)), Access::Read(Some(1)), Access::Read(Some(9))];
        assert!(in_turn(&late, Some(9)).is_ok());
        assert!(in_turn(&[&late[..], &[Access::Read(Some(1))]].concat(), Some(9)).is_err());
    }
}
