//! A subscriber: a `Follower` of the Config together with a lease on it. That is all that a client
//! is to the membership service, and every node has one too.
//!
//! Without a lease the subscriber may be cut off, or its Config so old that the members in it are
//! gone. It then searches: it asks its seeds and random members for a later Config.

use std::sync::Arc;
use std::time::Duration;

use rota_core::trie::Gap;
use rota_core::{
    Address, ClusterId, Config, Epoch, Leased, Peer, PublicKey, Recipient, Refusal, ServiceKey,
    SignedHeader, Time,
};

use crate::Io;
use crate::follower::Follower;
use crate::job::{Done, Job, News, Outcome};
use crate::lease::Holder;
use crate::message::{ConfigMessage, Message};
use crate::refusals::Refusals;

/// The time between two rounds of searching.
const SEARCH: Duration = Duration::from_millis(500);
/// How many seeds, and how many members, one round of searching asks.
const SEARCH_WIDTH: usize = 8;

/// Keeps a verified Config, and knows whether that is fresh enough to act on.
pub struct Subscriber {
    pub(crate) follower: Follower,
    holder: Holder,
    seeds: Vec<Address>,
    next_seed: usize,
    next_search: Time,
    refusals: Refusals,
}

impl Subscriber {
    /// Makes a subscriber with no Config. Without a `service_key` it first fetches the proof of
    /// one.
    pub fn new(
        cluster: ClusterId,
        me: PublicKey,
        service_key: Option<ServiceKey>,
        seeds: Vec<Address>,
    ) -> Self {
        Self {
            follower: Follower::new(cluster, me, service_key),
            holder: Holder::default(),
            seeds,
            next_seed: 0,
            next_search: Time::ZERO,
            refusals: Refusals::default(),
        }
    }

    pub fn epoch(&self) -> Epoch {
        self.follower.epoch()
    }

    pub fn config(&self) -> Option<&Arc<Config>> {
        self.follower.config()
    }

    pub fn signed_header(&self) -> Option<SignedHeader> {
        self.follower.signed_header()
    }

    /// The Config, while a lease says that it is recent enough to act on.
    pub fn leased(&self, now: Time) -> Option<&Arc<Config>> {
        self.config().filter(|config| self.holder.is_valid(config, now))
    }

    /// When [`Subscriber::leased`] ends unless the lease is renewed. `None` until the first lease.
    pub fn lease_end(&self) -> Option<Time> {
        self.holder.end(self.config()?)
    }

    /// Asks one member for a later Config. The member answers only if it has one.
    pub fn ask_for_later(&self, member: PublicKey, io: &mut Io) {
        io.send(member, self.follower.question().into());
    }

    /// Whether the Config was still the latest at `time`. Until that is so, the lease is renewed.
    pub fn was_latest_at(&mut self, time: Time) -> bool {
        self.holder.vouches_for(time)
    }

    /// Makes the subscriber complete the Config that it has, and adopt only whole ones from now on.
    pub fn want_all(&mut self) {
        self.follower.wants_all = true;
    }

    /// Fetches a part of the Config that a call needs. The caller repeats this until the part is
    /// there.
    pub fn want(&mut self, gap: Gap, io: &mut Io) {
        self.follower.advance(Some(gap), io);
    }

    /// Why the cluster refuses us, once that is to be believed, or why this release cannot follow
    /// it.
    pub fn refusal(&self, now: Time) -> Option<Refusal> {
        let outdated = self.follower.is_outdated.then_some(Refusal::NeedsNewerRota);
        outdated.or_else(|| {
            self.refusals.verdict(self.config().map(Arc::as_ref), self.seeds.len(), now)
        })
    }

    /// Reacts to the `epoch` that a frame from `peer` bore: fetches from a peer that is ahead, and
    /// hints to one that is behind. `may_hint` is false where the peer needs no hint, as when it is
    /// fetching already.
    pub fn notice(&mut self, peer: &Peer, epoch: Epoch, may_hint: bool, io: &mut Io) {
        self.follower.notice(peer, epoch, may_hint, io);
    }

    /// Takes Configs and leases, and ignores all else.
    pub fn handle(&mut self, peer: &Peer, message: Message, io: &mut Io) {
        match message {
            Message::Config(message) => self.handle_config(peer, message, io),
            Message::Lease(grant) => {
                if let Some(key) = self.follower.service_key() {
                    self.holder.handle_grant(peer.link, *grant, self.follower.cluster(), key);
                }
            }
            _ => {}
        }
    }

    fn handle_config(&mut self, peer: &Peer, message: ConfigMessage, io: &mut Io) {
        match message {
            ConfigMessage::Refused { reason, absence } => {
                if self.follower.knows(peer) {
                    let lease = self.leased(io.now).map(|_| Leased::vouched_by_membership());
                    self.refusals.hear(peer.key, reason, lease, io.now);
                }
                if let Some(absence) = absence.filter(|_| self.follower.origin().is_some()) {
                    self.follower.handle_absence(peer, absence.0, &absence.1);
                }
            }
            _ if peer.foreign => self.follower.refuse(peer, Refusal::Foreign, io),
            ConfigMessage::Hint => {}
            ConfigMessage::FetchOrigin => {
                if let Some(origin) = self.follower.origin() {
                    io.send(peer, ConfigMessage::Origin(Box::new(origin.clone())).into());
                }
            }
            ConfigMessage::Origin(origin) => {
                if self.follower.believe(*origin) {
                    io.send(peer, self.follower.question().into());
                }
            }
            ConfigMessage::Fetch { have, is_partial } => {
                self.follower.handle_fetch(peer, have, is_partial, io)
            }
            ConfigMessage::FetchPart { epoch, focus } => {
                self.follower.handle_fetch_part(peer, epoch, focus, io)
            }
            ConfigMessage::Update(update) => self.follower.handle_update(peer, *update),
        }
    }

    pub fn advance(&mut self, io: &mut Io) {
        self.follower.advance(None, io);
        if let Some(config) = self.follower.config().filter(|c| c.epoch() > Epoch::GENESIS) {
            self.holder.advance(config, io);
        }
        if self.leased(io.now).is_some() {
            self.next_search = io.now + SEARCH;
        } else if io.every(SEARCH, &mut self.next_search) {
            self.search(io);
        }
    }

    /// Asks seeds and members for a later Config. Hints are not enough, since a group that has been
    /// switched off sends none.
    pub fn search(&mut self, io: &mut Io) {
        let seeds = self.seeds.iter().cycle().skip(self.next_seed);
        let seeds = seeds.take(SEARCH_WIDTH.min(self.seeds.len())).cloned();
        let mut recipients: Vec<_> = seeds.map(Recipient::Seed).collect();
        self.next_seed = (self.next_seed + SEARCH_WIDTH) % self.seeds.len().max(1);
        for _ in 0..SEARCH_WIDTH.min(self.config().map_or(0, |config| config.size())) {
            let member = self.config().and_then(|config| config.any_member(&mut *io.entropy));
            let member = member.map(|member| member.key().into());
            recipients.extend(member.filter(|member| !recipients.contains(member)));
        }
        io.broadcast(recipients, self.follower.question().into());
    }

    pub fn poll_job(&mut self) -> Option<Job> {
        self.follower.poll_job().or_else(|| self.holder.poll_job())
    }

    pub fn handle_done(&mut self, Done(outcome): Done) {
        match outcome {
            Outcome::Offer { link, news } => {
                self.follower.finish_verifying(link);
                match news {
                    Some(News::Config(config, signature)) => {
                        self.follower.take(config, signature, link);
                        self.refusals = Refusals::default();
                        self.holder.prefer(Recipient::Link(link));
                    }
                    Some(News::Absent(epoch)) => self.follower.depart(epoch),
                    None => {}
                }
            }
            Outcome::Lease { link, lease } => {
                if self.holder.handle_verified(link, lease) {
                    self.refusals = Refusals::default();
                }
            }
            Outcome::Coin { .. } | Outcome::Combined { .. } => {}
        }
    }
}
