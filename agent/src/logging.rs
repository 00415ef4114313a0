//! The log of a command that runs until it is stopped. It goes to standard error.

use std::io;
use std::sync::OnceLock;

use crate::cli::{LogFormat, Logging, environment};

static IS_JSON: OnceLock<bool> = OnceLock::new();

pub fn start(Logging { log, log_format }: &Logging) {
    let logger =
        tracing_subscriber::fmt().with_max_level(*log).with_target(false).with_writer(io::stderr);
    // A program that embeds the node may have a logger of its own.
    let is_ours = match log_format {
        LogFormat::Text => logger.try_init().is_ok(),
        LogFormat::Json => logger.json().flatten_event(true).try_init().is_ok(),
    };
    IS_JSON
        .get_or_init(|| is_ours && *log_format == LogFormat::Json && *log >= tracing::Level::ERROR);
    for name in environment::unknown_variables() {
        tracing::warn!("the variable {name:?} stands for no flag, and is ignored");
    }
}

/// Whether a plain line would spoil the log.
pub fn is_json() -> bool {
    IS_JSON.get().is_some_and(|&is_json| is_json)
}
