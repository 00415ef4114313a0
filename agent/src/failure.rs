//! Why a command failed, and the exit code that says so.

use std::fmt::Display;
use std::io;
use std::path::Path;

use rota_client::{Cause, Error, Reason, kv};
use rota_core::StoreError;

use crate::{logging, open_files};

pub type Result<T = ()> = std::result::Result<T, Failure>;

/// Each message is a sentence that names the cause and the remedy.
#[derive(Debug)]
pub enum Failure {
    NotFound(String),
    BadInput(String),
    Unavailable(String),
    Refused(String),
    /// A node's store, which the node can replace.
    Damaged(String),
    /// Whoever was reading our output has had enough.
    PipeClosed,
}

impl Failure {
    pub fn bad_input(message: impl Display) -> Self {
        Self::BadInput(message.to_string())
    }

    /// For `map_err`: "cannot ACTION PATH: CAUSE".
    pub fn cannot(action: &str, path: &Path) -> impl Fn(io::Error) -> Self + use<> {
        let what = format!("cannot {action} {}", path.display());
        move |error| Self::BadInput(format!("{what}: {error}"))
    }

    /// For `map_err`. `flag` is what chooses the address.
    pub fn cannot_listen(address: impl Display, flag: &str) -> impl FnOnce(io::Error) -> Self {
        move |error| match error.kind() {
            io::ErrorKind::AddrInUse => Self::BadInput(format!(
                "the port of {address} is already in use; stop what is using it, or \
                 choose another with {flag}"
            )),
            _ => Self::BadInput(format!(
                "cannot listen on {address}: {error}; choose another with {flag}"
            )),
        }
    }

    pub fn writing_output(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::PipeClosed,
            _ => Self::BadInput(format!("cannot write the output: {error}")),
        }
    }

    /// Says what went wrong, and returns the exit code.
    pub fn report(self) -> u8 {
        let code = match self {
            Self::PipeClosed => return 0,
            Self::NotFound(_) => 1,
            Self::BadInput(_) => 2,
            Self::Unavailable(_) | Self::Damaged(_) => 3,
            Self::Refused(_) => 4,
        };
        logging::report_error(&self);
        code
    }

    /// For a thread that cannot hand the failure to the main one.
    pub fn exit(self) -> ! {
        let code = self.report();
        logging::flush();
        std::process::exit(code.into())
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::NotFound(message)
            | Self::BadInput(message)
            | Self::Unavailable(message)
            | Self::Refused(message)
            | Self::Damaged(message) => f.write_str(message),
            Self::PipeClosed => f.write_str("the output has been closed"),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Kv(kv::Error::NoLease) | Error::NoTable | Error::NotGenuine(_) => {
                Self::NotFound(error.to_string())
            }
            Error::InvalidInput(_)
            | Error::Off(_)
            | Error::Rejected(_)
            | Error::Kv(_)
            | Error::Undecryptable { .. }
            | Error::NeedsPlaintext(_)
            | Error::Io(_) => Self::bad_input(error),
            Error::Unsupported(_) if error.reason() == Some(Reason::Profile(Cause::NeedsRaise)) => {
                Self::bad_input(error)
            }
            Error::Refused(message) => Self::Refused(message),
            Error::OverQuota | Error::DiskFull => Self::Refused(error.to_string()),
            Error::Frozen(_)
            | Error::Unsupported(_)
            | Error::Restoring
            | Error::Unconfirmed { .. } => Self::Unavailable(error.to_string()),
            Error::Unavailable { reached_cluster: false, .. } => Self::Unavailable(format!(
                "{error}. Check that the nodes are running, or give a live one's address with --seed"
            )),
            _ => Self::Unavailable(format!("{error}. See `rota status`, or raise --timeout")),
        }
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Io(ref cause) => Self::Unavailable(match open_files::remedy(cause) {
                Some(remedy) => format!("{cause}: {remedy}, and start the node again"),
                None => {
                    format!("{error}; mend the disk or free some space, and start the node again")
                }
            }),
            StoreError::Newer(_) => Self::BadInput(format!(
                "{error}. Nothing is damaged; run the release that wrote it, or a later one"
            )),
            StoreError::Damaged(_) => Self::Damaged(error.to_string()),
        }
    }
}
