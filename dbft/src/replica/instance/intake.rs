//! Admission to the mempool: takes commands into an instance's pool, refuses those that may not be
//! ordered, and tells clients that theirs are still waiting, so that they do not retransmit.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use rota_core::{Caller, ClusterVersion, Config, Layer, Observation, Peer, Recipient, codec};

use super::Instance;
use crate::message::GroupMessage;
use crate::replica::gate::{Gate, Origin};
use crate::replica::pool::Arrival;
use crate::replica::{GroupIo, Shared};
use crate::request::{Command, Reply, Request, in_batches};
use crate::service::Services;

/// A request that has waited this long is acknowledged, and again at this interval. A client waits
/// over twice as long before it retransmits.
const SLOW: Duration = Duration::from_millis(150);
/// The most requests of one connection that are acknowledged at a time. The Rust client has no more in flight.
const MAX_ACKNOWLEDGED: usize = 4096;
/// Many acknowledgements lengthen the interval, by this for each. Otherwise a flood could have so many
/// requests waiting that acknowledging them took the whole interval, and every step did nothing else.
const PAUSE_PER_ACKNOWLEDGEMENT: Duration = Duration::from_micros(10);

/// On a full disk, refuses the requests that may add data. A bundle is signed as a whole, so its
/// other requests have to come again in another.
fn refuse_growth(
    requests: &[Request],
    client: &Peer,
    services: &Services,
) -> Result<(), Vec<Reply>> {
    let growing = requests.iter().filter(|request| services.may_add_data(request));
    let refusals: Vec<_> = growing.map(|it| it.refused(client.refusal_for_a_full_disk())).collect();
    if refusals.is_empty() { Ok(()) } else { Err(refusals) }
}

/// Refuses the requests that a scoped caller may not make, and returns whether there are any.
pub(super) fn refuse_out_of_scope(caller: Caller, requests: &[Request], io: &mut GroupIo) -> bool {
    if !caller.standing.is_scoped() {
        return false;
    }
    let refusal = |request: &Request| {
        request.permit(caller.standing, caller.peer.scopes()).err().map(|it| request.refused(it))
    };
    let refusals: Vec<_> = requests.iter().filter_map(refusal).collect();
    let has_refused = !refusals.is_empty();
    if has_refused {
        io.send(caller.peer, GroupMessage::Replies(refusals));
    }
    has_refused
}

impl Instance {
    /// Takes in a command from its client, or from a member that forwards it or has made it.
    pub(super) fn handle_order(
        &mut self,
        caller @ Caller { peer, .. }: Caller,
        command: Bytes,
        config: &Config,
        shared: &mut Shared,
        io: &mut GroupIo,
    ) {
        let is_member = self.group.has_key(peer.key);
        let (id, link) = (Command::id(&command), (!is_member).then_some(peer.link));
        let Some(decoded) = codec::sharing(&command, || Gate::decode(&command)) else { return };
        // [S51] Only its author may vouch for a bundle, or claim its replies.
        if !is_member && decoded.author() != Some(peer.key) {
            return;
        }
        // [S53] The gate goes by the credential in the bundle, but the replies go to this connection,
        // which may have shown a narrower one.
        if refuse_out_of_scope(caller, decoded.requests(), io) {
            return;
        }
        // A command that has committed or is in the pool has passed the gate before.
        if link.is_some_and(|link| self.callers.has_overtaken(id, link, io))
            || self.pool.repeat(id, peer.key, link)
        {
            return;
        }
        let mut gate = Gate {
            group: &self.group,
            has_ended: self.has_ended,
            config,
            credentials: &mut shared.credentials,
        };
        let (weight, sender, since) = (shared.services.weight(&decoded), peer.key, io.now);
        if !is_member {
            io.observe(Observation::Requests(Layer::Dbft, weight));
        }
        // [S51] A client has proved its key to the connection, and a member may be passing on anything.
        let is_vouched_for = !is_member
            && config.version() > ClusterVersion::V1
            && self.pool.may_defer_check(peer.key);
        let origin = if is_vouched_for { Origin::ByConnection } else { Origin::BySignature };
        // A full disk refuses only clients. A member that forwards a command will time out if the
        // leader does not commit it.
        let checked =
            gate.check(&decoded, origin).and_then(|()| match io.is_disk_full && !is_member {
                true => refuse_growth(decoded.requests(), peer, &shared.services),
                false => Ok(()),
            });
        match checked {
            Ok(()) => {
                let requests = decoded.requests().iter().map(|request| request.id).collect();
                let arrival = Arrival { id, command, weight, sender, link, since, requests };
                match origin {
                    Origin::BySignature => self.pool.insert(arrival),
                    Origin::ByConnection => self.pool.insert_unchecked(arrival, config.cluster()),
                }
            }
            Err(refusals) if !refusals.is_empty() && !is_member => {
                io.send(peer, GroupMessage::Replies(refusals))
            }
            Err(_) => {}
        }
    }

    /// Tells clients which of their requests are slow and not lost. Retransmissions would only add
    /// to the load that made them slow.
    pub(super) fn acknowledge(&mut self, io: &mut GroupIo) {
        let oldest = self.pool.oldest().into_iter().chain(self.callers.oldest_held()).min();
        if oldest.is_none_or(|oldest| !io.is_due(oldest + SLOW))
            || !io.every(SLOW, &mut self.next_acknowledgement)
        {
            return;
        }
        let mut by_link = BTreeMap::<_, Vec<_>>::new();
        for (link, id) in self.pool.waiting_for(SLOW, io.now).chain(self.callers.held()) {
            let ids = by_link.entry(link).or_default();
            ids.extend((ids.len() < MAX_ACKNOWLEDGED).then_some(id));
        }
        let count = by_link.values().map(Vec::len).sum::<usize>() as u32;
        self.next_acknowledgement = io.now + SLOW.max(PAUSE_PER_ACKNOWLEDGEMENT * count);
        for (link, ids) in by_link {
            for ids in in_batches(ids, usize::MAX, |_| 0) {
                io.send(Recipient::Link(link), GroupMessage::Working(ids));
            }
        }
    }
}
