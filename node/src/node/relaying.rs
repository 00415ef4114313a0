//! A node's two parts in a [relay](crate::relay): the proxy, and the member at the far end.

use rota_core::{Caller, Outgoing, Peer, Recipient, Standing};

use super::Node;
use crate::relay::{Outbound, Proxy};
use crate::relay_message::{Forward, RelayMessage};
use crate::{Envelope, Message};

impl Node {
    /// Handles a relay message. Only a client may ask for a proxy, and only a listed node may be
    /// one or answer through one.
    pub(super) fn receive_relayed(
        &mut self,
        Caller { peer, standing }: Caller,
        message: RelayMessage,
    ) {
        let Some(config) = self.ms.config().cloned() else { return };
        match (message, standing) {
            (RelayMessage::Out { session, tags, frame, is_kept }, _) if standing.is_client() => {
                self.run(Message::Relay, |node, io| {
                    node.proxy.handle_out(
                        peer,
                        Outbound { session, tags, frame, is_kept },
                        &config,
                        io,
                    )
                });
            }
            (RelayMessage::Forward(forward), Standing::Listed) => {
                self.receive_forward(peer, &forward)
            }
            (RelayMessage::Return { link, tag, frame }, Standing::Listed) => {
                self.run(Message::Relay, |_, io| {
                    Proxy::handle_return(peer.key, link, tag, frame, io)
                });
            }
            (RelayMessage::Taken(hint), Standing::Listed) => {
                self.proxy.handle_taken(peer.key, hint)
            }
            _ => {}
        }
    }

    /// At the member: checks a forwarded frame's MAC, and handles the frame as if its client had
    /// connected.
    fn receive_forward(&mut self, proxy: &Peer, forward: &Forward) {
        // Only clients come this way. Nodes speak to each other over their own connections.
        let client = self.visitors.admit(proxy.key, forward).filter(|client| {
            self.config().is_some_and(|config| client.standing(config) != Standing::Listed)
        });
        if let Some(client) = client
            && let Ok(envelope) = Envelope::decode(&forward.frame)
            && !matches!(envelope.message, Message::Relay(_))
        {
            self.receive(&client, envelope, forward.frame.len());
        }
        // Without a lease this node has stored no row, so the proxy should keep its hint.
        if let Some(hint) = forward.hint.filter(|_| self.is_leased()) {
            self.run(Message::Relay, |_, io| io.send(proxy, RelayMessage::Taken(hint)));
        }
    }

    /// Takes the visitors out of `to`, and sends them `envelope` through their proxies.
    pub(super) fn answer_visitors(&mut self, to: &mut Vec<Recipient>, envelope: &Envelope) {
        let visitors =
            to.extract_if(.., |to| matches!(to, Recipient::Link(link) if self.visitors.has(*link)));
        let wrap = |visitor| {
            let Recipient::Link(link) = visitor else { return None };
            let (proxy, message) = self.visitors.wrap(link, envelope.encode())?;
            Some(Outgoing { to: vec![proxy.into()], message })
        };
        let sent: Vec<_> = visitors.filter_map(wrap).collect();
        if !sent.is_empty() {
            self.hold(sent, Message::Relay);
        }
    }
}
