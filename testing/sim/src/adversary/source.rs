//! Poisons all that a peer fetches from it: items, listings, digests, state and blocks.

use bytes::Bytes;
use rand::RngExt;
use rota_core::{Digest, Span, Stamp};
use rota_dbft::GroupMessage;
use rota_dbqs::{Listing, Message as Dbqs, Part, Record, VersionTag, Want};
use rota_hotstuff::Message as Consensus;
use rota_node::Message;

use super::venue::Venue;
use super::{Act, Adversary};
use crate::Host;

pub struct PoisonedSource;

fn poison(part: &mut Part, act: &mut Act) {
    match (act.rng.random_range(0..3), &mut *part) {
        (0, Part::Record(item)) => *item = None,
        (1, Part::Record(Some(Record::Object(head, _)))) => head.version.count.counter = u64::MAX,
        (_, Part::Record(Some(Record::Object(_, bytes) | Record::Chunk(_, bytes)))) => {
            act.spoil(bytes)
        }
        (1, Part::Record(Some(Record::Row(row)))) => {
            row.cells_mut().for_each(|cell| cell.stamp.0 += 1)
        }
        (_, Part::Record(Some(Record::Row(_)))) => *part = Part::Same,
        (0, _) => *part = Part::Listings(Vec::new()),
        // An arc whose walk has no end.
        (1, _) => *part = Part::Digests(vec![None; 2]),
        (_, Part::Listings(listings)) => {
            for listing in listings {
                listing.bytes = u32::MAX;
                if let Some(VersionTag::Object(version)) = &mut listing.version_tag {
                    version.count.counter = u64::MAX;
                }
            }
        }
        _ => {}
    }
}

impl Adversary for PoisonedSource {
    fn receive(&mut self, from: Host, message: Message, act: &mut Act) -> Option<Message> {
        match message {
            Message::Dbqs(Dbqs::Pull { id, group, source, want: Want::Survey(span) })
                if act.rng.random_bool(0.2) =>
            {
                let junk = (0..64u64).map(|n| Bytes::from(format!("junk {n}")));
                let keys = junk.map(|chunk| rota_dbqs::chunk_key(&chunk));
                let keys = keys.filter(|&key| span.covers(Span::at(key))).take(3);
                let listings =
                    keys.map(|key| Listing { key, version_tag: None, bytes: 8 }).collect();
                let part = Part::Listings(listings);
                act.send(
                    from,
                    Message::Dbqs(Dbqs::Pulled {
                        id,
                        group,
                        source,
                        horizon: Stamp::default(),
                        part,
                    }),
                );
                act.lie(None)
            }
            _ => Some(message),
        }
    }

    fn send(&mut self, _: Host, mut message: Message, act: &mut Act) -> Option<Message> {
        if let Some((_, Consensus::CatchUp(catch_up))) = Venue::of(&mut message) {
            catch_up.has_more = act.rng.random();
            for (block, certificate) in &mut catch_up.blocks {
                act.spoil(&mut block.payload);
                if act.rng.random() {
                    certificate.block = block.hash();
                }
            }
            return act.lie(Some(message));
        }
        match &mut message {
            Message::Dbqs(Dbqs::Pulled { part, horizon, .. }) => {
                poison(part, act);
                // It denies whatever it leaves out.
                horizon.0 = if act.rng.random() { u64::MAX } else { horizon.0 };
            }
            Message::Dbft(rota_dbft::Message {
                body: GroupMessage::Nodes { nodes, .. }, ..
            }) => {
                nodes.iter_mut().for_each(|node| act.spoil(node));
            }
            Message::Dbft(rota_dbft::Message {
                body: GroupMessage::Attest { attestations, .. },
                ..
            }) => {
                for attestation in attestations {
                    attestation.checkpoint.root =
                        act.rng.random::<bool>().then_some(Digest([9; 32]));
                    let signature = act.key.sign(act.config.cluster(), &attestation.checkpoint);
                    attestation.signatures.insert(act.me.key, signature);
                }
            }
            _ => return Some(message),
        }
        act.lie(Some(message))
    }
}
