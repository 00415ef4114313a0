//! Runs the checker for a test, on one thread and breadth first, so that counterexamples are short.

use std::fmt::Debug;
use std::hash::Hash;
use std::time::Instant;

use stateright::{Checker, HasDiscoveries, Model};

/// Visits every state. Each `always` property must hold in all of them, and each `sometimes`
/// property in at least one.
pub fn assert_holds<M>(model: M)
where
    M: Model + Send + Sync + 'static,
    M::State: Clone + Debug + Hash + PartialEq + Send + Sync,
    M::Action: Clone + Debug + PartialEq,
{
    let checker = search(model, HasDiscoveries::AnyFailures);
    checker.assert_properties();
}

/// Searches until it has a counterexample to the `always` property with this name.
pub fn assert_breaks<M>(model: M, property: &'static str)
where
    M: Model + Send + Sync + 'static,
    M::State: Clone + Debug + Hash + PartialEq + Send + Sync,
    M::Action: Clone + Debug + PartialEq,
{
    let checker = search(model, HasDiscoveries::AnyOf([property].into()));
    checker.assert_any_discovery(property);
}

/// Prints the size of the search, and the counterexamples that it was looking for.
fn search<M>(model: M, until: HasDiscoveries) -> impl Checker<M>
where
    M: Model + Send + Sync + 'static,
    M::State: Clone + Debug + Hash + PartialEq + Send + Sync,
    M::Action: Clone + Debug + PartialEq,
{
    let (started, properties) = (Instant::now(), model.properties());
    let checker = model.checker().finish_when(until.clone()).spawn_bfs().join();
    println!("{} states in {:.1?}", checker.unique_state_count(), started.elapsed());
    for (property, path) in checker.discoveries() {
        if until.matches(&[property].into(), &properties) {
            println!("counterexample to \"{property}\":");
            for (state, action) in path.into_vec() {
                println!("  {state:?}");
                action.inspect(|action| println!("{action:?}"));
            }
        }
    }
    checker
}
