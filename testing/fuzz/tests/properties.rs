//! No edit of a good input makes a decoder, or what uses its result, break a promise.

use std::cell::Cell;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use rota_fuzz::{TARGETS, Target};

const CASES: u32 = 1000;

/// Where, how many bytes to take out, and what to put there.
fn edits() -> impl Strategy<Value = Vec<(Index, usize, Vec<u8>)>> {
    let largest_number = [vec![253], vec![u8::MAX; 8]].concat();
    let replaced =
        prop_oneof![vec(any::<u8>(), 1), vec(0..4u8, 1), vec(48..58u8, 1), Just(largest_number)];
    let edit = prop_oneof![
        3 => (any::<Index>(), Just(1), replaced),
        1 => (any::<Index>(), 0..40usize, vec(any::<u8>(), 0..4)),
    ];
    vec(edit, 1..3)
}

#[test]
fn every_decoder_takes_its_samples_and_survives_any_edit_of_them() {
    for Target { name, feed, samples } in TARGETS {
        let (samples, understood) = (samples(), Cell::new(0));
        assert!(samples.iter().all(|sample| feed(sample)), "{name}");
        let config = Config {
            cases: CASES,
            rng_seed: RngSeed::Fixed(0),
            failure_persistence: None,
            ..Config::default()
        };
        let verdict = TestRunner::new(config).run(&(any::<Index>(), edits()), |(sample, edits)| {
            let mut bytes = sample.get(&samples).clone();
            for (at, removed, inserted) in edits {
                let at = at.index(bytes.len() + 1);
                bytes.splice(at..bytes.len().min(at + removed), inserted);
            }
            understood.set(understood.get() + u32::from(feed(&bytes)));
            Ok(())
        });
        verdict.unwrap_or_else(|failure| panic!("{name}: {failure}"));
        assert!((1..CASES).contains(&understood.get()), "{name} took all edits, or none");
    }
}
