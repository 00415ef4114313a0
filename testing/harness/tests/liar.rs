//! Cargo builds a package's programs for its integration tests. So this one has `cargo test` leave a `rota-liar`
//! that matches the `rota` beside it; one from another commit may understand no frame, and so tell no lie.

use std::process::Command;

#[test]
fn without_a_node_to_stand_in_for_the_liar_fails_and_gives_its_usage() {
    let output = Command::new(env!("CARGO_BIN_EXE_rota-liar")).output().unwrap();
    assert!(!output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("usage: rota-liar DIR"));
}
