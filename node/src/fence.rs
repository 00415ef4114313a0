//! Fencing: ends a cluster whose data is being recovered into a new one, so that the two never both
//! serve (split brain).
//!
//! The *fence* is a certificate from the authority. A node that has it keeps it on disk. That node
//! then takes no part in any protocol and deletes nothing. It refuses clients, and gossips the
//! fence to the other nodes until each has it, so one that was only cut off stops as soon as it
//! returns.

use std::collections::BTreeSet;
use std::time::Duration;

use rota_core::{Certificate, Config, Disk, Grant, Peer, PublicKey, Refusal, Table, Time};
use serde::{Deserialize, Serialize};

type Io<'a> = rota_core::Io<'a, FenceMessage>;

const FENCE: &[u8] = b"fence";
const PERIOD: Duration = Duration::from_secs(1);
/// How many nodes are sent the fence in each [`PERIOD`].
const TOLD_AT_ONCE: usize = 16;

/// The messages by which the fence spreads.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum FenceMessage {
    Raise(Box<Certificate>),
    /// The sender has the fence on its disk.
    Raised,
}

/// Whether this node is fenced off, and whom it still has to tell.
pub(crate) struct Fence {
    certificate: Option<Certificate>,
    /// The nodes that are known to have the fence.
    told: BTreeSet<PublicKey>,
    next_round: Time,
}

impl Fence {
    pub fn open(me: PublicKey, disk: &Disk) -> Self {
        Self {
            certificate: disk.get(Table::Meta, FENCE),
            told: [me].into(),
            next_round: Time::ZERO,
        }
    }

    pub fn is_raised(&self) -> bool {
        self.certificate.is_some()
    }

    /// Fences this node off for good, if `certificate` is a fence that the authority has signed for
    /// this cluster.
    pub fn raise(
        &mut self,
        certificate: Certificate,
        config: &Config,
        disk: &mut Disk,
    ) -> Result<(), Refusal> {
        let verified = certificate.verify(config.cluster()).ok_or(Refusal::Foreign)?;
        if verified.body.grant != (Grant::Fence {}) {
            return Err(Refusal::Unknown);
        }
        config.honours(&verified)?;
        if !self.is_raised() {
            disk.put(Table::Meta, FENCE, &*verified);
            self.certificate = Some(verified.into_signed());
        }
        Ok(())
    }

    /// Handles a message from a node that the Config lists.
    pub fn handle(&mut self, peer: &Peer, message: FenceMessage, config: &Config, io: &mut Io) {
        match message {
            FenceMessage::Raise(certificate) => {
                if self.raise(*certificate, config, &mut io.disk).is_ok() {
                    io.send(peer, FenceMessage::Raised);
                }
            }
            FenceMessage::Raised if self.is_raised() => _ = self.told.insert(peer.key),
            FenceMessage::Raised => {}
        }
    }

    /// Sends the fence to a node that has spoken of something else. That node has not heard yet, or
    /// has lost its disk since.
    pub fn remind(&self, peer: &Peer, io: &mut Io) {
        if let Some(certificate) = &self.certificate {
            io.send(peer, FenceMessage::Raise(Box::new(certificate.clone())));
        }
    }

    /// Sends the fence to some of the nodes that have not confirmed it.
    pub fn advance(&mut self, config: &Config, io: &mut Io) {
        let Some(certificate) = &self.certificate else { return };
        if io.every(PERIOD, &mut self.next_round) {
            let mut untold: Vec<_> = config.body().contacts().map(|node| node.id.key).collect();
            untold.retain(|key| !self.told.contains(key));
            // A random start keeps a few dead nodes from taking every turn.
            let first = io.entropy.pick(&untold).copied();
            let round = untold.iter().cycle().skip_while(|&&key| Some(key) != first);
            let round = round.take(TOLD_AT_ONCE.min(untold.len())).copied();
            io.broadcast(round, FenceMessage::Raise(Box::new(certificate.clone())));
        }
    }
}
