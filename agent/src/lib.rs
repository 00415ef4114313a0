//! The `rota` command as a library, to build a node that runs your own [`Service`]s.
//!
//! In reading order:
//!
//! - `cli`: the commands and their flags. `commands` has a file for each.
//! - `runtime`: runs a node against the network, the disk and the clock. `program` is what a [`Builder`] adds to one.
//! - `monitor`, `logging`: what it shows of itself.
//! - `authority`, `node_dir`: the two directories that hold keys. `place` is where a steward keeps its files.
//! - `stranger`: asks a cluster what anyone may ask. `kubernetes` calls the API server from a pod.
//! - `files`, `failure`: reading and writing people's files, and saying what went wrong. `open_files` has the limit on those.

#![warn(missing_docs)]

mod authority;
mod cli;
mod commands;
mod failure;
mod files;
mod kubernetes;
mod logging;
mod monitor;
mod node_dir;
mod open_files;
mod place;
mod program;
mod runtime;
mod stranger;

use std::process::ExitCode;

pub use rota_client::Bytes;
use rota_client::PublicKey;
use rota_client::membership::Config;
pub use rota_dbft::{BackupFilter, Rejection, Service, Services, Slice, State};

use self::program::Program;
use self::runtime::ConfigCalls;

/// Release 1's name for [`State`], which new code should use.
// A type alias could be `#[deprecated]`, but the check against release 1's API counts it as a break.
#[rustfmt::skip]
pub use rota_dbft::State as Item;

/// Builds a program that has all of the `rota` command, and whose nodes run your services too.
///
/// `examples/ledger.rs` is a whole program.
#[derive(Debug)]
pub struct Builder {
    program: Program,
}

impl Default for Builder {
    fn default() -> Self {
        let services = rota_node::bundled_services();
        Self { program: Program { services, config_calls: ConfigCalls::default() } }
    }
}

impl Builder {
    /// Rota as it ships.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a service under the name that clients call it by. Every node of a cluster must have the
    /// same services.
    ///
    /// # Panics
    ///
    /// If the name is taken, as `kv`, `fs` and `rota.admin` are, or does not have from 1 to 256 bytes.
    #[must_use]
    pub fn service(mut self, name: &str, service: impl Service) -> Self {
        assert!(
            (1..=rota_dbft::MAX_NAME_BYTES).contains(&name.len()),
            "a service's name is empty or too long"
        );
        assert!(
            self.program.services.add(name, service),
            "there is a service named {name:?} already"
        );
        self
    }

    /// Has each node call `call` on each new Config, with the node's own key. `examples/cache.rs` moves
    /// its entries in this way.
    ///
    /// A Config is passed only once it is on the node's disk. The call has a thread of its own, and may
    /// block; if several epochs pass meanwhile, the next call has the latest. A panic is logged, and the
    /// node and the calls go on.
    ///
    /// After a restart the first call may repeat the stored Config, however old. The Config need not list
    /// a node that is joining or leaving. Each use of this method adds a call.
    #[must_use]
    pub fn on_config(mut self, call: impl FnMut(PublicKey, Config) + Send + 'static) -> Self {
        self.program.config_calls.add(call);
        self
    }

    /// Runs the command that the process's arguments name, and returns its exit code.
    pub fn main(self) -> ExitCode {
        open_files::raise_limit();
        let code = match commands::run(cli::environment::parse(), self.program) {
            Ok(()) => ExitCode::SUCCESS,
            Err(failure) => failure.report().into(),
        };
        logging::flush();
        code
    }
}

/// Compiles the code in the guide to services.
#[cfg(doctest)]
#[doc = include_str!("../../docs/services.md")]
struct Guide;

/// Compiles the code in the guide to the membership service.
#[cfg(doctest)]
#[doc = include_str!("../../docs/membership.md")]
struct MembershipGuide;
