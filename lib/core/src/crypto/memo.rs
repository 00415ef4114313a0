//! Lets a simulation, whose nodes share a thread, do each piece of public arithmetic once and not
//! once for each node. It does nothing until [`begin`], and only the simulator and tests call that.

use std::any::Any;
use std::cell::RefCell;
use std::collections::BTreeMap;

use serde::Serialize;

use crate::Digest;

thread_local! {
    static RESULTS: RefCell<Option<BTreeMap<Digest, Box<dyn Any>>>> = const { RefCell::new(None) };
}

/// Turns memoisation on for this thread, until the thread ends or a [`scope`] does.
pub fn begin() {
    RESULTS.set(Some(BTreeMap::new()));
}

/// Runs `run` with memoisation on.
pub fn scope<T>(run: impl FnOnce() -> T) -> T {
    begin();
    let result = run();
    RESULTS.set(None);
    result
}

pub(crate) fn is_on() -> bool {
    RESULTS.with_borrow(Option::is_some)
}

/// What `compute` returns, which must follow from `function` and `inputs` alone.
pub fn pure<T: Clone + 'static>(
    function: &'static str,
    inputs: &impl Serialize,
    compute: impl FnOnce() -> T,
) -> T {
    if !is_on() {
        return compute();
    }
    let key = Digest::of(function, inputs);
    RESULTS
        .with_borrow(|results| results.as_ref()?.get(&key)?.downcast_ref().cloned())
        .unwrap_or_else(|| {
            let result = compute();
            RESULTS
                .with_borrow_mut(|results| results.as_mut()?.insert(key, Box::new(result.clone())));
            result
        })
}
