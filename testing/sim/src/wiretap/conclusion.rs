//! \[S15\] What a seat must have heard before it signs a lease, or the next Config.

use std::collections::{BTreeMap, BTreeSet};

use rota_core::{Digest, Epoch, PublicKey};
use rota_ms::{EpochMessage, Stage};
use rota_node::Message;

use super::Party;
use crate::checks::ensure;
use crate::{Host, Verdict};

/// When a root of nonces first appeared.
#[derive(Clone, Copy)]
struct Root {
    /// [`Conclusions::answers`] and [`Conclusions::ended`], as they were then.
    answers: u64,
    ended: Option<Epoch>,
}

/// What one seat has heard in one epoch.
#[derive(Default)]
struct Heard {
    /// Each seat's last word that the epoch is open, by its number among all such answers.
    open: BTreeMap<PublicKey, u64>,
    concluded: BTreeSet<PublicKey>,
    /// The rounds that it was asked about while it could still answer.
    timely_rounds: BTreeSet<[u8; 16]>,
}

#[derive(Default)]
pub(super) struct Conclusions {
    /// How often any seat has been told that its epoch is open.
    answers: u64,
    /// The latest epoch whose successor an honest seat has signed.
    ended: Option<Epoch>,
    roots: BTreeMap<Digest, Root>,
    heard: BTreeMap<(Host, Epoch), Heard>,
}

impl Conclusions {
    pub fn note_root(&mut self, message: &Message) {
        if let Message::Ms(rota_ms::Message::InEpoch(_, EpochMessage::SignLease { root })) = message
        {
            self.roots.entry(*root).or_insert(Root { answers: self.answers, ended: self.ended });
        }
    }

    pub fn note(&mut self, receiver: &Party, from: PublicKey, message: &Message) {
        let &Message::Ms(rota_ms::Message::InEpoch(epoch, ref message)) = message else { return };
        let heard = self.heard.entry((receiver.host, epoch)).or_default();
        match message {
            EpochMessage::Open { .. } => {
                self.answers += 1;
                heard.open.insert(from, self.answers);
            }
            EpochMessage::Concluded(_) => _ = heard.concluded.insert(from),
            EpochMessage::IsOpen { round } => {
                let is_current = receiver.config().is_some_and(|config| config.epoch() == epoch);
                if !is_current || receiver.node.stage() != Some(Stage::Concluded) {
                    heard.timely_rounds.insert(round.0);
                }
            }
            _ => {}
        }
    }

    pub fn check(&mut self, sender: &Party, message: &Message) -> Verdict {
        let &Message::Ms(rota_ms::Message::InEpoch(epoch, ref message)) = message else {
            return Ok(());
        };
        let heard = self.heard.entry((sender.host, epoch)).or_default();
        // What a seat tells itself is in no frame.
        let is_quorum = |others: usize| {
            let config = sender.config().filter(|config| config.epoch() == epoch);
            config.is_none_or(|config| others + 1 >= config.header().quorums().quorum())
        };
        match message {
            EpochMessage::Open { round } => ensure(heard.timely_rounds.contains(&round.0), || {
                format!("says that epoch {epoch} is open, though it has concluded")
            }),
            // Reveals can give liars all shares but one, so one honest share is as good as a signature.
            EpochMessage::Concluded(concluded) if concluded.partial.is_some() => {
                self.ended = self.ended.max(Some(epoch));
                ensure(is_quorum(heard.concluded.len()), || {
                    format!("signs the successor of epoch {epoch} before a quorum has concluded")
                })
            }
            EpochMessage::LeaseShare { root, .. } => {
                let Some(root) = self.roots.get(root) else { return Ok(()) };
                ensure(root.ended < Some(epoch), || {
                    format!("signs a lease for epoch {epoch}, whose successor had been signed")
                })?;
                let fresh = heard.open.values().filter(|&&answer| answer > root.answers);
                ensure(is_quorum(fresh.count()), || {
                    format!("signs a lease before a quorum has said that epoch {epoch} is open")
                })
            }
            _ => Ok(()),
        }
    }
}
