//! The tables in `testing/sim/mutants/`, one for each crate, and what they do to the source. Each mutant says how
//! a safety rule is taken out, and which test must then fail.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use rota_sim::Verdict;
use serde::Deserialize;

/// The environment variable that names the mutant, in the copy only.
pub const SWITCH: &str = "ROTA_WITHOUT";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Mutant {
    pub rule: String,
    pub test: String,
    /// The simulator's scenario that looks for it, or `exploration`. Without one it counts as missed.
    pub storm: Option<String>,
    /// A file, some of its code with one expression between « and », and that expression's stand-in.
    edits: Vec<(PathBuf, String, String)>,
}

impl Mutant {
    pub fn number(&self) -> &str {
        self.rule.split(' ').next().unwrap_or_default()
    }
}

pub fn workspace() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

pub fn load() -> Verdict<Vec<Mutant>> {
    let folder = workspace().join("testing/sim/mutants");
    let mut mutants = Vec::new();
    for entry in fs::read_dir(&folder).map_err(|e| format!("{}: {e}", folder.display()))? {
        let path = entry.map_err(|error| error.to_string())?.path();
        let text = fs::read_to_string(&path).map_err(|e| format!("{}: {e}", path.display()))?;
        let table = toml::from_str::<BTreeMap<String, Vec<Mutant>>>(&text);
        mutants
            .extend(table.map_err(|e| format!("{}: {e}", path.display()))?.into_values().flatten());
    }
    // By number, so that S10 follows S9.
    mutants.sort_by_key(|mutant| (mutant.number().len(), mutant.rule.clone()));
    Ok(mutants)
}

/// The characters that formatting leaves alone, each with its place.
fn essence(code: &str) -> Vec<(usize, char)> {
    let mut kept: Vec<(usize, char)> = Vec::new();
    for (at, character) in code.char_indices().filter(|(_, c)| !c.is_whitespace()) {
        if ")]}".contains(character) {
            kept.pop_if(|(_, last)| *last == ',');
        }
        kept.push((at, character));
    }
    kept
}

/// Where in `source` the marked expression is; `None` unless the pattern occurs exactly once.
fn locate(source: &str, pattern: &str) -> Option<(usize, usize)> {
    let (source, mut pattern) = (essence(source), essence(pattern));
    let mut take =
        |mark| pattern.iter().position(|&(_, c)| c == mark).inspect(|&at| _ = pattern.remove(at));
    let (open, close) = (take('«')?, take('»')?);
    let is_match = |window: &&[(usize, char)]| window.iter().zip(&pattern).all(|(a, b)| a.1 == b.1);
    let matches: Vec<_> = source.windows(pattern.len()).filter(is_match).collect();
    let [found] = matches[..] else { return None };
    Some((found[open].0, found[close - 1].0 + 1))
}

/// The files that change, with every mutant in them behind the switch.
pub fn mutated_files(mutants: &[Mutant]) -> Verdict<BTreeMap<PathBuf, String>> {
    let read = |file: &Path| {
        fs::read_to_string(workspace().join(file)).map_err(|e| format!("{}: {e}", file.display()))
    };
    let mut insertions: BTreeMap<&Path, Vec<(usize, String)>> = BTreeMap::new();
    for Mutant { rule, edits, .. } in mutants {
        for (file, pattern, stand_in) in edits {
            let lost =
                || format!("{rule}: {} must have this exactly once: {pattern}", file.display());
            let (start, end) = locate(&read(file)?, pattern).ok_or_else(lost)?;
            let head = format!("(if rota_core::is_taken_out({rule:?}) {{ {stand_in} }} else {{ ");
            insertions.entry(file).or_default().extend([(start, head), (end, " })".into())]);
        }
    }
    let core = Path::new("lib/core/src/lib.rs");
    let switch = format!(
        "extern crate self as rota_core;
        pub fn is_taken_out(rule: &str) -> bool {{
            static RULE: std::sync::LazyLock<String> =
                std::sync::LazyLock::new(|| std::env::var({SWITCH:?}).unwrap_or_default());
            *RULE == rule
        }}"
    );
    let mut files = BTreeMap::from([(core.to_owned(), read(core)? + &switch)]);
    for (file, mut insertions) in insertions {
        let mut source = read(file)?;
        insertions.sort_by_key(|&(at, _)| at);
        insertions.into_iter().rev().for_each(|(at, code)| source.insert_str(at, &code));
        files.insert(file.into(), source);
    }
    Ok(files)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_safety_rule_has_a_mutant_that_still_fits_the_code() {
        let mutants = load().unwrap();
        mutated_files(&mutants).unwrap();
        for rule in (1..=70).map(|number| format!("S{number}")) {
            assert!(mutants.iter().any(|mutant| mutant.number() == rule), "{rule} has none");
        }
    }
}
