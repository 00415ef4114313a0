//! `rota-sim --seeds 0..100 [--scenario NAME]`

use std::collections::BTreeMap;
use std::ops::Range;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};
use rota_sim::Scenario;
use tracing::level_filters::LevelFilter;

/// A run spends a quarter of its time in the system's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Progress is shown after each so many seeds.
const BATCH: usize = 200;

/// Runs whole Rota clusters from seeds, and checks what their clients saw
#[derive(Parser)]
struct Args {
    /// One seed, or FIRST..END, which stops before END
    #[arg(long, default_value = "0..100", value_parser = parse_seeds)]
    seeds: Range<u64>,
    /// The story to run [default: all but crowd]
    #[arg(long)]
    scenario: Option<Scenario>,
    /// Stop a story at its first seed that fails
    #[arg(long)]
    fail_fast: bool,
    /// Show what the nodes log, which is best done for one seed
    #[arg(long, default_value = "off", value_name = "LEVEL")]
    log: LevelFilter,
}

fn parse_seeds(text: &str) -> Result<Range<u64>, &'static str> {
    let number = |text: &str| text.trim().parse::<u64>().ok();
    let seeds = match text.split_once("..") {
        Some((first, end)) => number(first).zip(number(end)),
        None => number(text).and_then(|seed| Some((seed, seed.checked_add(1)?))),
    };
    let seeds = seeds.map(|(first, end)| first..end).filter(|seeds| !seeds.is_empty());
    seeds.ok_or("write one seed, or a range that is not empty, such as 0..100")
}

fn main() -> ExitCode {
    let args = Args::parse();
    let logger =
        tracing_subscriber::fmt().with_max_level(args.log).without_time().with_target(false);
    logger.with_writer(std::io::stderr).init();
    let is_wanted = |&it: &Scenario| args.scenario.map_or(it != Scenario::Crowd, |one| one == it);
    let scenarios = Scenario::value_variants().iter().copied().filter(is_wanted);
    let failures: usize = scenarios.map(|scenario| run(scenario, &args)).sum();
    if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Returns how many seeds failed.
fn run(scenario: Scenario, args: &Args) -> usize {
    let name =
        scenario.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default();
    let (mut held, mut failed, mut totals) = (0_usize, 0, BTreeMap::new());
    scenario.run_each(args.seeds.clone(), |seed, verdict| {
        match verdict {
            Ok(report) => {
                held += 1;
                for (what, count) in report.counts {
                    *totals.entry(what).or_insert(0) += count;
                }
            }
            Err(violation) => {
                failed += 1;
                println!("seed {seed} failed: {violation}");
                println!(
                    "  cargo run --release -p rota-sim -- --scenario {name} --seeds {seed} --log debug"
                );
            }
        }
        if (held + failed).is_multiple_of(BATCH) {
            eprintln!("{name}: {} seeds have run", held + failed);
        }
        failed == 0 || !args.fail_fast
    });
    println!("{name}: {held} seeds held, {failed} did not");
    for (what, count) in totals {
        println!("{count:>12} {what}");
    }
    failed
}
