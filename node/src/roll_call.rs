//! A client finds out which nodes answer it. That needs no lease, so it works when nothing else does.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rota_core::{Config, Incarnation, MemberId, PublicKey, Time};

type Io<'a> = rota_core::Io<'a, rota_ms::Message>;

/// In a larger cluster, the committee, the leavers and the members that are known to be silent come first.
const MAX_CALLED: usize = 512;
const PATIENCE: Duration = Duration::from_secs(1);
const ASK_AGAIN: Duration = Duration::from_millis(300);

#[derive(Default)]
pub(crate) struct RollCall {
    answered: BTreeMap<PublicKey, Incarnation>,
    end: Option<Time>,
    next_send: Time,
}

impl RollCall {
    pub fn hear(&mut self, from: MemberId) {
        self.answered.insert(from.key, from.incarnation);
    }

    /// Returns those that have not answered, once it is over.
    pub fn advance(&mut self, config: &Config, io: &mut Io) -> Option<BTreeSet<PublicKey>> {
        let body = config.body();
        let leavers = body.leaving.iter().map(|leaver| leaver.id.key);
        let first = config
            .header()
            .committee_keys()
            .chain(leavers)
            .chain(body.backlog.silence.keys().copied());
        let called = first.chain(config.members().map(|member| member.key())).take(MAX_CALLED);
        // [S8] A member that has lost its disk is not there, whatever answers with its key.
        let is_there = |key: &PublicKey| {
            let expected = config.member(*key).map(|member| member.contact.id.incarnation);
            self.answered.get(key).is_some_and(|&heard| expected.is_none_or(|id| id == heard))
        };
        let silent: BTreeSet<_> = called.filter(|key| !is_there(key)).collect();

        let end = *self.end.get_or_insert(io.now + PATIENCE);
        if silent.is_empty() || io.is_due(end) {
            return Some(silent);
        }
        if io.every(ASK_AGAIN, &mut self.next_send) {
            io.broadcast(silent, rota_ms::Message::Probe);
        }
        None
    }
}
