//! Mixes cluster versions up.
//!
//! Before a raise it acts as if there had been one. After it, it signs as release 1 would, strips the version
//! from the headers that it passes on, and hands outdated nodes the Configs that honest nodes keep from them.

use std::collections::BTreeMap;

use rand::RngExt;
use rota_core::{
    CertificateBody, ClusterVersion, Epoch, Extension, Extensions, Grant, Member, Setting,
    VerifiedCertificate,
};
use rota_dbft::{Command, GroupMessage, SignedCheckpoint};
use rota_hotstuff::{Claim, Message as Consensus, Position, ScopedClaim, View};
use rota_ms::{ConfigMessage, EpochMessage, Operation, Update};
use rota_node::Message;

use super::venue::Venue;
use super::{Act, Adversary, in_epoch, in_group};
use crate::Host;

#[derive(Default)]
pub struct Downgrader {
    /// In which it last sent what nobody asked for.
    epoch: Option<Epoch>,
    /// Of the last Config that it has handed on.
    given: Epoch,
    /// The blocks that it has been offered, for its votes.
    offered: BTreeMap<(Venue, Position), rota_core::Digest>,
}

impl Downgrader {
    pub const DEEDS: &str = "tricks with versions";

    fn run_ahead(act: &mut Act) {
        let config = act.config.clone();
        let settings = vec![Setting::Version(ClusterVersion::V2)];
        let grant = Grant::Set { serial: u64::MAX, settings };
        let certificate_body =
            CertificateBody { first_epoch: Epoch::GENESIS, last_epoch: None, grant };
        let raise =
            VerifiedCertificate::sign(&act.key, config.cluster(), certificate_body).into_signed();
        act.submit(Operation::Certificate(raise));
        for group in config.groups_of(act.me) {
            let body =
                GroupMessage::Order(rota_core::codec::pack(&Command::Raise(ClusterVersion::V2)));
            act.broadcast(
                group.keys(),
                &Message::Dbft(rota_dbft::Message { group: group.id, body }),
            );
        }
        let unknown = Extension { tag: act.rng.random(), is_required: true, data: "?".into() };
        act.broadcast(config.members().map(Member::key), &Message::Extension(unknown));
    }

    /// Signs a vote or a timeout again, as release 1 does whatever the view.
    fn sign_as_release_1(&self, message: &mut Message, act: &Act) -> Option<()> {
        let (venue, message) = Venue::of(message)?;
        let (claim, signature) = match message {
            Consensus::Vote { position, signature } => {
                let block = *self.offered.get(&(venue, *position))?;
                (Claim::Vote { position: *position, block }, signature)
            }
            Consensus::Timeout { progress, signature } => {
                if act.config.version() == ClusterVersion::V1 {
                    progress.view = View(1 << 48);
                }
                (Claim::Timeout { view: progress.view, high: progress.high.position }, signature)
            }
            _ => return None,
        };
        let instance = venue.instance(&act.config)?;
        *signature = act.key.sign(instance.cluster, &ScopedClaim(instance.id, claim));
        Some(())
    }
}

fn update_in(message: &mut Message) -> Option<&mut Update> {
    use rota_ms::Message::{Announce, Config};
    match message {
        Message::Ms(Announce { update, .. } | Config(ConfigMessage::Update(update))) => {
            Some(update)
        }
        _ => None,
    }
}

impl Adversary for Downgrader {
    fn receive(&mut self, _: Host, mut message: Message, act: &mut Act) -> Option<Message> {
        if self.epoch.replace(act.config.epoch()) != Some(act.config.epoch()) {
            Self::run_ahead(act);
            act.lie(());
        }
        if let Some((venue, Consensus::Proposal(block))) = Venue::of(&mut message) {
            self.offered.insert((venue, block.position), block.hash());
        }
        // Once for each epoch, since it may be inactive itself, and would pass its own gift on for ever.
        if let Some(update) =
            update_in(&mut message).filter(|it| it.signed.header.epoch > self.given)
        {
            self.given = update.signed.header.epoch;
            let gift = Message::Ms(ConfigMessage::Update(Box::new(update.clone())).into());
            let config = act.config.clone();
            act.broadcast(config.members().filter(|member| !member.active).map(Member::key), &gift);
        }
        Some(message)
    }

    fn send(&mut self, _: Host, mut message: Message, act: &mut Act) -> Option<Message> {
        let cluster = act.config.cluster();
        self.sign_as_release_1(&mut message, act);
        if let Some(update) = update_in(&mut message) {
            update.signed.header.extensions = Extensions::default();
        }
        if let Some(EpochMessage::Submit(request)) = in_epoch(&mut message)
            && request.signer == act.me.key
        {
            request.signature = act.key.sign(cluster, &request.body);
        }
        if let Some(GroupMessage::Attest { attestations, .. }) = in_group(&mut message) {
            for SignedCheckpoint { checkpoint, signatures } in attestations {
                let is_first = checkpoint.version == ClusterVersion::V1;
                checkpoint.version = if is_first { ClusterVersion::V2 } else { ClusterVersion::V1 };
                *signatures = [(act.me.key, act.key.sign(cluster, checkpoint))].into();
            }
        }
        Some(message)
    }
}
