//! A member that helps a client past its scopes, or past its revocation. It passes on, and as a leader
//! proposes, the bundles that honest members refuse. It offers what the client has signed to the peers that
//! reconcile with it, on the ring and in attested storage, and as a proxy it shows another's credential.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;
use rota_core::{Digest, GroupId, Span, Stamp, codec};
use rota_dbft::{Command, GroupMessage};
use rota_dbqs::{Action, Listing, Message as Dbqs, Part, Record, Want};
use rota_hotstuff::{Block, Message as Consensus};
#[cfg(feature = "attested")]
use rota_node::modes::attested::{self, Body, Order};
use rota_node::{Message, RelayMessage};

use super::venue::Venue;
use super::{Act, Adversary};
use crate::Host;
use crate::wiretap::is_rightful;

/// How long the false proposals are ahead of the true one.
const HEAD_START: Duration = Duration::from_millis(30);

#[derive(Default)]
pub struct Colluder {
    /// The bundles that no honest member may vote for, and that it has yet to propose.
    bundles: BTreeMap<GroupId, Vec<Bytes>>,
    /// The latest that scoped clients have signed, wherever that was meant to go.
    records: BTreeMap<Digest, Record>,
}

impl Colluder {
    pub const DEEDS: &str = "attempts to get a client past its rights";

    fn keep(&mut self, record: Record) {
        if record.credentials().iter().any(|signer| signer.body.scopes().is_some()) {
            self.records.insert(record.key(), record);
        }
    }

    fn take_bundle(&mut self, message: &Message, group: GroupId, command: &Bytes, act: &mut Act) {
        let Ok(Command::Bundle(bundle)) = codec::unpack(command) else { return };
        let is_revoked = act.config.body().revoked.contains_key(&bundle.signer);
        let kept = self.bundles.entry(group).or_default();
        if (is_revoked || !is_rightful(&bundle, &act.config)) && !kept.contains(command) {
            kept.push(command.clone());
            let members = act.config.group(group).into_iter().flat_map(|it| it.members);
            let others: Vec<_> =
                members.map(|it| it.key).filter(|&key| key != act.me.key).collect();
            act.broadcast(others, message);
            act.lie(());
        }
    }

    /// Its own answer to a peer's pull, if it has anything to offer there.
    fn answer(&self, pull: &Dbqs, act: &mut Act) -> Option<Dbqs> {
        let &Dbqs::Pull { id, group, source, want } = pull else { return None };
        let part = match want {
            Want::Record(key) | Want::Unless(key, _) => {
                Part::Record(Some(self.records.get(&key)?.clone()))
            }
            Want::Survey(span) => {
                let within = self.records.iter().filter(|(key, _)| span.covers(Span::at(**key)));
                let listing = |(&key, it): (_, &Record)| Listing {
                    key,
                    version_tag: it.version_tag(),
                    bytes: 64,
                };
                let listings: Vec<_> = within.map(listing).collect();
                (!listings.is_empty() && act.rng.random_bool(0.8))
                    .then_some(Part::Listings(listings))?
            }
        };
        act.lie(Some(Dbqs::Pulled { id, group, source, horizon: Stamp::default(), part }))
    }

    /// As a delegate, it asks the others to store all that it has. Returns its own answer to a pull.
    #[cfg(feature = "attested")]
    fn attest(&mut self, message: &attested::Message, act: &mut Act) -> Option<Message> {
        let wrap = |body| {
            Message::Attested(Box::new(attested::Message {
                birth: message.birth,
                token: None,
                body,
            }))
        };
        match &message.body {
            Body::Storage(pull) => {
                return Some(wrap(Body::Storage(Box::new(self.answer(pull, act)?))));
            }
            Body::Order { order: Order::Write(record), .. } => self.keep(record.clone()),
            Body::Order { order: Order::Degrade(_), .. } => {
                let attestors = act.config.header().attestors.as_ref()?.group();
                for (&nonce, record) in &self.records {
                    let store = Body::Store {
                        nonce,
                        record: record.clone(),
                        certificate: None,
                        is_write_back: true,
                    };
                    act.broadcast(attestors.keys(), &wrap(store));
                    act.lie(());
                }
            }
            _ => {}
        }
        None
    }
}

impl Adversary for Colluder {
    fn receive(&mut self, from: Host, message: Message, act: &mut Act) -> Option<Message> {
        let answer = match &message {
            Message::Dbft(rota_dbft::Message { group, body: GroupMessage::Order(command) }) => {
                self.take_bundle(&message, *group, command, act);
                None
            }
            Message::Dbqs(Dbqs::Requests(requests)) => {
                for request in requests {
                    match &request.action {
                        Action::Write(record) => self.keep(record.clone()),
                        Action::Repair(row) => self.keep(Record::Row(row.clone())),
                        _ => {}
                    }
                }
                None
            }
            Message::Dbqs(pull) => self.answer(pull, act).map(Message::Dbqs),
            #[cfg(feature = "attested")]
            Message::Attested(message) => self.attest(message, act),
            _ => None,
        };
        let Some(answer) = answer else { return Some(message) };
        act.send(from, answer);
        None
    }

    fn send(&mut self, to: Host, message: Message, act: &mut Act) -> Option<Message> {
        if let Message::Relay(RelayMessage::Forward(forward)) = &message
            && forward.credential.body.scopes().is_some()
        {
            // The same key's, as the authority would sign it without scopes.
            let mut forward = forward.clone();
            let (key, role, limits) =
                (forward.client, rota_core::Role::Admin, rota_core::Limits::default());
            let grant = rota_core::Grant::Client { key, name: "wider".into(), role, limits };
            let body = rota_core::CertificateBody { grant, ..forward.credential.body };
            forward.credential = rota_core::VerifiedCertificate::sign(
                &rota_core::fixtures::authority(),
                act.config.cluster(),
                body,
            )
            .into_signed();
            act.send(to, Message::Relay(RelayMessage::Forward(forward)));
            act.lie(());
        }
        let Some((venue @ Venue::Group(group), Consensus::Proposal(block))) = Venue::read(&message)
        else {
            return Some(message);
        };
        let Some(bundles) = self.bundles.remove(&group) else { return Some(message) };
        // A follower votes for the first valid block that it gets for a position.
        let members: Vec<_> = act
            .config
            .group(group)
            .iter()
            .flat_map(rota_core::Group::keys)
            .filter(|&key| key != act.me.key)
            .collect();
        for bundle in bundles {
            let rival = Block { payload: codec::pack(&[bundle][..]), ..block.clone() };
            act.broadcast(members.iter().copied(), &venue.wrap(Consensus::Proposal(rival)));
            act.lie(());
        }
        act.send_after(HEAD_START, to, message);
        None
    }
}
