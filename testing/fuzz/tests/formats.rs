//! What each format of Rota's has sent and saved is still understood. `testing/fixtures/N/` has the fuzz targets'
//! samples as they were in format N, a line each: what it is, and its bytes.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::path::Path;

use rota_core::Digest;
use rota_fuzz::{TARGETS, Target, frame, service};
use rota_node::Envelope;

/// The newest that has been released. Raising it has the next run record its fixtures.
const FORMAT: u8 = 1;

/// A variant that has moved may still decode, as another.
fn meaning(target: &str, sample: &[u8]) -> String {
    match target {
        "frame" => frame::kind(&Envelope::decode(&sample[1..].to_vec().into()).unwrap()),
        "service" => Digest::of("replies", &service::replies(sample)).to_string(),
        other => other.into(),
    }
}

#[test]
fn every_recorded_frame_request_record_and_file_is_understood_as_it_was() {
    let mut recorded = Vec::new();
    // A snapshot's format is etcd's, and its samples are files that never change.
    for Target { name, feed, samples } in TARGETS.into_iter().filter(|it| it.name != "snapshot") {
        let path = |format| {
            Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../fixtures/{format}/{name}.txt"))
        };
        // Format 1's were recorded by release 1, and today's code must never take their place.
        if FORMAT > 1 && !path(FORMAT).exists() {
            let lines = samples()
                .into_iter()
                .map(|it| format!("{} {}\n", meaning(name, &it), hex::encode(&it)));
            fs::create_dir_all(path(FORMAT).parent().unwrap()).unwrap();
            fs::write(path(FORMAT), lines.collect::<String>()).unwrap();
            recorded.push(name);
        }
        for text in (1..=FORMAT).map(|format| fs::read_to_string(path(format)).unwrap()) {
            assert!(!text.is_empty());
            for (number, (was, bytes)) in
                text.lines().map(|line| line.split_once(' ').unwrap()).enumerate()
            {
                let sample = hex::decode(bytes).unwrap();
                assert!(
                    feed(&sample) && meaning(name, &sample) == was,
                    "{name}, line {}: {was}",
                    number + 1
                );
            }
        }
    }
    assert!(
        recorded.is_empty(),
        "this format had no fixtures of {recorded:?}; commit those that have now been recorded"
    );
}
