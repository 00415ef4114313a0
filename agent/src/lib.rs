//! The `rota` command, as a library.
//!
//! In reading order:
//!
//! - `cli`: the commands and their flags. `commands` has a file for each.
//! - `runtime`: runs a node against the network, the disk and the clock.
//! - `authority`, `node_dir`: the two directories that hold keys.
//! - `stranger`: asks a cluster what anyone may ask.
//! - `files`, `failure`: reading and writing people's files, and saying what went wrong.

#![warn(missing_docs)]

mod authority;
mod cli;
mod commands;
mod failure;
mod files;
mod node_dir;
mod runtime;
mod stranger;

use std::process::ExitCode;

use clap::Parser;

/// Builds a program that has all of the `rota` command.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Builder {}

impl Builder {
    /// Rota as it ships.
    pub fn new() -> Self {
        Self::default()
    }

    /// Runs the command that the process's arguments name, and returns its exit code.
    pub fn main(self) -> ExitCode {
        match commands::run(cli::Command::parse()) {
            Ok(()) => ExitCode::SUCCESS,
            Err(failure) => failure.report(),
        }
    }
}
