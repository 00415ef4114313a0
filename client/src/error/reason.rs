//! Typed reasons for refusals, and how the protocols' refusals map to them. The protocols' own types
//! are internal, and may change in any release.

use rota_core::Refusal;
use rota_node::Failure;

/// The rule that a refused call broke. [`Error::reason`](crate::Error::reason) gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// The cluster does not accept this client's credential, or not for this call.
    Profile(Cause),
    /// The cluster does not accept the certificate that was submitted.
    Certificate(Cause),
    /// This client's key is not one of the writers of the object or the table.
    NotAWriter,
    /// This machine's clock is too far from the nodes' to stamp a column.
    ClockSkew,
    /// The row would have too many columns or bytes.
    RowFull,
    /// The profile has used up its storage quota.
    OverQuota,
    /// Only the reserve of the nodes' disks is left.
    DiskFull,
    /// The value is larger than [`MAX_OBJECT_BYTES`](crate::MAX_OBJECT_BYTES).
    ObjectTooLarge,
    /// A chunk of the blob is missing, since its upload never finished.
    IncompleteBlob,
    /// The id names a chunk that is not the root of a well-formed blob.
    MalformedBlob,
    /// There is a table of that name already, with another policy.
    TableExists,
    /// The cluster would have too many tables, or the table too many writers.
    TableLimit,
    /// The cluster uses a feature that this release of the client does not know.
    ClientTooOld,
    /// The cluster's version was not raised, since a node is too old for it or did not answer.
    NodesNotReady,
}

/// What is wrong with a credential or a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// The call needs this role, and the credential has a lesser one.
    LacksRole(Role),
    /// Its settings need this many members, and the cluster has fewer.
    TooFewMembers(u16),
    /// It was signed for another cluster.
    OtherCluster,
    /// The cluster's authority did not sign it.
    UnknownSigner,
    /// It was signed for an epoch that has not come yet.
    NotYetValid,
    /// Its last epoch has passed.
    Expired,
    /// Its key has been revoked.
    Revoked,
    /// It admits a node that has been removed since.
    Spent,
    /// A newer certificate of its kind has been accepted.
    Superseded,
    /// It would take the cluster past one of its limits.
    PastLimit,
    /// It was signed by an authority that has been replaced.
    FormerAuthority,
    /// It names a node that is not a member.
    NoSuchMember,
    /// The authority has ended this cluster, to recover its data in a new one.
    Fenced,
    /// It changes the settings of a way of storing while that is on.
    SettingInUse,
    /// It turns off a way of storing that cannot be turned off.
    SettingStaysOn,
    /// It would lower the cluster's version.
    VersionFalls,
    /// It needs a later cluster version.
    NeedsRaise,
    /// It needs a newer release of Rota on the nodes.
    NeedsNewerRelease,
    /// The call is outside the credential's scopes. The error's text names the one that it takes.
    LacksScope,
    /// Domains are on, or would be, and a member or a joiner has none.
    LacksDomain,
    /// Groups or the committee could not be filled without a domain passing its cap.
    TooFewDomains,
    /// It would turn domains off.
    DomainsStayOn,
    /// Too few of the authority's signers have signed it.
    TooFewSignatures,
    /// It pardons a member that is not suspended, or it is older than the suspension.
    NotSuspended,
}

/// What a profile may do. Each role may do all that those before it may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Role {
    /// Reads all data.
    Reader,
    /// Writes too.
    Writer,
    /// Uses [`Admin`](crate::Admin) too.
    Admin,
}

/// Defines `CAUSES` from its rows. The same rows make an exhaustive `match`, so that a new [`Refusal`]
/// does not compile until it has been given a place here.
macro_rules! causes {
    ($([$($refusal:tt)*] => $cause:expr,)* ; $elsewhere:pat) => {
        const CAUSES: &[(Refusal, Cause)] = &[$(($($refusal)*, $cause)),*];
        const _: fn(Refusal) = |refusal| match refusal {
            $($($refusal)* => {})*
            $elsewhere => {}
        };
    };
}

causes! {
    [Refusal::LacksRole(rota_core::Role::Reader)] => Cause::LacksRole(Role::Reader),
    [Refusal::LacksRole(rota_core::Role::Writer)] => Cause::LacksRole(Role::Writer),
    [Refusal::LacksRole(rota_core::Role::Admin)] => Cause::LacksRole(Role::Admin),
    [Refusal::Foreign] => Cause::OtherCluster,
    [Refusal::Unknown] => Cause::UnknownSigner,
    [Refusal::NotYetValid] => Cause::NotYetValid,
    [Refusal::Expired] => Cause::Expired,
    [Refusal::Revoked] => Cause::Revoked,
    [Refusal::Spent] => Cause::Spent,
    [Refusal::Superseded] => Cause::Superseded,
    [Refusal::PastLimit] => Cause::PastLimit,
    [Refusal::FormerAuthority] => Cause::FormerAuthority,
    [Refusal::NoMember] => Cause::NoSuchMember,
    [Refusal::Fenced] => Cause::Fenced,
    [Refusal::InUse] => Cause::SettingInUse,
    [Refusal::StaysOn] => Cause::SettingStaysOn,
    [Refusal::VersionFalls] => Cause::VersionFalls,
    [Refusal::NeedsRaise] => Cause::NeedsRaise,
    [Refusal::NeedsNewerRota] => Cause::NeedsNewerRelease,
    [Refusal::OutOfScope] => Cause::LacksScope,
    [Refusal::LacksDomain] => Cause::LacksDomain,
    [Refusal::TooFewDomains] => Cause::TooFewDomains,
    [Refusal::DomainsStayOn] => Cause::DomainsStayOn,
    [Refusal::NotSuspended] => Cause::NotSuspended,
    ;
    // `candidates` adds the first four. The others have variants of `Error`, or `fixed` has their text.
    Refusal::TooFewMembers(_) | Refusal::NotAWriter | Refusal::Clock | Refusal::RowFull
        | Refusal::OverQuota | Refusal::DiskFull | Refusal::Unsupported
}

/// Every failure that `text` could be the wording of, with its reason. The first that fits counts.
pub(super) fn candidates(text: &str) -> impl Iterator<Item = (Failure, Reason)> {
    let of_calls = [
        (Refusal::NotAWriter, Reason::NotAWriter),
        (Refusal::Clock, Reason::ClockSkew),
        (Refusal::RowFull, Reason::RowFull),
        (Refusal::NeedsNewerRota, Reason::ClientTooOld),
    ];
    let number = text.split(' ').find_map(|word| word.parse().ok());
    let too_few =
        number.map(|needed| (Refusal::TooFewMembers(needed), Cause::TooFewMembers(needed)));
    let of_signed = CAUSES.iter().copied().chain(too_few).flat_map(|(refusal, cause)| {
        [
            (Failure::Refused(refusal), Reason::Profile(cause)),
            (Failure::BadCertificate(refusal), Reason::Certificate(cause)),
        ]
    });
    of_calls
        .into_iter()
        .map(|(refusal, reason)| (Failure::Refused(refusal), reason))
        .chain(of_signed)
}
