//! What an honest node never says, whatever it has been told and however often it has restarted.

use std::collections::{BTreeMap, BTreeSet};

use rota_core::{Digest, Epoch, LinkId, MemberId, Recipient, Signature};
use rota_hotstuff::{Message as Consensus, Position, View};
use rota_ms::{EpochMessage, Operation, Stage};
use rota_node::{Message, Node};

use crate::Verdict;
use crate::adversary::Venue;
use crate::checks::ensure;

/// Something about which a node has only one thing to say.
#[derive(PartialEq, Eq, PartialOrd, Ord, Debug)]
enum Topic {
    Commitment { attempt: u8 },
    Log { attempt: u8 },
    Acknowledgement { attempt: u8, dealer: LinkId },
}

#[derive(Default)]
struct Ballots {
    last_vote: Option<(Position, Signature)>,
    timed_out: View,
    /// The proposals that this process has got while it could vote for them.
    offered: BTreeSet<Position>,
    /// The same for earlier processes. A crash may have come between a vote's sync and its sending.
    offered_earlier: BTreeSet<Position>,
}

#[derive(Default)]
pub(super) struct Conduct {
    said: BTreeMap<(MemberId, Epoch, Topic), Digest>,
    ballots: BTreeMap<(MemberId, Venue), Ballots>,
}

impl Conduct {
    pub fn note(&mut self, me: MemberId, message: &Message) {
        if let Some((venue, position)) = Venue::proposal(message) {
            let ballots = self.ballots.entry((me, venue)).or_default();
            ballots.offered.extend((ballots.timed_out < position.view).then_some(position));
        }
    }

    /// Whether this is a vote that the node may have cast before.
    pub fn may_repeat(&self, me: MemberId, message: &Message) -> bool {
        let Some((venue, Consensus::Vote { position, .. })) = Venue::read(message) else {
            return false;
        };
        self.ballots.get(&(me, venue)).is_some_and(|ballots| {
            ballots.last_vote.is_some_and(|(last, _)| last == *position)
                || ballots.offered_earlier.contains(position)
        })
    }

    pub fn restart(&mut self, me: MemberId) {
        for (_, ballots) in self.ballots.iter_mut().filter(|((member, _), _)| *member == me) {
            ballots.offered_earlier.append(&mut ballots.offered);
        }
    }

    pub fn check(
        &mut self,
        me: MemberId,
        node: &Node,
        to: &[Recipient],
        message: &Message,
    ) -> Verdict {
        if let Some((venue, message)) = Venue::read(message) {
            return self.ballots.entry((me, venue)).or_default().check(message);
        }
        let &Message::Ms(rota_ms::Message::InEpoch(epoch, ref message)) = message else {
            return Ok(());
        };
        let mut say = |topic, what: Digest| {
            let breach = format!("contradicts its {topic:?} of epoch {epoch}");
            ensure(*self.said.entry((me, epoch, topic)).or_insert(what) == what, || breach)
        };
        match (message, to) {
            // [S12]
            (EpochMessage::Deal(deal), _) => {
                say(Topic::Commitment { attempt: deal.attempt }, Digest::of("", &deal.commitment))
            }
            (EpochMessage::Submit(request), _) if request.signer == me.key => {
                let Operation::Log { attempt, log } = &request.body.operation else {
                    return Ok(());
                };
                say(Topic::Log { attempt: *attempt }, Digest::of("", log))
            }
            (&EpochMessage::Dealt { attempt, signature, .. }, &[Recipient::Link(dealer)]) => {
                say(Topic::Acknowledgement { attempt, dealer }, Digest::of("", &signature))
            }
            // [S10]
            (EpochMessage::CoinShare { .. }, _) => {
                let is_current = node.config().is_some_and(|config| config.epoch() == epoch);
                ensure(!is_current || node.stage() > Some(Stage::Open), || {
                    format!("gives its share of the coin while epoch {epoch} is open")
                })
            }
            _ => Ok(()),
        }
    }
}

impl Ballots {
    /// \[S9\] The last vote may be repeated.
    fn check(&mut self, message: &Consensus) -> Verdict {
        match *message {
            Consensus::Vote { position, signature } => {
                let last = self.last_vote.replace((position, signature));
                let is_new = last.is_none_or(|(last, _)| last < position);
                let is_in_time =
                    self.timed_out < position.view || self.offered_earlier.contains(&position);
                let is_allowed = last == self.last_vote || is_new && is_in_time;
                ensure(is_allowed, || format!("votes at {position:?}, which it had ruled out"))
            }
            Consensus::Timeout { ref progress, .. } => {
                self.timed_out = self.timed_out.max(progress.view);
                Ok(())
            }
            _ => Ok(()),
        }
    }
}
