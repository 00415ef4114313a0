//! Whose storage quota a record counts against.

use rota_core::{Certificate, PublicKey};

/// A writer, with the quota in its credential. The credential travels with the record, so a replica
/// that gets the record from a peer charges the same writer.
#[derive(Clone, Copy)]
pub(crate) struct Payer {
    pub key: PublicKey,
    /// `None` if the writer has no quota.
    pub quota_bytes: Option<u64>,
    /// The size of its credential's scopes and cosignatures, of which each record has a copy.
    pub extra_bytes: usize,
}

impl Payer {
    pub fn of(key: PublicKey, credential: &Certificate) -> Self {
        let extra_bytes = credential.extra_bytes();
        Self { key, quota_bytes: credential.body.limits().quota_bytes, extra_bytes }
    }
}
