//! The log of a command that runs until it is stopped, such as a node or a gateway.
//!
//! Lines reach standard error through a `queue` and a thread of their own. Otherwise a pipe that
//! nobody reads would block the protocols' thread, and the node would fall silent.

mod queue;

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::OnceLock;
use std::time::Duration;

use tracing::level_filters::LevelFilter;

use self::queue::Queue;

/// How long a process that is about to end waits for its last lines to be taken.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

static QUEUE: Queue = Queue::new();
/// Whether a fatal error goes through the JSON logger. Unset until [`start`] has put the queue to
/// use, and for ever in a command that has no log.
static IS_JSON: OnceLock<bool> = OnceLock::new();

/// Installs the logger for the whole process, and starts the thread that writes its lines.
pub fn start(level: LevelFilter, is_json: bool) {
    let logger =
        tracing_subscriber::fmt().with_max_level(level).with_target(false).with_writer(|| &QUEUE);
    // A program that embeds the node may have a logger of its own.
    let is_ours = if is_json {
        logger.json().flatten_event(true).try_init().is_ok()
    } else {
        logger.try_init().is_ok()
    };
    if is_ours {
        IS_JSON.get_or_init(|| is_json && level >= tracing::Level::ERROR);
        std::thread::spawn(write_for_ever);
        keep_panics_from_blocking();
    }
    if log::set_logger(&EngineLog).is_ok() {
        log::set_max_level(log::LevelFilter::Warn);
    }
}

/// The body of the thread that empties the queue into standard error.
fn write_for_ever() {
    loop {
        let lost = QUEUE.write_next(&mut io::stderr());
        if lost > 0 {
            tracing::warn!("{lost} lines of this log were lost, since nothing took them");
        }
    }
}

/// Lets the standard panic hook run only if the queue can be emptied. That hook writes straight to
/// standard error, so if the stream had stalled, a node that has panicked would never exit.
fn keep_panics_from_blocking() {
    let standard = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report_error("a thread has panicked");
        if QUEUE.flush(FLUSH_TIMEOUT) {
            standard(panic);
        }
    }));
}

/// Says why the command fails. The line appears whatever the level of the log, and also in a
/// command that has no log.
pub fn report_error(error: impl Display) {
    let line = format!("error: {error}\n");
    match IS_JSON.get() {
        Some(true) => tracing::error!("{error}"),
        Some(false) => QUEUE.push(line.as_bytes()),
        None => _ = io::stderr().write_all(line.as_bytes()),
    }
}

/// Gives the queued lines up to [`FLUSH_TIMEOUT`] to be written. Call this before the process exits
/// or is replaced, which would lose them.
pub fn flush() {
    QUEUE.flush(FLUSH_TIMEOUT);
}

/// How many lines have been dropped, or have failed to be written, since the process began.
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
