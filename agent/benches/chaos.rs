//! Ten minutes of the chaos that `tests/hosts` has a short run of, and whether memory stays level.
//!
//! `cargo bench --profile dist --bench chaos`

#![allow(clippy::unwrap_used)]

use std::process::ExitCode;
use std::time::Duration;

use rota_harness::hosts::{chaos, lab};
use rota_harness::measure::{judge, largest, resident_mib};

const DURATION: Duration = Duration::from_mins(10);
const MAX_GROWTH: f64 = 1.25;

fn main() {
    lab::isolated(&[], || {
        let mut memory = Vec::new();
        chaos::run(1, DURATION, |survivor| memory.push(resident_mib(survivor).unwrap()));
        let peaks = |parts| -> Vec<_> {
            memory.chunks(memory.len().div_ceil(parts)).map(|part| largest(part.to_vec())).collect()
        };
        println!("the survivor's peak memory in each tenth of the run (MiB): {:.0?}", peaks(10));
        let growth = peaks(3)[2] / peaks(3)[1];
        assert_eq!(
            judge(&[("memory, last third over middle third", growth, MAX_GROWTH)]),
            ExitCode::SUCCESS
        );
    });
}
