//! The log of a command that runs until it is stopped. It goes to standard error through a `queue`,
//! so no state of its destination can hold the command up.

mod queue;

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::OnceLock;
use std::time::Duration;

use self::queue::Queue;
use crate::cli::{LogFormat, Logging, environment};

/// How long a process that is about to end waits for its last lines to be taken.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

static QUEUE: Queue = Queue::new();
/// Set once the queue is in use. It holds whether errors are to be logged as JSON.
static IS_JSON: OnceLock<bool> = OnceLock::new();

pub fn start(Logging { log, log_format }: &Logging) {
    let logger =
        tracing_subscriber::fmt().with_max_level(*log).with_target(false).with_writer(|| &QUEUE);
    // A program that embeds the node may have a logger of its own.
    let is_ours = match log_format {
        LogFormat::Text => logger.try_init().is_ok(),
        LogFormat::Json => logger.json().flatten_event(true).try_init().is_ok(),
    };
    if is_ours {
        IS_JSON.get_or_init(|| *log_format == LogFormat::Json && *log >= tracing::Level::ERROR);
        std::thread::spawn(write_for_ever);
        keep_panics_from_blocking();
    }
    if log::set_logger(&EngineLog).is_ok() {
        log::set_max_level(log::LevelFilter::Warn);
    }
    for name in environment::unknown_variables() {
        tracing::warn!("the variable {name:?} stands for no flag, and is ignored");
    }
}

fn write_for_ever() {
    loop {
        let lost = QUEUE.write_next(&mut io::stderr());
        if lost > 0 {
            tracing::warn!("{lost} lines of this log were lost, since nothing took them");
        }
    }
}

/// The standard hook writes straight to standard error. If that has stalled, a node that has panicked
/// would never exit.
fn keep_panics_from_blocking() {
    let standard = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report_error("a thread has panicked");
        if QUEUE.flush(FLUSH_TIMEOUT) {
            standard(panic);
        }
    }));
}

/// Says why the command fails, at any level of the log, and also if it has none.
pub fn report_error(error: impl Display) {
    let line = format!("error: {error}\n");
    match IS_JSON.get() {
        Some(true) => tracing::error!("{error}"),
        Some(false) => QUEUE.push(line.as_bytes()),
        None => _ = io::stderr().write_all(line.as_bytes()),
    }
}

/// To be called before the process exits or is replaced.
pub fn flush() {
    QUEUE.flush(FLUSH_TIMEOUT);
}

pub fn lost_lines() -> u64 {
    QUEUE.lost_lines()
}

/// Passes on the storage engines' warnings, which are their only account of what fails in the background.
/// Other libraries stay unheard, since strangers could make them fill the log.
struct EngineLog;

impl log::Log for EngineLog {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        ["fjall", "lsm_tree", "sled"].iter().any(|engine| metadata.target().starts_with(engine))
    }

    fn log(&self, record: &log::Record) {
        if self.enabled(record.metadata()) {
            tracing::warn!("the storage engine says: {}", record.args());
        }
    }

    fn flush(&self) {}
}
