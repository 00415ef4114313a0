//! Why a call fails. [`Error`] says what kind of failure it was, and [`Error::reason`] says which
//! rule the call broke.

mod file;
pub(crate) mod fixed;
mod flaw;
mod reason;

use rota_core::Refusal;
use rota_node::Failure;

pub use self::file::FileError;
pub use self::flaw::Flaw;
pub use self::reason::{Cause, Reason, Role};

/// Why a call failed. Something that does not exist is `None`, not an error, except in a volume.
///
/// The text in a variant is for people. Programs match on the variant, and on [`Error::reason`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The input is malformed or past a limit. Nothing was changed, except by a restore that was
    /// under way, or perhaps by a write to a full row.
    #[error("{0}")]
    InvalidInput(String),

    /// The cluster does not accept a credential or a certificate: it is unknown, expired or
    /// revoked, or lacks the role or the scope.
    #[error("{0}")]
    Refused(String),

    /// A node, this program or the cluster's version is too old for the call. Nothing was changed.
    #[error("{0}")]
    Unsupported(String),

    /// The profile has used up its storage quota. Replicas count alone, so a write that ends with
    /// this may still take effect, as one that timed out may.
    #[error(
        "the write would take this profile past its storage quota, and was not acknowledged; delete \
         objects, or delete keys and compact their keyspace, or ask the authority for a larger --quota"
    )]
    OverQuota,
    /// Another of the object's writers has signed the highest version that this epoch allows, which
    /// only a faulty one does. Nothing was changed.
    #[error(
        "the writer {0} has locked the object until the next epoch, and nothing was changed; try \
         again then, and have the authority revoke that key if it goes on"
    )]
    Frozen(crate::PublicKey),
    /// The cluster's settings leave this way of storing off.
    #[error("{0}")]
    Off(String),
    /// Too few of a register's servers answered in time, or agreed.
    #[error(
        "too few of the register's servers answered within mobile_delay, or agreed; {}",
        outcome(*may_have_happened)
    )]
    #[non_exhaustive]
    Unconfirmed {
        /// Whether the call was a write, which may then have taken effect.
        may_have_happened: bool,
    },
    /// The text that was to be verified is not a receipt of this cluster.
    #[error("the receipt is not genuine: it {0}")]
    NotGenuine(String),
    /// No admin has created the table.
    #[error("there is no such table; an admin creates one with `rota table create`")]
    NoTable,
    /// A service would not run the call, and changed nothing.
    #[error("{0}")]
    Rejected(String),

    /// The key-value service would not run the call, and changed nothing.
    #[error(transparent)]
    Kv(#[from] rota_kv::Error),

    /// The keyspace or item is being restored from a backup, or imported. Nothing was changed.
    #[error(
        "the keyspace or item is being restored from a backup, and nothing was changed; \
         if that `rota restore` was interrupted, run it again, and likewise a `rota kv import`"
    )]
    Restoring,
    /// Too few nodes answered in time.
    #[error("{}", unavailable(*may_have_happened, *reached_cluster))]
    #[non_exhaustive]
    Unavailable {
        /// Whether a write was sent. If so its outcome is unknown: it may take effect, now or later,
        /// but only once.
        may_have_happened: bool,
        /// Whether the client held a lease, which shows that the committee was answering.
        reached_cluster: bool,
    },

    /// The caller's own reader or writer, or a local socket, failed.
    #[error(transparent)]
    Io(#[from] std::io::Error),

    /// [`Client::close`](crate::Client::close) has been called, or the runtime has shut down.
    #[error("the client has been closed")]
    Closed,

    /// Only the reserve of the nodes' disks is left. Each replica judges its own disk, so a write that
    /// ends with this may still take effect, as one that timed out may.
    #[error(
        "the nodes' disks are full, and the write was not acknowledged, though it may yet take effect; \
         reads and deletes go on. Delete objects, or delete keys and compact their keyspace, or grow the disks"
    )]
    DiskFull,

    /// A volume would not do what was asked, as a local file system would not.
    #[error(transparent)]
    File(FileError),

    /// A stored value that the call would have returned or compared does not decrypt.
    #[error("the value of \"{}\" {flaw}{}", key.escape_ascii(), written(*written_at))]
    #[non_exhaustive]
    Undecryptable {
        /// The key that has the value.
        key: bytes::Bytes,
        /// What is wrong with the value.
        flaw: Flaw,
        /// If the call has changed the keyspace all the same, the revision that it made. A write meets its previous
        /// values only in its reply.
        written_at: Option<u64>,
    },
    /// The replicas would have to read encrypted values to run the call. Nothing was changed.
    #[error(
        "the values are encrypted, so the replicas cannot {0}; read the key, and write it on the \
         condition that its mod_revision is still the same"
    )]
    NeedsPlaintext(&'static str),
}

fn written(revision: Option<u64>) -> String {
    revision.map_or_else(String::new, |revision| {
        format!(". The call's writes have taken effect all the same, in revision {revision}")
    })
}

fn unavailable(may_have_happened: bool, reached_cluster: bool) -> String {
    let cause = if reached_cluster {
        "timed out waiting for a quorum of replicas"
    } else {
        "timed out without a lease from the cluster: too few of its nodes are up, or none is at a \
         known address"
    };
    format!("{cause}; {}", outcome(may_have_happened))
}

fn outcome(may_have_happened: bool) -> &'static str {
    if may_have_happened {
        "outcome unknown: the write may have happened"
    } else {
        "nothing was changed"
    }
}

impl Error {
    /// The rule that the call broke, if this error is a refusal; `None` for a timeout, for malformed
    /// input, and where the variant says it all, as [`Error::Kv`] and [`Error::File`] do.
    ///
    /// ```no_run
    /// # async fn example(client: rota_client::Client) {
    /// use rota_client::{Cause, Reason};
    ///
    /// if let Err(error) = client.objects().put("name", "value").await
    ///     && error.reason() == Some(Reason::Profile(Cause::Expired))
    /// {
    ///     // Load a renewed profile.
    /// }
    /// # }
    /// ```
    pub fn reason(&self) -> Option<Reason> {
        // Release 1's variants hold a `String` and have no room for more, so the reason is found again
        // from the text. Only texts that this crate words are looked at: a service chooses the text of
        // `Rejected`, and could otherwise pose as the cluster.
        let text = match self {
            Self::OverQuota => return Some(Reason::OverQuota),
            Self::DiskFull => return Some(Reason::DiskFull),
            Self::InvalidInput(text) | Self::Refused(text) | Self::Unsupported(text) => text,
            _ => return None,
        };
        fixed::reason(text).or_else(|| {
            reason::candidates(text).find_map(|(failure, reason)| {
                (Self::from_failure(failure).to_string() == *text).then_some(reason)
            })
        })
    }

    pub(crate) fn invalid(cause: impl ToString) -> Self {
        Self::InvalidInput(cause.to_string())
    }

    /// Words a failure of the client's state machine, with its remedy. [`Error::reason`] inverts this,
    /// so two refusals must not share a text.
    pub(crate) fn from_failure(failure: Failure) -> Self {
        match failure {
            Failure::TimedOut { may_have_happened, had_lease } => {
                Self::Unavailable { may_have_happened, reached_cluster: had_lease }
            }
            Failure::Refused(Refusal::OverQuota) => Self::OverQuota,
            Failure::Refused(Refusal::DiskFull) => Self::DiskFull,
            Failure::NoTable => Self::NoTable,
            Failure::Off => Self::Off("the cluster's settings leave that off".into()),
            Failure::Unconfirmed { is_write } => Self::Unconfirmed { may_have_happened: is_write },
            Failure::BadCertificate(
                reason @ (Refusal::TooFewMembers(_) | Refusal::InUse | Refusal::StaysOn | Refusal::VersionFalls | Refusal::NeedsRaise | Refusal::NeedsNewerRota
                    | Refusal::LacksDomain | Refusal::TooFewDomains | Refusal::DomainsStayOn | Refusal::NotSuspended),
            ) => Self::invalid(format!("the cluster refused the certificate: {reason}")),
            Failure::Refused(Refusal::NotAWriter) => Self::Refused(
                "this profile's key is not one of the table's writers; an admin \
                 adds it with `rota table writers --add`"
                    .into(),
            ),
            Failure::Refused(Refusal::Clock) => Self::Refused(
                "the write was not acknowledged, since this machine's clock is too \
                 far from the nodes'; set it, and write again"
                    .into(),
            ),
            Failure::Refused(Refusal::RowFull) => Self::invalid(
                "the write was not acknowledged, since the row would have more than \
                 1,024 columns or 1 MiB, or 2,048 columns with those lately \
                 deleted; use another row, or delete this one",
            ),
            Failure::Refused(Refusal::NeedsNewerRota) => Self::Unsupported(
                "the cluster has turned on a feature that this release of Rota does not know; use a \
                 newer one"
                    .into(),
            ),
            Failure::Refused(Refusal::NeedsRaise) => Self::Unsupported(
                "this profile has scopes, which take cluster version 2; once every node is upgraded, \
                 raise it with `rota authority set version=2` and `rota cluster submit`"
                    .into(),
            ),
            Failure::Refused(reason @ Refusal::Fenced) => {
                Self::Refused(format!("{reason}; ask it for a profile of the new one"))
            }
            Failure::Refused(reason @ Refusal::Revoked) => Self::Refused(format!(
                "the cluster refused this profile: {reason}; ask its authority for another, \
                 with a new key"
            )),
            Failure::Refused(reason) => Self::Refused(format!(
                "the cluster refused this profile: {reason}; ask its authority for another"
            )),
            Failure::BadCertificate(reason) => Self::Refused(format!(
                "the cluster refused the certificate: {reason}; ask its authority for another"
            )),
            Failure::Rejected(message) => Self::Rejected(message),
            Failure::Restoring => Self::Restoring,
            Failure::OutcomeUnknown => {
                Self::Unavailable { may_have_happened: true, reached_cluster: true }
            }
            Failure::Frozen(writer) => Self::Frozen(crate::PublicKey(writer)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_refusal_gives_its_own_reason_back() {
        for (failure, reason) in reason::candidates("7") {
            let expected = match reason {
                // An earlier candidate has this refusal, in plainer words.
                Reason::Profile(Cause::NeedsNewerRelease) => Reason::ClientTooOld,
                reason => reason,
            };
            assert_eq!(Error::from_failure(failure).reason(), Some(expected));
        }
        let too_few = Error::from_failure(Failure::BadCertificate(Refusal::TooFewMembers(13)));
        assert_eq!(too_few.reason(), Some(Reason::Certificate(Cause::TooFewMembers(13))));
    }
}
