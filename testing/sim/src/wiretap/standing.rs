//! An honest node speaks only as the member that it is, and for the version that it is at.

use std::collections::{BTreeMap, BTreeSet};

use rota_core::{ClusterVersion, Epoch, PublicKey};
use rota_dbqs::{Message as Dbqs, Reply};
use rota_hotstuff::Message as Consensus;
use rota_ms::EpochMessage;
use rota_node::{Envelope, MarkMessage, Message, Node};

use super::Party;
use crate::adversary::Venue;
use crate::checks::ensure;
use crate::{Host, Verdict};

/// With the node itself, these make the smallest quorum that there is.
const FEWEST_MARKS: usize = 2;

/// What one process has been through since it started.
#[derive(Default)]
struct Run {
    epoch: Epoch,
    /// Of the Config that the node found on its disk.
    first_epoch: Option<Epoch>,
    has_been_leased: bool,
    marks_from: BTreeSet<PublicKey>,
}

#[derive(Default)]
pub(crate) struct Standings(BTreeMap<Host, Run>);

impl Standings {
    pub(super) fn restart(&mut self, host: Host) {
        self.0.remove(&host);
    }

    /// Follows each of a node's steps. `synced` is the epoch of its latest finished sync.
    pub fn watch(&mut self, host: Host, node: &Node, synced: Option<Epoch>) -> Verdict {
        let run = self.0.entry(host).or_default();
        let first =
            *run.first_epoch.get_or_insert(node.config().map_or(Epoch::GENESIS, |it| it.epoch()));
        // [S1]
        ensure(
            node.durable_config().is_none_or(|it| Some(it.epoch()) <= synced.max(Some(first))),
            || format!("node {host} tells its program of a Config that is not on its disk"),
        )?;
        run.has_been_leased |= node.is_leased();
        let Some(epoch) = node.config().map(|config| config.epoch()) else { return Ok(()) };
        let before = std::mem::replace(&mut run.epoch, epoch);
        // [S7]
        ensure(before <= epoch, || format!("node {host} goes back from epoch {before} to {epoch}"))
    }

    pub(super) fn note(&mut self, receiver: &Party, from: PublicKey, message: &Message) {
        if let Message::Mark(MarkMessage::Kept(_)) = message {
            self.0.entry(receiver.host).or_default().marks_from.insert(from);
        }
    }

    /// What a node must wait for after it has started, whatever its disk holds.
    pub(super) fn check_start(&mut self, sender: &Party, message: &Message) -> Verdict {
        let run = self.0.entry(sender.host).or_default();
        let vouches = matches!(message, Message::Dbqs(Dbqs::Replies(_) | Dbqs::Pulled { .. }))
            || matches!(Venue::read(message), Some((_, Consensus::Vote { .. })));
        // [S8]
        ensure(!vouches || run.marks_from.len() >= FEWEST_MARKS, || {
            "vouches for its disk before a quorum has handed its marks back".into()
        })?;
        // [S16] [S39]
        let takes_data = match message {
            Message::Dbqs(Dbqs::Replies(all)) => all.iter().any(|it| matches!(it.1, Reply::Stored)),
            other => matches!(other, Message::Dbqs(Dbqs::Pull { .. })),
        };
        ensure(run.has_been_leased || !takes_data, || "takes data without a lease".into())
    }
}

pub(super) fn check_voice(sender: &Party, Envelope { epoch, message }: &Envelope) -> Verdict {
    let Some(config) = sender.config() else { return Ok(()) };
    if let Some((venue, &Consensus::Vote { position, .. })) = Venue::read(message) {
        let (members, birth) = match venue {
            Venue::Committee(of) => {
                let seats = config.header().committee.iter().map(|seat| seat.id);
                ((of == config.epoch()).then(|| seats.collect::<Vec<_>>()), of)
            }
            Venue::Group(id) => (config.group(id).map(|group| group.members), id.birth),
        };
        // [S8]
        ensure(members.is_none_or(|members| members.contains(&sender.id)), || {
            "votes in the place of another incarnation".into()
        })?;
        // [S33] In a view of an earlier version, an outdated member's vote would count.
        let signed_for = position.view.version().max(config.version_at(birth));
        return ensure(signed_for >= config.version_at(*epoch), || {
            format!("votes for version {signed_for} in epoch {epoch}")
        });
    }
    match message {
        // [S33]
        Message::Ms(rota_ms::Message::InEpoch(_, EpochMessage::Submit(request)))
            if request.signer == sender.id.key
                && config.version_at(request.body.epoch) > ClusterVersion::V1 =>
        {
            ensure(!request.is_genuine(config.cluster()), || {
                "signs a request as an outdated member could".into()
            })
        }
        _ => Ok(()),
    }
}
