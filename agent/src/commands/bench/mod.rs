//! `rota bench`: callers that each make one request after another.
//!
//! `mix` draws the requests, `target` sends them, with `rows` to a table, and `noise` makes up the records.

mod mix;
mod noise;
mod rows;
mod target;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use clap::ValueEnum;
use hdrhistogram::Histogram;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rota_net::OsEntropy;
use serde_json::json;
use tokio::task::JoinSet;

use self::mix::{Mix, Request};
use self::target::{Caller, Target};
use super::note;
use crate::cli::{Bench, Workload};
use crate::failure::{Failure, Result};

/// So that a caller whose target is down does not spin.
const ERROR_PAUSE: Duration = Duration::from_millis(10);

struct Run {
    target: Target,
    mix: Mix,
    pause: Option<Duration>,
    /// What ends between these two makes the rate. What ends later, as a stalled request does, still
    /// counts for the latencies.
    start: Instant,
    end: Instant,
}

struct Tally {
    operations: u64,
    microseconds: Histogram<u32>,
    errors: u64,
    failure: Option<Failure>,
}

fn random() -> SmallRng {
    SmallRng::from_seed(OsEntropy::array())
}

pub async fn run(args: Bench) -> Result {
    let is_of_blobs = matches!(args.workload, Workload::BlobPut | Workload::BlobGet);
    let keys = args.keys.unwrap_or(if is_of_blobs { 16 } else { 100_000 });
    let warm_up = args.duration / 10;
    if args.pause.is_some_and(|pause| pause >= warm_up + args.duration) {
        return Err(Failure::bad_input(
            "the run would end before the first --pause does; lower that, or raise --duration",
        ));
    }
    if args.workload == Workload::KvCas && keys < args.concurrency.into() {
        note(format!(
            "warning: the callers share keys, so this measures their conflicts and retries; for a \
             key each, give --keys {}",
            args.concurrency
        ));
    }
    let mut target = Target::open(&args).await?;
    if args.workload != Workload::BlobPut {
        load(&target, keys, args.value_size).await?;
    }
    if matches!(args.workload, Workload::YcsbD | Workload::YcsbE) {
        target.make_way_from(keys).await?;
    }
    if let Some(milliseconds) = args.begin_at {
        wait_until(SystemTime::UNIX_EPOCH + Duration::from_millis(milliseconds)).await?;
    }
    let start = Instant::now() + warm_up;
    let run = Arc::new(Run {
        target,
        mix: Mix::new(args.workload, keys),
        pause: args.pause,
        start,
        end: start + args.duration,
    });
    let callers: JoinSet<_> =
        (0..args.concurrency).map(|caller| call(run.clone(), caller)).collect();
    let tally = callers.join_all().await.into_iter().fold(Tally::new(), Tally::add);
    report(&args, keys, tally)
}

/// A process that began late would measure seconds that it has to itself.
async fn wait_until(date: SystemTime) -> Result {
    let left = date.duration_since(SystemTime::now());
    tokio::time::sleep(left.map_err(|_| Failure::bad_input("--begin-at has passed"))?).await;
    Ok(())
}

/// A run with the same sizes finds its keys there already.
async fn load(target: &Target, keys: u64, value_size: usize) -> Result {
    let mark = format!("{keys} values of {value_size} bytes");
    if target.mark().await?.is_some_and(|found| found == mark) {
        return Ok(());
    }
    note(format!("loading {mark}"));
    // A load that is interrupted leaves no mark that is untrue.
    target.set_mark(String::new()).await?;
    let (next, step) = (Arc::new(AtomicU64::new(0)), target.loaded_at_once());
    let loader = |_| {
        let (target, next) = (target.clone(), next.clone());
        async move {
            let mut random = random();
            let firsts = std::iter::repeat_with(|| next.fetch_add(step, Ordering::Relaxed));
            for first in firsts.take_while(|&first| first < keys) {
                target.load(first..keys.min(first + step), &mut random).await?;
            }
            Result::Ok(())
        }
    };
    let mut loaders: JoinSet<_> = (0..target.loaders()).map(loader).collect();
    while let Some(loaded) = loaders.join_next().await {
        loaded.map_err(|error| Failure::Unavailable(error.to_string()))??;
    }
    target.set_mark(mark).await
}

async fn call(run: Arc<Run>, number: u32) -> Tally {
    let (mut tally, mut caller) = (Tally::new(), Caller::new(number, random()));
    while Instant::now() < run.end {
        if let Some(pause) = run.pause {
            tokio::time::sleep(pause.min(run.end - Instant::now())).await;
            if Instant::now() >= run.end {
                break;
            }
        }
        let began = Instant::now();
        let request = run.mix.draw(number, &mut caller.random);
        let result = run.target.send(&mut caller, request).await;
        if let (Request::Insert(key), Ok(())) = (request, &result) {
            run.mix.acknowledge(key);
        }
        let ended = Instant::now();
        match result {
            Ok(()) if ended >= run.start => {
                tally.operations += u64::from(ended < run.end);
                tally.microseconds.saturating_record((ended - began).as_micros() as u64);
            }
            Ok(()) => {}
            Err(failure) => {
                (tally.errors, tally.failure) = (tally.errors + 1, Some(failure));
                tokio::time::sleep(ERROR_PAUSE).await;
            }
        }
    }
    tally
}

impl Tally {
    fn new() -> Self {
        let microseconds =
            Histogram::new_with_max(u32::MAX.into(), 2).expect("the bounds are sound");
        Self { operations: 0, microseconds, errors: 0, failure: None }
    }

    fn add(mut self, other: Self) -> Self {
        self.microseconds += other.microseconds;
        self.operations += other.operations;
        Self { errors: self.errors + other.errors, failure: self.failure.or(other.failure), ..self }
    }
}

fn report(args: &Bench, keys: u64, tally: Tally) -> Result {
    let Tally { operations, microseconds, errors, failure } = tally;
    match failure {
        Some(failure) if operations == 0 => return Err(failure),
        Some(failure) => note(format!("one of the errors: {failure}")),
        None if operations == 0 => {
            return Err(Failure::Unavailable("no request ended in time; raise --duration".into()));
        }
        None => {}
    }
    let rate = operations as f64 / args.duration.as_secs_f64();
    let [p50, p99, max] =
        [0.5, 0.99, 1.0].map(|rank| microseconds.value_at_quantile(rank) as f64 / 1e3);
    let workload = args.workload.to_possible_value().map(|value| value.get_name().to_owned());
    let text = format!(
        "{rate:.1} requests a second, p50 {p50:.2} ms, p99 {p99:.2} ms, longest {max:.2} ms, {errors} errors"
    );
    let json = json!({
        "workload": workload,
        "concurrency": args.concurrency,
        "value_size": args.value_size,
        "keys": keys,
        "pause_ms": args.pause.map_or(0, |pause| pause.as_millis() as u64),
        "operations": operations,
        "ops_per_second": rate,
        "p50_ms": p50,
        "p99_ms": p99,
        "max_ms": max,
        "errors": errors,
    });
    args.connection.print(text, json)
}
