//! As a leader it offers a rival beside each block. As a follower it votes for everything.

use bytes::Bytes;
use rand::RngExt;
use rota_core::{
    Certificate, ClusterVersion, Limits, Role, Signed, Verified, VerifiedCertificate, codec,
    fixtures,
};
use rota_dbft::Command;
use rota_hotstuff::{Block, Message as Consensus};
use rota_ms::{EpochMessage, Operation, Question, Request};
use rota_node::Message;

use super::rivals::{Rivals, vote};
use super::venue::Venue;
use super::{Act, Adversary, in_epoch};
use crate::Host;

/// The number of a reader whose profile the liar has. No host has it.
const STOLEN_READER: usize = 60_000;

#[derive(Default)]
pub struct Equivocator {
    rivals: Rivals,
    /// The last that an admin has submitted, which the committee may have refused.
    raise: Option<Certificate>,
}

/// A client's bundle with a change that its signature does not cover, or signed by a reader in its place.
pub(super) fn counterfeit(command: &Bytes, act: &mut Act) -> Option<Bytes> {
    let Command::Bundle(mut bundle) = codec::unpack(command).ok()? else { return None };
    bundle.body.serial = bundle.body.serial.wrapping_add(1);
    if act.rng.random() {
        let (cluster, mut certificate_body) = (act.config.cluster(), bundle.body.credential.body);
        certificate_body.grant = fixtures::client(STOLEN_READER, Role::Reader, Limits::default());
        bundle.body.credential =
            VerifiedCertificate::sign(&fixtures::authority(), cluster, certificate_body)
                .into_signed();
        *bundle = Verified::sign(&fixtures::key(STOLEN_READER), cluster, bundle.body).into_signed();
    }
    Some(codec::pack(&Command::Bundle(bundle)))
}

/// The same work with a repeat in front, which is just as valid; or a counterfeit, or a seal or a raise
/// that nothing calls for.
fn rival_payload(
    venue: Venue,
    payload: &Bytes,
    raise: Option<&Certificate>,
    act: &mut Act,
) -> Option<Bytes> {
    match venue {
        Venue::Committee(_) => {
            let requests: Vec<Signed<Request>> = codec::unpack(payload).ok()?;
            let raise = raise.filter(|_| act.rng.random()).cloned().map(Operation::Certificate);
            let raise =
                raise.map(|raise| Request::sign(raise, &act.key, &act.config).into_signed());
            let first = raise.or_else(|| requests.last().cloned())?;
            Some(codec::pack(&[&[first][..], &requests].concat()))
        }
        Venue::Group(_) => {
            let commands = Command::list(payload)?.into_iter().map(|it| payload.slice_ref(it));
            let commands: Vec<_> = commands.collect();
            let last = &commands.last().cloned().unwrap_or_else(|| codec::pack(&Command::Seal));
            let first = match act.rng.random_range(0..20) {
                0..2 => codec::pack(&Command::Seal),
                2..4 => codec::pack(&Command::Raise(ClusterVersion::V2)),
                4..7 => counterfeit(last, act).unwrap_or_else(|| last.clone()),
                _ => last.clone(),
            };
            Some(codec::pack(&[&[first][..], &commands].concat()))
        }
    }
}

impl Adversary for Equivocator {
    fn receive(&mut self, from: Host, mut message: Message, act: &mut Act) -> Option<Message> {
        if let Some(EpochMessage::Ask { question: Question::Submit(it), .. }) =
            in_epoch(&mut message)
            && it.body.grant.raise().is_some()
        {
            self.raise = Some((**it).clone());
        }
        match Venue::of(&mut message) {
            Some((venue, &mut Consensus::Vote { position, signature })) => {
                self.rivals.count(venue, position, signature, act);
            }
            Some((venue, Consensus::Proposal(block))) => {
                if let Some(instance) = venue.instance(&act.config) {
                    let signature = vote(&instance, block, act);
                    act.send(
                        from,
                        venue.wrap(Consensus::Vote { position: block.position, signature }),
                    );
                }
            }
            _ => {}
        }
        Some(message)
    }

    fn send(&mut self, to: Host, mut message: Message, act: &mut Act) -> Option<Message> {
        if let Some((venue, Consensus::Proposal(block))) = Venue::of(&mut message)
            && let Some(payload) = rival_payload(venue, &block.payload, self.raise.as_ref(), act)
            && let Some(rival) = self.rivals.open(venue, Block { payload, ..block.clone() }, act)
        {
            // Both, in either order, or only one of the two.
            let choice = act.rng.random_range(0..4);
            if choice > 0 {
                act.send(to, venue.wrap(Consensus::Proposal(rival.clone())));
            }
            return act.lie((choice < 3).then_some(message));
        }
        Some(message)
    }
}
