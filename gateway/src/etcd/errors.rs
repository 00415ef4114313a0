//! etcd's status codes and messages, to the letter, since its clients match on them.

use rota_client::{Cause, Error, Reason, kv};
use tonic::{Code, Status};

use crate::warning::Warning;

/// Why a call fails, before it is put into etcd's words.
#[derive(Debug)]
pub enum Fault {
    EmptyKey,
    ValueProvided,
    LeaseProvided,
    TooManyOps,
    DuplicateKey,
    InvalidSort,
    InvalidCompare,
    TooManyRequests,
    RangeTooLarge,
    RangeOvertaken,
    NoUser,
    WrongToken,
    WrongPassword,
    NoAuthentication,
    NoLeader,
    TimedOut,
    Client(Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Client(error)
    }
}

impl From<kv::Error> for Fault {
    fn from(error: kv::Error) -> Self {
        Self::Client(error.into())
    }
}

fn etcd(code: Code, message: &str) -> Status {
    Status::new(code, format!("etcdserver: {message}"))
}

fn invalid(message: &str) -> Status {
    etcd(Code::InvalidArgument, message)
}

impl From<Fault> for Status {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::EmptyKey => invalid("key is not provided"),
            Fault::ValueProvided => invalid("value is provided"),
            Fault::LeaseProvided => invalid("lease is provided"),
            Fault::TooManyOps => invalid("too many operations in txn request"),
            Fault::DuplicateKey => invalid("duplicate key given in txn request"),
            Fault::InvalidSort => invalid("invalid sort option"),
            Fault::InvalidCompare => Self::invalid_argument("a comparison is of an unknown kind"),
            Fault::TooManyRequests => etcd(Code::ResourceExhausted, "too many requests"),
            Fault::RangeTooLarge => Self::resource_exhausted(
                "the range does not fit in the gateway's memory for calls; read it in \
                 parts, with a limit",
            ),
            Fault::RangeOvertaken => Self::unavailable(
                "compactions keep overtaking the read of this range; read it in parts, with a limit",
            ),
            Fault::NoUser => invalid("user name is empty"),
            Fault::WrongToken => etcd(Code::Unauthenticated, "invalid auth token"),
            Fault::WrongPassword => invalid("authentication failed, invalid user ID or password"),
            Fault::NoAuthentication => {
                etcd(Code::FailedPrecondition, "authentication is not enabled")
            }
            Fault::TimedOut => etcd(Code::Unavailable, "request timed out"),
            Fault::NoLeader => etcd(Code::Unavailable, "no leader"),
            Fault::Client(Error::Kv(error)) => of_service(&error),
            Fault::Client(error) => of_client(&error),
        }
    }
}

fn of_service(error: &kv::Error) -> Status {
    match error {
        kv::Error::TooManyOps => Fault::TooManyOps.into(),
        kv::Error::Compacted(_) => {
            etcd(Code::OutOfRange, "mvcc: required revision has been compacted")
        }
        kv::Error::FutureRevision(_) => {
            etcd(Code::OutOfRange, "mvcc: required revision is a future revision")
        }
        kv::Error::NoLease => etcd(Code::NotFound, "requested lease not found"),
        kv::Error::LeaseExists => etcd(Code::FailedPrecondition, "lease already exists"),
        kv::Error::LeaseLength => etcd(Code::OutOfRange, "too large lease TTL"),
        kv::Error::NoKey => invalid("key not found"),
        _ => Status::invalid_argument(error.to_string()),
    }
}

/// The operator has to hear of it, and etcd's Go client does not even pass on why a watcher was cancelled.
pub fn warn_of_undecryptable(cause: &impl std::fmt::Display) {
    static UNDECRYPTABLE: Warning = Warning::new();
    UNDECRYPTABLE.give(format_args!("a call or a watch has failed: {cause}"));
}

fn of_client(error: &Error) -> Status {
    // These are logged, since etcd's words for them hide the cause and the remedy.
    static REFUSED: Warning = Warning::new();
    if matches!(error, Error::Refused(_) | Error::OverQuota | Error::DiskFull) {
        REFUSED.give(format_args!("a call has failed: {error}"));
    }
    match error {
        // The keyspace's name was checked at the start.
        Error::InvalidInput(_) => invalid("request is too large"),
        Error::Refused(cause) if error.reason() == Some(Reason::Profile(Cause::LacksScope)) => {
            etcd(Code::PermissionDenied, &format!("permission denied: {cause}"))
        }
        Error::Refused(_) => etcd(Code::PermissionDenied, "permission denied"),
        Error::OverQuota | Error::DiskFull => {
            etcd(Code::ResourceExhausted, "mvcc: database space exceeded")
        }
        Error::NeedsPlaintext(_) => Status::invalid_argument(error.to_string()),
        // No client of etcd's tries a call again after this code, and a write may have taken effect.
        Error::Undecryptable { .. } => {
            warn_of_undecryptable(error);
            Status::data_loss(error.to_string())
        }
        Error::Rejected(cause) => Status::resource_exhausted(cause),
        Error::Unavailable { may_have_happened: false, reached_cluster: false, .. } => {
            Fault::NoLeader.into()
        }
        Error::Unavailable { .. } => Fault::TimedOut.into(),
        _ => Status::unavailable(error.to_string()),
    }
}
