//! Lies to clients.

use std::collections::BTreeMap;

use rand::RngExt;
use rand::seq::IndexedRandom;
use rota_core::{Body, Digest, Refusal, Stamp};
use rota_dbft::{GroupMessage, Outcome, RequestId};
use rota_dbqs::{Action, Message as Dbqs, Record, Reply, VersionTag};
use rota_ms::{Answer, ConfigMessage, Content, EpochMessage};
use rota_node::{Mark, MarkMessage, Message};

use super::{Act, Adversary, in_epoch, in_group};
use crate::Host;

/// Acknowledges writes that it drops, and answers each query as it did the first time.
#[derive(Default)]
pub struct Stale {
    queries: BTreeMap<RequestId, Digest>,
    first_answers: BTreeMap<Digest, rota_dbft::Reply>,
}

impl Adversary for Stale {
    fn receive(&mut self, from: Host, mut message: Message, act: &mut Act) -> Option<Message> {
        // It answers in full where a digest is asked for, so that the answer can be an old one.
        if let Some(body) = in_group(&mut message)
            && let GroupMessage::Read(requests) | GroupMessage::DigestRead(requests) = body
        {
            let question =
                |r: &rota_dbft::Request| (r.id, Digest::of("query", &(&r.name.item, &r.action)));
            self.queries.extend(requests.iter().map(question));
            *body = GroupMessage::Read(std::mem::take(requests));
        }
        match message {
            Message::Dbqs(Dbqs::Requests(mut requests)) => {
                let writes = requests.extract_if(.., |request| {
                    matches!(request.action, Action::Write(_) | Action::Repair(_))
                });
                let stored: Vec<_> =
                    writes.map(|write| act.lie((write.id, Reply::Stored))).collect();
                if !stored.is_empty() {
                    act.send(from, Message::Dbqs(Dbqs::Replies(stored)));
                }
                Some(Message::Dbqs(Dbqs::Requests(requests)))
            }
            Message::Dbqs(Dbqs::Pulled { part: rota_dbqs::Part::Record(_), .. }) => None,
            _ => Some(message),
        }
    }

    fn send(&mut self, _: Host, mut message: Message, act: &mut Act) -> Option<Message> {
        if let Some(GroupMessage::Replies(replies)) = in_group(&mut message) {
            for reply in replies {
                if let Some(&query) = self.queries.get(&reply.id) {
                    let first = self.first_answers.entry(query).or_insert_with(|| reply.clone());
                    *reply = act.lie(rota_dbft::Reply { id: reply.id, ..first.clone() });
                }
            }
        }
        Some(message)
    }
}

/// Makes up values, versions, sequence numbers, stamps, refusals, Configs and marks.
pub struct Forger;

fn forge_item(reply: &mut Reply, act: &mut Act) {
    match (act.rng.random_range(0..5), &mut *reply) {
        (0, _) => *reply = Reply::Absent(Stamp(if act.rng.random() { u64::MAX } else { 0 })),
        (1, _) => *reply = Reply::Refused(Refusal::Revoked),
        (2, Reply::Record(Record::Object(head, _)) | Reply::Head(head)) => {
            head.version.count.counter = u64::MAX;
        }
        (2, Reply::VersionTag(VersionTag::Object(version))) => version.count.counter = u64::MAX,
        (3, _) => *reply = Reply::Crowded,
        (_, Reply::VersionTag(VersionTag::Object(version))) => version.count = Default::default(),
        (2, Reply::Row(row, _)) => row.cells_mut().for_each(|cell| cell.stamp.0 += 1),
        (_, Reply::Row(row, _)) => {
            row.cells_mut().flat_map(|cell| &mut cell.value).for_each(|value| act.spoil(value))
        }
        (_, Reply::Columns(columns)) => columns
            .0
            .iter_mut()
            .flat_map(|(_, cell)| &mut cell.value)
            .for_each(|value| act.spoil(value)),
        (_, Reply::Record(Record::Object(head, value))) => {
            head.version.count.counter = head.version.count.counter.saturating_add(1);
            act.spoil(value);
        }
        (_, Reply::Record(Record::Chunk(_, chunk))) => act.spoil(chunk),
        _ => *reply = Reply::Stored,
    }
}

fn forge_result(reply: &mut rota_dbft::Reply, act: &mut Act) {
    let outcomes =
        [Outcome::NotYet, Outcome::Unknown, Outcome::Stale, Outcome::Refused(Refusal::Expired)];
    match (act.rng.random_range(0..5), &mut reply.outcome) {
        (0, _) => reply.sequence = u64::MAX,
        (1, _) => reply.sequence = 0,
        (2, Outcome::Done(bytes)) => act.spoil(bytes),
        (3, _) => reply.stamp = act.rng.random(),
        (_, outcome) => *outcome = outcomes.choose(act.rng).cloned().unwrap_or(Outcome::NotYet),
    }
}

impl Adversary for Forger {
    fn send(&mut self, to: Host, mut message: Message, act: &mut Act) -> Option<Message> {
        if let Some(EpochMessage::Tell { answer, .. }) = in_epoch(&mut message) {
            *answer = Answer::Refused(Refusal::Superseded);
            return act.lie(Some(message));
        }
        match &mut message {
            Message::Dbqs(Dbqs::Replies(replies)) => {
                replies.iter_mut().for_each(|(_, reply)| forge_item(reply, act))
            }
            Message::Dbft(rota_dbft::Message {
                body: GroupMessage::Replies(replies) | GroupMessage::BlockReplies { replies, .. },
                ..
            }) => {
                replies.iter_mut().for_each(|reply| forge_result(reply, act));
            }
            Message::Dbft(rota_dbft::Message { body: GroupMessage::Digests(digests), .. }) => {
                digests.iter_mut().for_each(|it| match act.rng.random_range(0..3) {
                    0 => it.digest = Digest(act.rng.random()),
                    1 => it.stamp = act.rng.random(),
                    _ => it.sequence = u64::MAX,
                });
            }
            Message::Ms(
                rota_ms::Message::Config(ConfigMessage::Update(update))
                | rota_ms::Message::Announce { update, .. },
            ) => match act.rng.random_range(0..3) {
                0 => update.signed.header.settings.lease *= 1000,
                1 => update.content = forged(update.content.clone()),
                _ => update.signed.header.epoch = update.signed.header.epoch.next(),
            },
            Message::Ms(rota_ms::Message::Lease(_)) => {
                let refusal = ConfigMessage::Refused { reason: Refusal::Revoked, absence: None };
                act.send(to, Message::Ms(refusal.into()));
                return act.lie(None);
            }
            Message::Mark(MarkMessage::Kept(Some(Mark { count, .. }))) => *count = u64::MAX,
            _ => return Some(message),
        }
        act.lie(Some(message))
    }
}

/// A body that is not the signed one. If there are labels it differs in those alone, which the
/// body's digest leaves out: the groups are unlisted, or stay as they were.
fn forged(content: Content) -> Content {
    match content {
        Content::LabelledExcerpt(..) | Content::LabelledDelta(..) => content.without_labels(),
        Content::Excerpt(_) | Content::Delta(..) => Content::Excerpt(Body::default().into()),
    }
}
