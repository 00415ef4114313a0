//! \[S16\] The holder's side of a lease: asks for one, verifies it, and renews it at half time.
//!
//! A lease is timed on the holder's own clock, from when its nonce was first sent. The committee
//! signed later than that, so no delay in the network can make a stale Config look fresh.

use std::collections::BTreeSet;
use std::time::Duration;

use rota_core::{ClusterId, Config, LinkId, Recipient, ServiceKey, Statement, Time};

use crate::Io;
use crate::job::{Job, Outcome};
use crate::lease_terms::{Grant, Lease, Nonce, Terms};
use crate::message::Message;

/// How long one node gets before the nonce goes to another as well.
const HEDGE: Duration = Duration::from_millis(300);
/// How many grants are checked at once, one for each link.
const MAX_VERIFYING: usize = 8;

/// The nonce that is out, and when it was first sent.
struct PendingNonce {
    nonce: Nonce,
    asked: Time,
    next_send: Time,
}

#[derive(Default)]
pub(crate) struct Holder {
    /// The lease in force, or the last that was.
    held: Option<Lease>,
    /// A verified lease that is not in force yet, since its Config may have yet to arrive.
    granted: Option<Lease>,
    request: Option<PendingNonce>,
    /// A lease that was asked for before this is renewed at once.
    wanted_since: Time,
    /// The node to ask first: the last that gave a genuine lease or Config.
    source: Option<Recipient>,
    verifying: BTreeSet<LinkId>,
    jobs: Vec<Job>,
}

impl Holder {
    pub fn is_valid(&self, config: &Config, now: Time) -> bool {
        self.held.is_some_and(|lease| now < lease.asked + config.settings().lease)
    }

    /// When the lease that is held runs out, or ran out. `None` until the first is granted.
    pub fn end(&self, config: &Config) -> Option<Time> {
        self.held.map(|held| held.asked + config.settings().lease)
    }

    /// Whether the lease shows that no later Config had been signed by `time`. If not, the next
    /// [`Holder::advance`] asks for one that does.
    pub fn vouches_for(&mut self, time: Time) -> bool {
        self.wanted_since = self.wanted_since.max(time);
        self.held.is_some_and(|lease| lease.asked >= time)
    }

    pub fn prefer(&mut self, source: Recipient) {
        self.source = Some(source);
    }

    pub fn advance(&mut self, config: &Config, io: &mut Io) {
        // A lease for epoch 9 says that epoch 8 is over. It must not keep epoch 8's Config in use,
        // so it waits for its own.
        if let Some(lease) = self.granted.take_if(|lease| lease.epoch <= config.epoch()) {
            self.held = Some(lease);
        }
        let half = config.settings().lease / 2;
        if self
            .held
            .is_some_and(|lease| lease.asked >= self.wanted_since && !io.is_due(lease.asked + half))
        {
            self.request = None;
            return;
        }
        // A nonce is replaced once it has been answered, or is so old that its lease would be due
        // for renewal on arrival.
        let answered = self.held.map(|lease| lease.asked);
        self.request
            .take_if(|request| io.now >= request.asked + half || Some(request.asked) <= answered);
        let request = self.request.get_or_insert_with(|| PendingNonce {
            nonce: Nonce(io.entropy.array()),
            asked: io.now,
            next_send: Time::ZERO,
        });
        io.wake_at(request.asked + half);
        if io.every(HEDGE, &mut request.next_send) {
            let anyone = || config.anyone(&mut *io.entropy).map(|contact| contact.id.key.into());
            let source = self.source.take().or_else(anyone);
            io.broadcast(source, Message::AskLease(request.nonce));
        }
    }

    /// Queues the check that `grant` covers the nonce that is out, and is signed by the service
    /// `key`.
    pub fn handle_grant(
        &mut self,
        link: LinkId,
        grant: Grant,
        cluster: ClusterId,
        key: ServiceKey,
    ) {
        let Some(PendingNonce { nonce, asked, .. }) = self.request else { return };
        if self.verifying.len() < MAX_VERIFYING && self.verifying.insert(link) {
            self.jobs.push(Job::new(move || {
                let Grant { epoch, config, proof, signature } = grant;
                let terms = proof.root(&nonce).map(|root| Terms { epoch, config, root });
                let is_signed =
                    |terms: &Terms| rota_threshold::verify(&key, terms.digest(cluster), &signature);
                Outcome::Lease {
                    link,
                    lease: terms.filter(is_signed).map(|_| Lease { epoch, asked }),
                }
            }));
        }
    }

    pub fn poll_job(&mut self) -> Option<Job> {
        self.jobs.pop()
    }

    /// Takes the outcome of that check, and returns whether the grant was genuine.
    pub fn handle_verified(&mut self, link: LinkId, lease: Option<Lease>) -> bool {
        self.verifying.remove(&link);
        let Some(lease) = lease else { return false };
        if self.held.is_none_or(|held| held.asked < lease.asked) {
            self.granted = Some(lease);
            self.prefer(Recipient::Link(link));
        }
        true
    }
}
