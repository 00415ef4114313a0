//! From a frame to the protocol that it is for.
//!
//! A frame passes these checks in order, before any protocol sees it:
//!
//! 1. It decodes, and came by a lane that it may use.
//! 2. The cluster is not fenced, and the sender is not an outdated node.
//! 3. This node has the Config that the message needs, and for a write a lease. If not, the message
//!    is kept until it has.
//! 4. The sender is a listed node or has a valid credential. A stranger gets only the messages
//!    about Configs that are open to all.
//!
//! Every frame also carries its sender's epoch, by which whoever is behind learns to fetch the
//! Config.

use std::sync::Arc;

use bytes::Bytes;
use rota_core::{Caller, Config, Epoch, Misbehaviour, Observation, Peer, Refusal, Standing, Time};
use rota_ms::ConfigMessage;

use super::{LOOPBACK, Node};
use crate::wire::modes;
use crate::{Envelope, Message};

impl Node {
    /// Takes one frame from an authenticated peer. `is_urgent` is the lane that it came by.
    pub fn handle_frame(&mut self, peer: &Peer, frame: &Bytes, is_urgent: bool, now: Time) {
        self.env.now = now;
        match Envelope::decode(frame) {
            // Data in the urgent lane would get round the backpressure on data, and could starve
            // membership and leases.
            Ok(envelope) if is_urgent && !envelope.message.is_urgent() => {}
            Ok(envelope) => self.receive(peer, envelope, frame.len()),
            Err(error) => {
                tracing::debug!(peer = ?peer.key, "dropping a frame: {error}");
                // [S35] A newer binary may know messages that this one does not.
                let is_newer =
                    peer.support.as_ref().is_some_and(|it| it.max_version > self.max_version);
                if !is_newer
                    && self.config().is_some_and(|config| peer.standing(config) == Standing::Listed)
                {
                    self.env
                        .observe(Observation::Misbehaviour(Misbehaviour::MalformedFrame, peer.key));
                }
            }
        }
    }

    /// Routes one decoded message. `bytes` is what it counts for if it has to wait.
    pub(super) fn receive(&mut self, peer: &Peer, envelope: Envelope, bytes: usize) {
        if self.fence.is_raised() || matches!(envelope.message, Message::Fence(_)) {
            return self.receive_at_the_fence(peer, envelope.message);
        }
        // [S33] An outdated node gets no answer, and nothing that it says counts.
        let in_force = self.ms.version_in_force();
        if self.config().is_some_and(|config| peer.is_outdated_node(in_force, config)) {
            // Any frame shows that it runs. To a seat that joined after its last Config, it answers a
            // probe only by asking for a later one.
            return self.run_ms(|ms, _| ms.handle_outdated(peer.key));
        }
        let epoch = envelope.epoch;
        let mut may_hint = true;
        match envelope.message {
            Message::Ms(message) if message.is_about_configs() => {
                may_hint = false;
                self.run_ms(|ms, io| ms.handle_open(peer, message, io));
            }
            _ if self.is_early(peer, &envelope) => self.early.push(peer.clone(), envelope, bytes),
            Message::Dbqs(ref message) if message.writes() && self.awaits_lease(peer) => {
                self.unleased.push(peer.clone(), envelope, bytes)
            }
            message => self.dispatch(peer, epoch, message),
        }
        if epoch != self.ms.epoch() {
            self.run_ms(|ms, io| ms.notice(peer, epoch, may_hint, io));
        }
    }

    /// Handles a message about the fence, or any message once the fence is up. Nodes are then sent
    /// the fence, and everybody else a refusal.
    pub(super) fn receive_at_the_fence(&mut self, peer: &Peer, message: Message) {
        let Some(config) = self.ms.config().cloned().filter(|_| peer.link != LOOPBACK) else {
            return;
        };
        match (message, peer.standing(&config)) {
            // [S65] A node with a new disk starts from the genesis, or from any Config that a liar
            // feeds it, and would obey an authority that was replaced long ago. It holds nothing
            // and votes nowhere, so the fence can wait until a Config names it.
            (Message::Fence(message), Standing::Listed)
                if self.fence.is_raised() || self.is_named_in(&config) =>
            {
                self.run(Message::Fence, |node, io| node.fence.handle(peer, message, &config, io))
            }
            (Message::Fence(_), _) => {}
            // Two nodes would refuse each other's refusals for ever.
            (Message::Ms(rota_ms::Message::Config(ConfigMessage::Refused { .. })), _) => {}
            (_, Standing::Listed) => {
                self.run(Message::Fence, |node, io| node.fence.remind(peer, io))
            }
            _ => {
                let reason = if peer.foreign { Refusal::Foreign } else { Refusal::Fenced };
                self.run(Message::Ms, |node, io| node.ms.refuse(peer, reason, io));
            }
        }
    }

    /// Whether `config` lists this node with its present disk.
    fn is_named_in(&self, config: &Config) -> bool {
        config.has_member(self.me) || config.body().leaving.iter().any(|it| it.id == self.me)
    }

    /// Whether the sender's later Config may be what gives the message its meaning.
    fn is_early(&self, peer: &Peer, envelope: &Envelope) -> bool {
        if envelope.epoch <= self.ms.epoch() || peer.foreign {
            return false;
        }
        let Some(config) = self.ms.config() else { return false };
        !matches!(peer.standing(config), Standing::Stranger(_))
            && match &envelope.message {
                Message::Ms(message) => message.epoch().is_some_and(|epoch| epoch > config.epoch()),
                Message::Dbqs(message) => message.epoch() > config.epoch(),
                Message::Dbft(message) => {
                    message.group.birth > config.epoch()
                        || message.version() > config.version()
                        || message.follows_the_end() && config.group(message.group).is_some()
                }
                message @ (Message::Attested(_) | Message::Registers(_)) => {
                    modes::handling(message).is_some_and(|it| it.epoch_needed > config.epoch())
                }
                Message::Mark(_)
                | Message::Fence(_)
                | Message::Relay(_)
                | Message::Extension(_) => false,
            }
    }

    /// Whether this node lacks only a lease to take the peer's writes, as it does just after a start.
    fn awaits_lease(&self, peer: &Peer) -> bool {
        let is_known =
            |config: &Arc<Config>| !matches!(peer.standing(config), Standing::Stranger(_));
        !self.ms.is_leased(self.env.now) && self.ms.config().is_some_and(is_known)
    }

    fn dispatch(&mut self, peer: &Peer, epoch: Epoch, message: Message) {
        let Some(config) = self.ms.config() else { return };
        let caller = Caller { peer, standing: peer.standing(config) };
        match (caller.standing, message) {
            // A later Config may list it.
            (Standing::Stranger(_), _) if peer.link == LOOPBACK || epoch > config.epoch() => {}
            (Standing::Stranger(reason), _) => self.run_ms(|ms, io| ms.refuse(peer, reason, io)),
            (_, Message::Ms(message)) => {
                self.run_ms(|ms, io| ms.handle(caller, message, io));
            }
            (Standing::Listed, Message::Mark(message)) => {
                self.run(Message::Mark, |node, io| node.rollback_guard.handle(peer, message, io));
            }
            (_, Message::Mark(_) | Message::Fence(_) | Message::Extension(_)) => {}
            (_, Message::Relay(message)) => self.receive_relayed(caller, message),
            (_, message @ (Message::Attested(_) | Message::Registers(_))) => {
                let lease = self.ms.lease(self.env.now);
                self.run(
                    |message| message,
                    |node, io| node.modes.handle(caller, message, lease, io),
                );
            }
            (_, Message::Dbqs(message)) => {
                self.dbqs_alarm.ring();
                let lease = self.ms.lease(self.env.now);
                self.run(Message::Dbqs, |node, io| node.dbqs.handle(caller, message, lease, io));
            }
            (_, Message::Dbft(message)) => {
                let lease = self.ms.lease(self.env.now);
                self.run(Message::Dbft, |node, io| node.dbft.handle(caller, message, lease, io));
            }
        }
    }
}
