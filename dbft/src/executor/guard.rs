//! Turns whatever a service does in one call into an outcome that every replica agrees on.

use std::panic::{AssertUnwindSafe, catch_unwind};

use rota_core::ClusterVersion;

use super::context::ExecContext;
use super::machine::Executor;
use super::meta::Meta;
use crate::request::{MAX_REPLY_BYTES, Outcome};
use crate::service::{Rejection, Service, State};

impl Executor {
    /// Calls the service of this name. A panic or a passed limit becomes a rejection, alike on all replicas, so
    /// that one bad operation cannot take the whole group down.
    pub(super) fn guarded(
        &self,
        service: &str,
        meta: &Meta,
        state: &mut State,
        context: ExecContext,
        call: impl FnOnce(&dyn Service, &mut State) -> Result<Vec<u8>, Rejection>,
    ) -> Outcome {
        let result = context.services.get(service).and_then(|found| {
            catch_unwind(AssertUnwindSafe(|| call(found, state))).unwrap_or_else(|_| {
                tracing::error!(
                    service,
                    "a service panicked; the call is rejected and changes nothing"
                );
                Err(Rejection::new("the service failed on this call, which changed nothing"))
            })
        });
        let fitting = |reply: Vec<u8>| {
            (reply.len() <= MAX_REPLY_BYTES).then_some(reply).ok_or_else(Rejection::reply_too_large)
        };
        match self.judge_undecodable(meta, state, context).and(result).and_then(fitting) {
            _ if state.has_read_too_much() => Outcome::Rejected(
                "one call reads at most 512 MiB, or two million entries; do it in parts".into(),
            ),
            Ok(reply) => Outcome::Done(reply.into()),
            Err(Rejection(Some(message))) => Outcome::Rejected(message),
            Err(Rejection(None)) => Outcome::NotYet,
        }
    }

    /// \[S35\] A record that a service could not decode stops the node, unless a backup may have
    /// supplied it. Then every replica has the same bytes, and one bad backup would stop them all.
    fn judge_undecodable(
        &self,
        meta: &Meta,
        state: &State,
        context: ExecContext,
    ) -> Result<(), Rejection> {
        if !state.has_met_undecodable() {
            return Ok(());
        }
        if !meta.may_hold_a_backups_bytes() {
            context.disk.report_undecodable("a record of a service");
        } else if self.version > ClusterVersion::V1 {
            // [S31] Release 1 goes on without the record, and so does every replica at version 1.
            return Err(Rejection::new(
                "a record cannot be decoded, since it was restored from a faulty backup or a newer \
                 Rota's; restore from another",
            ));
        }
        Ok(())
    }
}
