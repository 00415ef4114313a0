//! Access control for a writer's own write to a row.
//!
//! A read repair is exempt, since any reader may send one, with columns that others have signed.

use rota_core::{Config, PublicKey, Refusal, Stamp};

use super::row::Row;

/// Checks that `sender` is one of the table's writers, has signed all of `write` itself, and has
/// not stamped it in the future. The signatures are verified elsewhere.
pub(crate) fn admit(
    write: &Row,
    sender: PublicKey,
    config: &Config,
    date: Stamp,
) -> Result<(), Refusal> {
    let policy = config.policy(write.name().table()).ok().flatten();
    if !policy.is_some_and(|policy| policy.has_writer(sender))
        || write.writers().any(|writer| writer != sender)
    {
        return Err(Refusal::NotAWriter);
    }
    // A stamp from the future would hold off every other writer until then.
    if write.is_after(date) {
        return Err(Refusal::Clock);
    }
    Ok(())
}
