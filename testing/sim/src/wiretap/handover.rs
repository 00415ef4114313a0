//! What a new group's member must have heard from the group's predecessors before it speaks.

use std::collections::{BTreeMap, BTreeSet};

use rota_core::{Config, Digest, Group, GroupId, PublicKey, Recipient};
use rota_dbft::{GroupMessage, SignedCheckpoint};
use rota_dbqs::{Action, Message as Dbqs, Record, Reply};
use rota_hotstuff::Height;
use rota_ms::{EpochMessage, Operation};
use rota_node::{Envelope, Message};

use super::Party;
use crate::checks::ensure;
use crate::{Host, Verdict};

/// Something that a node hears from several members.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Evidence {
    /// An answer to a pull that was made for the group.
    Items(GroupId),
    /// A signature on the group's sealed state.
    Seal(GroupId),
    /// A signature on any state of the group.
    State(GroupId),
}

/// The group that a client has named, and the item, if the request is about one.
type Target = (GroupId, Option<Digest>);

#[derive(Default)]
pub(super) struct Handovers {
    heard: BTreeMap<(Host, Evidence), BTreeSet<PublicKey>>,
    /// By node, client and id. A request that is redirected keeps its id.
    asked: BTreeMap<(Host, Host, u64), Vec<Target>>,
}

impl Handovers {
    pub fn note(&mut self, me: &Party, (from, key): (Host, PublicKey), message: &Message) {
        let mut hear = |evidence, keys: &mut dyn Iterator<Item = PublicKey>| {
            self.heard.entry((me.host, evidence)).or_default().extend(keys);
        };
        match message {
            &Message::Dbqs(Dbqs::Pulled { group, .. }) => {
                hear(Evidence::Items(group), &mut [key].into_iter());
            }
            Message::Dbft(rota_dbft::Message {
                body: GroupMessage::Attest { attestations, .. },
                ..
            }) => {
                for SignedCheckpoint { checkpoint, signatures } in attestations {
                    hear(Evidence::State(checkpoint.group), &mut signatures.keys().copied());
                    if checkpoint.is_sealed {
                        hear(Evidence::Seal(checkpoint.group), &mut signatures.keys().copied());
                    }
                }
            }
            Message::Dbqs(Dbqs::Requests(requests)) => {
                for request in requests {
                    let target = (request.group, item_of(&request.action));
                    self.asked.entry((me.host, from, request.id)).or_default().push(target);
                }
            }
            _ => {}
        }
    }

    /// How many of the group's members, other than the node itself, have given it this evidence.
    fn others(&self, me: &Party, evidence: Evidence, group: &Group) -> usize {
        let heard = self.heard.get(&(me.host, evidence)).into_iter().flatten();
        heard.filter(|&&key| key != me.id.key && group.has_key(key)).count()
    }

    fn has_quorum(&self, me: &Party, evidence: Evidence, of: &Group) -> bool {
        self.others(me, evidence, of) + usize::from(of.has_key(me.id.key)) >= of.quorums().quorum()
    }

    fn has_pulled(&self, me: &Party, group: GroupId, predecessor: &Group) -> bool {
        self.has_quorum(me, Evidence::Items(group), predecessor)
    }

    pub fn check(&self, me: &Party, to: &[Recipient], envelope: &Envelope) -> Verdict {
        let Some(config) = me.config() else { return Ok(()) };
        match (&envelope.message, to) {
            // [S17]
            (&Message::Dbqs(Dbqs::Pulled { group, source, .. }), _) if group != source => {
                ensure(envelope.epoch >= group.birth, || {
                    format!("serves the successor of {source:?}, which it has not ended")
                })
            }
            // [S37] Of S18, this checks only that much: not which keys the answers were about.
            (Message::Dbqs(Dbqs::Replies(replies)), &[Recipient::Link(link)]) => {
                let mut answers = replies.iter().filter(|(_, reply)| rests_on_a_handover(reply));
                answers.try_for_each(|(id, _)| {
                    let asked = self.asked.get(&(me.host, link.0 as Host, *id));
                    let may_answer = |&target: &Target| self.may_answer(me, target, config);
                    ensure(asked.is_none_or(|targets| targets.iter().any(may_answer)), || {
                        "answers a client before it has heard from its group's predecessor".into()
                    })
                })
            }
            // [S19]
            (Message::Ms(rota_ms::Message::InEpoch(_, EpochMessage::Submit(request))), _)
                if request.signer == me.id.key =>
            {
                let Operation::Holds { groups, .. } = &request.body.operation else {
                    return Ok(());
                };
                groups.iter().try_for_each(|&group| {
                    let mut predecessors = config.predecessors(group).iter();
                    ensure(predecessors.all(|it| self.has_pulled(me, group, it)), || {
                        format!("reports {group:?} before it has heard from its predecessors")
                    })
                })
            }
            // [S23]
            (Message::Dbft(message), _) => {
                let GroupMessage::Attest { attestations, .. } = &message.body else {
                    return Ok(());
                };
                let mut first = attestations.iter().filter(|it| {
                    it.checkpoint.height == Height(0) && it.signatures.contains_key(&me.id.key)
                });
                ensure(first.all(|it| self.may_begin(me, it.checkpoint.group, config)), || {
                    format!(
                        "begins {:?} before a quorum has sealed what came before",
                        message.group
                    )
                })
            }
            _ => Ok(()),
        }
    }

    fn may_answer(&self, me: &Party, (id, key): Target, config: &Config) -> bool {
        let covers = |predecessor: &&Group| key.is_some_and(|key| predecessor.arc.contains(key));
        let (Some(predecessor), Some(group)) =
            (config.predecessors(id).iter().find(covers), config.group(id))
        else {
            return true;
        };
        let stays =
            predecessor.members.contains(&me.id) && group.quorums() >= predecessor.quorums();
        stays || self.has_pulled(me, id, predecessor)
    }

    /// A member that is late may take the first state from its own group.
    fn may_begin(&self, me: &Party, id: GroupId, config: &Config) -> bool {
        let is_certified = |group: Group| {
            self.others(me, Evidence::State(id), &group) >= group.quorums().witnesses()
        };
        config.predecessors(id).iter().all(|it| self.has_quorum(me, Evidence::Seal(it.id), it))
            || config.group(id).is_none_or(is_certified)
    }
}

pub(super) fn item_of(action: &Action) -> Option<Digest> {
    match action {
        Action::Write(item) => Some(item.key()),
        other => other.read().map(|(key, _)| key),
    }
}

/// Anyone may refuse, or hand out a chunk that it has.
fn rests_on_a_handover(reply: &Reply) -> bool {
    !matches!(reply, Reply::Refused(_) | Reply::Crowded | Reply::Record(Record::Chunk(..)))
}
