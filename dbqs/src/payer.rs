//! Whose storage quota a record counts against.

use rota_core::{Certificate, PublicKey, codec};

/// A writer, with the quota in its credential. The credential travels with the record, so a replica
/// that gets the record from a peer charges the same writer.
#[derive(Clone, Copy)]
pub(crate) struct Payer {
    pub key: PublicKey,
    /// `None` if the writer has no quota.
    pub quota_bytes: Option<u64>,
    /// The size of its scopes, of which each record has a copy.
    pub scope_bytes: usize,
}

impl Payer {
    pub fn of(key: PublicKey, credential: &Certificate) -> Self {
        let scope_bytes = credential.body.scopes().map_or(0, codec::size);
        Self { key, quota_bytes: credential.body.limits().quota_bytes, scope_bytes }
    }
}
