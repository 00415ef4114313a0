//! `rota-mutants [RULE]...` takes each safety rule out, and sees that its test fails. With `--storms` it
//! sees whether a search that was not written for the rule finds that too.
//!
//! The real source has no switch for that. This copies the workspace to `target/mutants`, writes all
//! the mutants into the copy behind one, and builds the copy's tests once.

mod storms;
mod table;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{fs, io};

use clap::Parser;
use rota_sim::Verdict;

const PACKAGES: &[&str] =
    &["attested", "core", "net", "threshold", "hotstuff", "ms", "dbqs", "dbft", "kv", "fs", "sim"];

/// Takes each safety rule out of a copy of the source, and sees that its test fails
#[derive(Parser)]
struct Args {
    /// Such as S9, or one mutant's whole name [default: all]
    rules: Vec<String>,
    /// Run the storms and the exploration of consensus, and no other test
    #[arg(long)]
    storms: bool,
    /// How many seeds a storm gets to find each mutant
    #[arg(long, default_value_t = 1000, requires = "storms")]
    seeds: u64,
}

fn main() -> ExitCode {
    match run(&Args::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(Args { rules, storms, seeds }: &Args) -> Verdict {
    let (mut mutants, copy) = (table::load()?, table::workspace().join("target/mutants"));
    let files = table::mutated_files(&mutants)?;
    mirror(Path::new(""), &copy, &files)
        .map_err(|error| format!("cannot make the copy: {error}"))?;
    let is_named = |mutant: &table::Mutant, name: &String| {
        name.eq_ignore_ascii_case(mutant.number()) || *name == mutant.rule
    };
    mutants.retain(|mutant| rules.is_empty() || rules.iter().any(|name| is_named(mutant, name)));
    if mutants.is_empty() {
        return Err("there is no such rule; they are S1 to S70".into());
    }
    if *storms {
        return storms::hunt(&mutants, &copy, *seeds);
    }

    eprintln!("building the copy, and running the tests with every rule in place");
    let tests: BTreeSet<_> = mutants.iter().map(|mutant| mutant.test.as_str()).collect();
    let output = test(&copy, "", &tests)?;
    if let Some(test) = tests.iter().find(|test| !output.contains(&format!("test {test} ... ok"))) {
        return Err(format!("{test} does not pass with every rule in place:\n{output}"));
    }
    let mut survivors = 0;
    for table::Mutant { rule, test: name, .. } in &mutants {
        let output = test(&copy, rule, &[name.as_str()].into())?;
        let is_caught = output.contains(&format!("test {name} ... FAILED"));
        println!("{} without {rule}: {name}", if is_caught { "fails" } else { "PASSES" });
        survivors += usize::from(!is_caught);
    }
    println!("{} of {} were caught", mutants.len() - survivors, mutants.len());
    if survivors == 0 { Ok(()) } else { Err("some rules are not pinned by their tests".into()) }
}

fn test(copy: &Path, without: &str, names: &BTreeSet<&str>) -> Verdict<String> {
    let options = ["--tests", "--no-fail-fast", "--", "--exact"];
    cargo_test(copy, without, &options.into_iter().chain(names.iter().copied()).collect::<Vec<_>>())
}

/// Returns all that cargo printed.
fn cargo_test(copy: &Path, without: &str, options: &[&str]) -> Verdict<String> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(copy).args(["test", "--target-dir", "target"]);
    cargo.args(PACKAGES.iter().map(|package| format!("--package=rota-{package}")));
    let output = cargo.args(options).env(table::SWITCH, without).output();
    let output = output.map_err(|error| format!("cannot run cargo: {error}"))?;
    Ok(String::from_utf8_lossy(&[output.stderr, output.stdout].concat()).into())
}

/// Leaves alone what is the same already, so that a second run builds little.
fn mirror(dir: &Path, copy: &Path, mutated: &BTreeMap<PathBuf, String>) -> io::Result<()> {
    fs::create_dir_all(copy.join(dir))?;
    for entry in fs::read_dir(table::workspace().join(dir))? {
        let entry = entry?;
        let (name, path) = (entry.file_name(), dir.join(entry.file_name()));
        if name == "target" || name.as_encoded_bytes().starts_with(b".") {
            continue;
        }
        if entry.file_type()?.is_dir() {
            mirror(&path, copy, mutated)?;
        } else if path
            .extension()
            .is_some_and(|kind| ["rs", "toml", "lock"].iter().any(|k| kind == *k))
        {
            let source =
                mutated.get(&path).cloned().map_or_else(|| fs::read_to_string(entry.path()), Ok)?;
            if fs::read_to_string(copy.join(&path)).ok().as_ref() != Some(&source) {
                fs::write(copy.join(&path), source)?;
            }
        }
    }
    Ok(())
}
