//! The texts of the refusals that the client finds by itself. They are in one place so that each is
//! both worded and recognised from the same constant.

use rota_core::{MAX_TABLE_WRITERS, MAX_TABLES, Need};

use super::reason::{Cause, Reason};

pub const NOT_AN_OBJECT_WRITER: &str = "this profile's key is not one of the object's writers";
pub const OBJECT_TOO_LARGE: &str = "the value is too large: an object holds at most 1 MiB \
    (1048576 bytes); store it as a blob";
pub const INCOMPLETE_BLOB: &str = "the blob was never stored in full; put it again";
pub const MALFORMED_BLOB: &str = "the id names something that is not a well-formed blob";
pub const NEWER_DATA: &str =
    "the cluster holds data that a newer Rota wrote; back it up with that release";
/// The end of a text that begins with the table's name.
pub const TABLE_EXISTS: &str = " already, with another consistency or without some of these \
    writers; choose another name, or change its writers";
/// The start of the text of `Roll::why_not`, which goes on to name the nodes.
const NOT_RAISED: &str = "the cluster was not raised to version ";

/// The start of a text about a submitted certificate, where one about a profile has the file's name.
pub const CERTIFICATE: &str = "the certificate ";
/// The end of a [`rota_core::Shortfall`]'s text.
const COSIGN: &str = " more, which signers add with `rota authority cosign`";

/// The start of a text that goes on with the scope.
const LACKS_SCOPE: &str = "this profile lacks the scope ";

pub fn lacks_scope(need: Need) -> String {
    // The name is the caller's, and the text may go to a terminal or a log.
    let scope = need.to_string().replace(char::is_control, "\u{fffd}");
    format!("{LACKS_SCOPE}{scope}; its authority gives that with `rota authority client --allow`")
}

pub fn too_many_tables() -> String {
    format!(
        "a cluster has at most {MAX_TABLES} tables, and a table at most {MAX_TABLE_WRITERS} present \
         and former writers"
    )
}

/// The reason behind one of the texts above.
pub(super) fn reason(text: &str) -> Option<Reason> {
    Some(match text {
        NOT_AN_OBJECT_WRITER => Reason::NotAWriter,
        OBJECT_TOO_LARGE => Reason::ObjectTooLarge,
        INCOMPLETE_BLOB => Reason::IncompleteBlob,
        MALFORMED_BLOB => Reason::MalformedBlob,
        NEWER_DATA => Reason::ClientTooOld,
        _ if text.starts_with(LACKS_SCOPE) => Reason::Profile(Cause::LacksScope),
        _ if text.ends_with(COSIGN) && text.starts_with(CERTIFICATE) => {
            Reason::Certificate(Cause::TooFewSignatures)
        }
        _ if text.ends_with(COSIGN) => Reason::Profile(Cause::TooFewSignatures),
        _ if text.ends_with(TABLE_EXISTS) => Reason::TableExists,
        _ if text.starts_with(NOT_RAISED) => Reason::NodesNotReady,
        _ if text == too_many_tables() => Reason::TableLimit,
        _ => return None,
    })
}
