//! One order at its delegate. What to do next follows from the votes so far.
//!
//! | order | steps, each a round among the members |
//! | --- | --- |
//! | read | ask what they hold; store the chosen copy if some lack it; sign |
//! | write | in the dissemination state, certify; store; sign |
//! | degrade | sign the token; sign the new state, which shows that a quorum has switched |

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::{
    Attestors, ClusterId, Digest, LinkId, PublicKey, Refusal, Seat, ServiceSignature, Signed, Time,
};
use rota_threshold::Gathering;

use super::evidence::{Attestation, Finding, State, Vote};
use super::message::{Answer, Body, Order, SignRequest, Switch};
use rota_dbqs::{Record, Version};

pub(super) const RESEND: Duration = Duration::from_millis(300);

pub(super) struct Signing {
    pub sign_request: SignRequest,
    pub subject: Digest,
    pub partials: Gathering,
}

pub(super) struct Operation {
    /// `None` if the delegate has set it itself.
    pub client: Option<(PublicKey, LinkId)>,
    pub order: Order,
    pub expires: Time,
    /// What its client has been charged, for the order and the copies.
    pub weight: usize,
    pub progress: Progress,
}

/// Of one try, in one group and one state.
#[derive(Default)]
pub(super) struct Progress {
    /// The first of each member, which is the lowest of an honest one.
    holds: BTreeMap<Seat, Signed<Vote>>,
    took: BTreeMap<Seat, Signed<Vote>>,
    /// Those that have proved themselves.
    pub copies: BTreeMap<Version, Record>,
    pub known: Option<Version>,
    /// Of the record that is written, or of the delegate's own copy.
    pub certificate: Option<(Version, ServiceSignature)>,
    pub refusals: BTreeMap<Seat, Refusal>,
    storing: Option<Version>,
    pub signing: Option<Signing>,
    next_send: Time,
}

/// What all of a delegate's operations go by.
#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub cluster: ClusterId,
    pub attestors: &'a Attestors,
    pub state: State,
}

/// The version that a member holds of a name; `None` if the name has never been written.
type Held = Option<Version>;

fn held(vote: &Signed<Vote>) -> Held {
    let Finding::Holds(_, version) = vote.body.0.finding else { return None };
    version
}

impl Progress {
    /// `vote` is genuine, and of this try.
    pub fn hear(&mut self, seat: Seat, vote: Signed<Vote>) {
        match vote.body.0.finding {
            Finding::Holds(..) => _ = self.holds.entry(seat).or_insert(vote),
            Finding::Took { version, .. } if Some(version) == self.storing => {
                _ = self.took.insert(seat, vote)
            }
            _ => {}
        }
    }

    pub fn has_asked(&self, seat: Seat) -> bool {
        self.holds.contains_key(&seat)
    }

    /// The lowest that a read quorum is not above, so that a liar's unfinished write is passed over once
    /// enough others have answered. `None` until there is such a version whose copy the delegate has.
    fn choice(&self, context: Context) -> Option<Held> {
        let mut versions: Vec<_> = self.holds.values().map(held).collect();
        versions.sort();
        let mut high_enough =
            versions.into_iter().skip(context.state.read_quorum(context.attestors.quorums()) - 1);
        high_enough.find(|version| version.is_none_or(|version| self.copies.contains_key(&version)))
    }

    fn certificate_of(&self, version: Option<Version>) -> Option<ServiceSignature> {
        self.certificate.filter(|&(of, _)| Some(of) == version).map(|(_, certificate)| certificate)
    }

    fn attest(
        &self,
        attestation: Attestation,
        certificate: Option<ServiceSignature>,
        context: Context,
    ) -> Option<SignRequest> {
        let votes: Vec<_> = self.holds.values().chain(self.took.values()).cloned().collect();
        let is_borne_out =
            attestation.is_borne_out(&votes, context.attestors.quorums(), || certificate.is_some());
        is_borne_out.then(|| SignRequest::Attest {
            attestation: Box::new(attestation),
            votes,
            certificate,
        })
    }
}

impl Operation {
    /// The record to store and the sign request to make, as far as there are any yet.
    fn steps(&self, nonce: Digest, context: Context) -> (Option<Record>, Option<SignRequest>) {
        let (progress, is_degraded) = (&self.progress, context.state == State::Dissemination);
        let attest = |finding, certificate| {
            progress.attest(
                Attestation {
                    nonce,
                    birth: context.attestors.birth,
                    state: context.state,
                    finding,
                },
                certificate,
                context,
            )
        };
        match &self.order {
            Order::Read(key) => progress.choice(context).map_or((None, None), |chosen| {
                let copy = chosen.and_then(|version| progress.copies.get(&version).cloned());
                (copy, attest(Finding::Holds(*key, chosen), progress.certificate_of(chosen)))
            }),
            Order::Write(Record::Object(head, _))
                if is_degraded && progress.certificate.is_none() =>
            {
                (None, Some(SignRequest::Certify(head.clone())))
            }
            Order::Write(record) => {
                let took = record.version().map(|version| Finding::Took {
                    key: record.key(),
                    version,
                    is_certified: is_degraded,
                });
                (Some(record.clone()), took.and_then(|took| attest(took, None)))
            }
            Order::Degrade(alarm) if !is_degraded => (
                None,
                Some(SignRequest::Switch(
                    Switch { period: context.attestors.period },
                    alarm.clone(),
                )),
            ),
            Order::Degrade(_) | Order::State => (None, attest(Finding::State, None)),
            // A delegate has made a `Read` of it.
            Order::ReadNamed(_) => (None, None),
        }
    }

    /// Gives `send` what is due, with the seat that it is for. Returns when to call it again.
    pub fn advance(
        &mut self,
        nonce: Digest,
        context: Context,
        now: Time,
        mut send: impl FnMut(Seat, Body),
    ) -> Time {
        let (record, sign_request) = self.steps(nonce, context);
        let (progress, is_read) = (&mut self.progress, matches!(self.order, Order::Read(_)));
        let is_first = progress.next_send == Time::ZERO;
        let is_due = now >= progress.next_send;
        if is_due {
            progress.next_send = now + RESEND;
        }
        let seats = 0..context.attestors.members.len() as Seat;
        if let (Order::Read(key), true) = (&self.order, is_due) {
            for seat in seats.clone().filter(|&seat| !progress.has_asked(seat)) {
                send(seat, Body::Ask { nonce, key: *key, known: progress.known });
            }
        }
        if let Some(record) = record {
            let version = record.version();
            let is_new = std::mem::replace(&mut progress.storing, version) != version;
            progress.took.retain(|_, _| !is_new);
            let is_agreed = is_read && progress.holds.values().all(|vote| held(vote) >= version);
            let lacks = |seat: &Seat| {
                !progress.took.contains_key(seat)
                    && progress.holds.get(seat).is_none_or(|vote| held(vote) != version)
            };
            // A certificate costs each member a pairing, and a write-back can do without.
            let certificate = progress.certificate_of(version).filter(|_| !is_read);
            for seat in
                seats.clone().filter(lacks).filter(|_| is_new && !is_agreed || is_due && !is_first)
            {
                send(
                    seat,
                    Body::Store {
                        nonce,
                        record: record.clone(),
                        certificate,
                        is_write_back: is_read,
                    },
                );
            }
        }
        let subject =
            sign_request.as_ref().map(|sign_request| sign_request.subject(context.cluster));
        let old = progress.signing.take().filter(|old| Some(old.subject) == subject);
        if let Some((sign_request, subject)) = sign_request.zip(subject) {
            let (is_new, partials) =
                old.map_or((true, Gathering::default()), |old| (false, old.partials));
            for seat in seats.filter(|&seat| (is_new || is_due) && !partials.has_heard(seat)) {
                send(seat, Body::Sign { nonce, sign_request: Box::new(sign_request.clone()) });
            }
            progress.signing = Some(Signing { sign_request, subject, partials });
        }
        progress.next_send
    }

    pub fn answer(&self, attestation: Attestation, signature: ServiceSignature) -> Answer {
        let value = match attestation.finding {
            Finding::Holds(_, Some(version)) => {
                self.progress.copies.get(&version).and_then(Record::value)
            }
            _ => None,
        };
        Answer { attestation, signature, value }
    }
}
