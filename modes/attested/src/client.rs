//! Asks one delegate, and one more each time that no genuine answer has come.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use rota_core::{
    Access, Attestors, Author, Config, Digest, Env, Epoch, Latency, Need, PublicKey, Refusal,
    SignedHeader, StoreKind, Time, Verified,
};

use super::evidence::Finding;
use super::message::{self, Alarm, Body, Message, Order};
use super::{Attested, BoxedIo, Receipt};
use rota_dbqs::{Count, Failure, ObjectName, Record};
use rota_mode::{Ended, Job};

#[derive(Clone, Debug)]
pub enum Call {
    Get(ObjectName),
    /// A read, and then a write of the next version.
    Put(ObjectName, Bytes),
    State,
    /// With the reason.
    Degrade(String),
}

impl Call {
    /// The scope that the call takes; `None` if it is for admins.
    pub fn need(&self) -> Option<Need<'_>> {
        match self {
            Self::Get(name) => Some(name.need(Access::Read).in_store(StoreKind::Attested)),
            Self::Put(name, _) => Some(name.need(Access::Write).in_store(StoreKind::Attested)),
            Self::State => Some(Need::any(Access::Read, StoreKind::Attested)),
            Self::Degrade(_) => None,
        }
    }
}

/// The result of checking one delegate's answer: its receipt, if the group's signature on it is genuine.
pub struct Verdict {
    call: u64,
    from: PublicKey,
    receipt: Option<Box<Receipt>>,
}

struct Operation {
    call: Call,
    /// Once a put has read. \[S17\] It is signed once.
    write: Option<Record>,
    attempt: Option<Attempt>,
}

/// At one order, in one group.
struct Attempt {
    salt: [u8; 16],
    birth: Epoch,
    began: Time,
    sends: u32,
    next_send: Time,
    /// Each delegate gets one answer checked.
    answered: BTreeSet<PublicKey>,
    refusals: BTreeMap<PublicKey, Refusal>,
}

pub struct Client {
    author: Author,
    operations: BTreeMap<u64, Operation>,
    /// The last that gave a genuine answer.
    delegate: Option<PublicKey>,
    latency: Latency,
    jobs: Vec<Job<Verdict>>,
}

impl Operation {
    fn order(&self, author: &Author, attestors: &Attestors) -> Order {
        match (&self.call, &self.write) {
            (_, Some(record)) => Order::Write(record.clone()),
            (Call::Get(name) | Call::Put(name, _), None) => match author.credential.body.scopes() {
                Some(_) => Order::ReadNamed(name.clone()),
                None => Order::Read(name.key()),
            },
            (Call::State, None) => Order::State,
            (Call::Degrade(reason), None) => {
                let alarm = Alarm { period: attestors.period, reason: reason.clone() };
                let alarm = Verified::sign(&author.key, author.cluster, alarm).into_signed();
                Order::Degrade(Some(Box::new((alarm, author.credential.clone()))))
            }
        }
    }

    /// A delegate can have the group answer another question under the same nonce.
    fn is_answered_by(&self, receipt: &Receipt) -> bool {
        let attestation = receipt.answer.attestation;
        match (&self.call, &self.write, attestation.finding) {
            (_, Some(record), Finding::Took { key, version, .. }) => {
                (key, Some(version)) == (record.key(), record.version())
            }
            (Call::Get(name) | Call::Put(name, _), None, Finding::Holds(key, _)) => {
                key == name.key()
            }
            (Call::State, None, Finding::State) => true,
            (Call::Degrade(_), None, Finding::State) => {
                attestation.state == super::State::Dissemination
            }
            _ => false,
        }
    }
}

impl Client {
    fn attempt(&mut self, nonce: Digest) -> Option<(u64, &mut Attempt)> {
        let me = self.author.key.public();
        let mut attempts =
            self.operations.iter_mut().filter_map(|(&id, it)| Some((id, it.attempt.as_mut()?)));
        attempts.find(|(_, attempt)| message::nonce(me, attempt.salt) == nonce)
    }
}

impl rota_mode::Client<Attested> for Client {
    type Done = Verdict;

    fn new(author: Author) -> Self {
        let (operations, delegate, latency, jobs) = Default::default();
        Self { author, operations, delegate, latency, jobs }
    }

    fn start(&mut self, id: u64, call: Call) {
        self.operations.insert(id, Operation { call, write: None, attempt: None });
    }

    fn calls(&self) -> impl Iterator<Item = u64> {
        self.operations.keys().copied()
    }

    fn cancel(&mut self, id: u64) -> bool {
        self.operations.remove(&id).is_some_and(|it| {
            it.write.is_some() || matches!(it.call, Call::Degrade(_)) && it.attempt.is_some()
        })
    }

    fn advance(&mut self, config: &Config, io: &mut BoxedIo) -> Vec<Ended<Attested>> {
        let Some(attestors) = config.header().attestors.as_deref() else { return Vec::new() };
        for operation in self.operations.values_mut() {
            let old = operation.attempt.take().filter(|attempt| attempt.birth == attestors.birth);
            let mut attempt = old.unwrap_or_else(|| {
                let (answered, refusals) = Default::default();
                Attempt {
                    salt: io.entropy.array(),
                    birth: attestors.birth,
                    began: io.now,
                    sends: 0,
                    next_send: Time::ZERO,
                    answered,
                    refusals,
                }
            });
            if io.every(2 * self.latency.hedge(), &mut attempt.next_send) {
                let first = self
                    .delegate
                    .and_then(|key| attestors.seat(key))
                    .unwrap_or(attempt.salt[0].into());
                let delegate = &attestors.members
                    [(usize::from(first) + attempt.sends as usize) % attestors.members.len()];
                let body = Body::Order {
                    salt: attempt.salt,
                    order: operation.order(&self.author, attestors),
                };
                io.send(delegate, Box::new(Message { birth: attestors.birth, token: None, body }));
                attempt.sends += 1;
            }
            operation.attempt = Some(attempt);
        }
        Vec::new()
    }

    fn handle(
        &mut self,
        header: SignedHeader,
        from: PublicKey,
        message: Box<Message>,
    ) -> Option<Ended<Attested>> {
        let attestors = header.header.attestors.as_ref().filter(|it| it.seat(from).is_some())?;
        match message.body {
            // [S16] The lease vouches for no group that has ended.
            Body::Answer(answer) if answer.attestation.birth == attestors.birth => {
                let (call, attempt) = self.attempt(answer.attestation.nonce)?;
                attempt.answered.insert(from).then_some(())?;
                let receipt = Box::new(Receipt { header, answer: *answer });
                self.jobs.push(Box::new(move || Verdict {
                    call,
                    from,
                    receipt: receipt.is_attested().then_some(receipt),
                }));
                None
            }
            Body::Refused { nonce, reason } => {
                let (id, attempt) = self.attempt(nonce)?;
                if attempt.refusals.insert(from, reason).is_none() {
                    attempt.next_send = Time::ZERO;
                }
                let agreeing = attempt.refusals.values().filter(|&&other| other == reason).count();
                (agreeing >= attestors.quorums().witnesses()).then(|| {
                    self.operations.remove(&id).map(|_| (id, Err(Failure::Refused(reason))))
                })?
            }
            _ => None,
        }
    }

    fn poll_job(&mut self) -> Option<Job<Verdict>> {
        self.jobs.pop()
    }

    fn handle_done(
        &mut self,
        Verdict { call, from, receipt }: Verdict,
        env: &Env,
    ) -> Option<Ended<Attested>> {
        let operation = self.operations.get_mut(&call)?;
        let receipt = receipt.filter(|receipt| operation.is_answered_by(receipt))?;
        self.latency.observe(env.now - operation.attempt.take()?.began);
        self.delegate = Some(from);
        let outcome = match (&operation.call, receipt.answer.attestation.finding) {
            (Call::Put(name, value), Finding::Holds(_, latest)) => {
                let count = latest.map(|version| version.count).unwrap_or_default();
                match (count.next(name, receipt.header.header.epoch.max(count.epoch)), latest) {
                    (None, Some(version)) => Err(Failure::Frozen(version.writer)),
                    (next, _) => {
                        let next = next.unwrap_or_default();
                        let count = Count { counter: next.counter.max(env.date.0), ..next };
                        operation.write = Some(Record::object(
                            &self.author,
                            name.clone(),
                            count,
                            Some(value.clone()),
                        ));
                        return None;
                    }
                }
            }
            _ => Ok(receipt),
        };
        self.operations.remove(&call).map(|_| (call, outcome))
    }
}
