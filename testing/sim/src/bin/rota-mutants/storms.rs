//! Looks for each mutant with searches that know nothing of it: a storm, or the exploration of consensus.

use std::path::Path;
use std::process::Command;

use rota_sim::Verdict;

use crate::cargo_test;
use crate::table::{Mutant, SWITCH};

/// Agreement and deletion rest on these, so none of their mutants may be missed.
const CRUCIAL: [&str; 2] = ["S9", "S25"];

/// Fails unless three quarters of the mutants are found, and all that are crucial.
pub fn hunt(mutants: &[Mutant], copy: &Path, seeds: u64) -> Verdict {
    eprintln!("building the copy");
    // Cargo builds the simulator for any of its tests.
    let (search, baseline) =
        (Search { copy, seeds }, cargo_test(copy, "", &["--test=seeds", "--no-run"])?);
    if !baseline.contains("Finished") {
        return Err(format!("the copy does not build:\n{baseline}"));
    }
    let mut missed = Vec::new();
    for mutant in mutants {
        let finding = match mutant.storm.as_deref() {
            None => None,
            Some("exploration") => search.by_exploration(&mutant.rule)?,
            Some(scenario) => search.by_storm(scenario, &mutant.rule)?,
        };
        match finding {
            Some(finding) => println!("found without {}: {finding}", mutant.rule),
            None => {
                println!("MISSED without {}", mutant.rule);
                missed.push(mutant.number());
            }
        }
    }
    println!("{} of {} were found", mutants.len() - missed.len(), mutants.len());
    let is_enough =
        4 * missed.len() <= mutants.len() && !CRUCIAL.iter().any(|it| missed.contains(it));
    is_enough.then_some(()).ok_or_else(|| "the storms miss too much".into())
}

struct Search<'a> {
    copy: &'a Path,
    seeds: u64,
}

impl Search<'_> {
    fn storm(&self, scenario: &str, seeds: &str, without: &str) -> Verdict<(bool, String)> {
        let mut sim = Command::new(self.copy.join("target/debug/rota-sim"));
        sim.args(["--fail-fast", "--scenario", scenario, "--seeds", seeds]).env(SWITCH, without);
        let output = sim.output().map_err(|error| format!("cannot run the simulator: {error}"))?;
        Ok((output.status.success(), String::from_utf8_lossy(&output.stdout).into()))
    }

    /// A seed that fails counts only if it holds with the rule in place.
    fn by_storm(&self, scenario: &str, rule: &str) -> Verdict<Option<String>> {
        let (_, output) = self.storm(scenario, &format!("0..{}", self.seeds), rule)?;
        let failure = |line: &str| {
            let (seed, reason) = line.strip_prefix("seed ")?.split_once(" failed: ")?;
            Some((seed.to_owned(), reason.chars().take(100).collect::<String>()))
        };
        let Some((seed, reason)) = output.lines().find_map(failure) else { return Ok(None) };
        if !self.storm(scenario, &seed, "")?.0 {
            return Err(format!("seed {seed} of {scenario} fails with every rule in place"));
        }
        Ok(Some(format!("{scenario}, seed {seed}: {reason}")))
    }

    fn by_exploration(&self, rule: &str) -> Verdict<Option<String>> {
        let output = cargo_test(self.copy, rule, &["--test=exploration"])?;
        Ok(output.contains("test result: FAILED").then(|| "the exploration".into()))
    }
}
