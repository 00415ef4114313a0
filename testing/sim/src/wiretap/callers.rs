//! A client believes only a quorum of one group, and only under a lease.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rota_core::{Digest, Epoch, GroupId, PublicKey, Time};
use rota_dbft::{GroupMessage, Outcome, ReplyDigest, RequestId};
use rota_dbqs::{Message as Dbqs, Reply};
use rota_ms::{ConfigMessage, Nonce};
use rota_node::{Answer, Call, Message};

use super::handover::item_of;
use crate::auditor::Auditor;
use crate::checks::ensure;
use crate::{Host, Verdict};

/// A result can wait this long for the check of a signature, after its last reply was taken.
const CHECKING: Duration = Duration::from_millis(20);

/// What a call takes to succeed.
#[derive(Clone, Copy, Debug)]
enum Need {
    Answers(Digest),
    Acknowledgements(Digest),
    /// The caller of a put in a series gets its own part of the series' reply.
    MatchingReplies {
        is_in_series: bool,
    },
}

/// The group that a reply comes from, and the block if it names one.
type Source = (GroupId, Option<Digest>);

/// One client's side of the wire.
#[derive(Default)]
struct Caller {
    /// What goes through a proxy is not followed.
    uses_proxies: bool,
    /// Each with the time at which it began.
    calls: BTreeMap<u64, (Time, Need)>,
    /// The latest, and when it was first sent.
    nonce: Option<(Nonce, Time)>,
    /// For each epoch that it has been granted a lease for: the latest time that this can count from.
    leases: BTreeMap<Epoch, Time>,
    /// The latest whose Config it has been sent.
    epoch: Epoch,
    asked: BTreeMap<u64, BTreeSet<(Digest, GroupId)>>,
    /// By item and by whether they are acknowledgements: when each member last answered for each group.
    answers: BTreeMap<(Digest, bool), BTreeMap<GroupId, BTreeMap<PublicKey, Time>>>,
    /// By request, source, stamp and the result's hash.
    replies: BTreeMap<(RequestId, Source, u64, Digest), BTreeSet<PublicKey>>,
    /// When a quorum last agreed on each result, by its hash.
    agreed: BTreeMap<Digest, Time>,
    /// The requests on which a quorum has agreed before any node had committed their block.
    early: BTreeSet<RequestId>,
    /// The requests that a member has found stale.
    stale: BTreeSet<RequestId>,
}

#[derive(Default)]
pub(crate) struct Callers(BTreeMap<Host, Caller>);

impl Callers {
    pub fn counts(&self) -> [(&'static str, usize); 2] {
        [
            ("results before their commit", self.0.values().map(|it| it.early.len()).sum()),
            ("stale sequence numbers", self.0.values().map(|it| it.stale.len()).sum()),
        ]
    }

    pub fn begin(&mut self, client: Host, id: u64, call: &Call, now: Time) {
        let need = match call {
            Call::Dbqs(rota_dbqs::Call::GetObject(name)) => Need::Answers(name.key()),
            Call::Dbqs(rota_dbqs::Call::PutObject(name, _)) => Need::Acknowledgements(name.key()),
            Call::Dbqs(rota_dbqs::Call::PutChunk(chunk)) => Need::Acknowledgements(chunk.key()),
            Call::Dbft(call) => Need::MatchingReplies { is_in_series: call.is_joinable() },
            _ => return,
        };
        self.0.entry(client).or_default().calls.insert(id, (now, need));
    }

    pub fn sent(&mut self, client: Host, message: &Message, now: Time) {
        let caller = self.0.entry(client).or_default();
        match message {
            Message::Relay(_) => caller.uses_proxies = true,
            &Message::Ms(rota_ms::Message::AskLease(nonce)) => {
                caller.nonce =
                    caller.nonce.filter(|(last, _)| *last == nonce).or(Some((nonce, now)));
            }
            Message::Dbqs(Dbqs::Requests(requests)) => {
                for request in requests {
                    let target = item_of(&request.action).map(|key| (key, request.group));
                    caller.asked.entry(request.id).or_default().extend(target);
                }
            }
            _ => {}
        }
    }

    pub fn delivered(
        &mut self,
        (client, from): (Host, PublicKey),
        message: &Message,
        auditor: &Auditor,
        now: Time,
    ) {
        let caller = self.0.entry(client).or_default();
        match message {
            Message::Ms(rota_ms::Message::Lease(grant)) => {
                caller.leases.extend(caller.nonce.map(|(_, asked)| (grant.epoch, asked)));
            }
            Message::Ms(
                rota_ms::Message::Config(ConfigMessage::Update(update))
                | rota_ms::Message::Announce { update, .. },
            ) => caller.epoch = caller.epoch.max(update.signed.header.epoch),
            Message::Dbqs(Dbqs::Replies(replies)) => {
                for (id, reply) in replies {
                    for &(key, group) in caller.asked.get(id).into_iter().flatten() {
                        let kind = (key, matches!(reply, Reply::Stored));
                        let answers = caller.answers.entry(kind).or_default();
                        answers.entry(group).or_default().insert(from, now);
                    }
                }
            }
            &Message::Dbft(rota_dbft::Message { group, body: GroupMessage::Digests(ref all) }) => {
                for it in all {
                    caller.count((it.id, (group, None), it.stamp, it.digest), from, auditor, now);
                }
            }
            &Message::Dbft(rota_dbft::Message { group, ref body }) => {
                let (block, all) = body.replies().unwrap_or_default();
                for reply in all {
                    caller.stale.extend((reply.outcome == Outcome::Stale).then_some(reply.id));
                    let Outcome::Done(result) = &reply.outcome else { continue };
                    let alike = (reply.id, (group, block), reply.stamp, ReplyDigest::hash(result));
                    caller.count(alike, from, auditor, now);
                }
            }
            _ => {}
        }
    }

    /// `answer` is `None` if the call has failed.
    pub fn end(
        &mut self,
        (client, id): (Host, u64),
        answer: Option<&Answer>,
        auditor: &Auditor,
        now: Time,
    ) -> Verdict {
        let caller = self.0.entry(client).or_default();
        let (Some((began, need)), Some(answer), false) =
            (caller.calls.remove(&id), answer, caller.uses_proxies)
        else {
            return Ok(());
        };
        // [S16]
        let longest = auditor.configs().map(|config| config.settings().lease).max();
        let mut leases = caller.leases.range(..=caller.epoch).map(|(_, &asked)| asked);
        ensure(leases.any(|asked| now <= asked + longest.unwrap_or_default() + CHECKING), || {
            format!("client {client} takes a result without a lease for any Config that it has")
        })?;
        // [S2] [S17] [S21]
        ensure(caller.has_met(need, answer, began, auditor), || {
            format!("client {client} takes a result without a quorum's {need:?}")
        })
    }
}

impl Caller {
    fn count(
        &mut self,
        alike: (RequestId, Source, u64, Digest),
        from: PublicKey,
        auditor: &Auditor,
        now: Time,
    ) {
        let (request, (group, block), _, result) = alike;
        let members = self.replies.entry(alike).or_default();
        members.insert(from);
        if auditor.is_quorum(group, members.iter()) {
            self.agreed.insert(result, now);
            let is_early = block.is_some_and(|block| !auditor.has_committed(block));
            self.early.extend(is_early.then_some(request));
        }
    }

    fn has_met(&self, need: Need, answer: &Answer, began: Time, auditor: &Auditor) -> bool {
        let has_quorum = |kind| {
            self.answers.get(&kind).into_iter().flatten().any(|(&group, members)| {
                let since = members.iter().filter(|&(_, &time)| time >= began);
                auditor.is_quorum(group, since.map(|(member, _)| member))
            })
        };
        match (need, answer) {
            (Need::Answers(key), _) => has_quorum((key, false)),
            (Need::Acknowledgements(key), _) => has_quorum((key, true)),
            (Need::MatchingReplies { is_in_series: false }, Answer::Response(response)) => {
                self.agreed.get(&ReplyDigest::hash(&response.reply)) >= Some(&began)
            }
            (Need::MatchingReplies { .. }, _) => self.agreed.values().any(|&time| time >= began),
        }
    }
}
