//! Warns of the clients and the credentials that a rotation to several keys ends.

use rota_core::Role;
use rota_core::files::CertificateFile;

use super::{note, wording};

const NAMED_AT_ONCE: usize = 5;

/// Tells a cosigner or the admin what the rotation in `file`, if it is one, is about to end.
pub fn warn(file: &CertificateFile) {
    if file.certificate.body.grant.new_signers().is_some() {
        if let ([_sole], _) = file.certificate.authority() {
            note(wording::OLD_CLIENTS);
        }
        warn_of_credentials(file);
    }
}

pub fn warn_of_credentials(CertificateFile { certificate, kept, .. }: &CertificateFile) {
    let mut credentials = kept.iter().filter_map(|it| it.body.grant.credential());
    if kept.is_empty() {
        note("warning: without --keep, every profile stops working, the admins' too");
    } else if !credentials.any(|it| it.role == Role::Admin && it.scopes.is_none()) {
        note("warning: it keeps no admin, so every admin's profile stops working");
    }
    // Only the Config says which of these have ended, and an authority is not shown that.
    let older = kept.iter().filter(|it| it.signer != certificate.signer);
    let mut older = older.filter_map(|it| it.body.grant.credential());
    for credential in older.by_ref().take(NAMED_AT_ONCE) {
        note(format!(
            "warning: the credential of {} is from a former authority. If an earlier rotation has \
             left it out, it has ended, and keeping it does nothing: try its profile",
            credential.key
        ));
    }
    if let more @ 1.. = older.count() {
        note(format!("so are {more} more"));
    }
}
