//! Why a stored value cannot be decrypted.

/// What is wrong with a stored value. Each text completes the sentence "the value …".
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Flaw {
    /// Somebody has written it without a key.
    #[error(
        "is not encrypted; put it again or delete it, or if the keyspace was plain until now, run \
         `rota kv reencrypt --from-plain` on it"
    )]
    NotEncrypted,
    /// The keyring lacks the key of this id.
    #[error("is encrypted with the key {0}, which the key file does not hold")]
    UnknownKey(String),
    /// It is not what a holder of the key wrote there.
    #[error("has been changed, or moved from another key or keyspace; put it again or delete it")]
    Altered,
}
