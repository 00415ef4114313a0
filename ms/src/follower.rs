//! Keeps the latest signed Config, and hands it to those who are behind.
//!
//! Every frame carries its sender's epoch. Whoever sees a later one asks that peer for the Config;
//! whoever sees an earlier one sends a hint, so that the peer asks.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use rota_core::{
    Absence, Body, ClusterId, Config, Delta, Digest, Epoch, LinkId, Origin, Peer, PublicKey,
    Refusal, ServiceKey, ServiceSignature, SignedHeader, Standing, Statement, Time,
};

use crate::Io;
use crate::job::{Job, News, Outcome};
use crate::message::{ConfigMessage, Update};

/// A peer that is further behind gets the whole Config.
pub(crate) const CACHED_DELTAS: usize = 16;
const MAX_VERIFYING: usize = 16;
/// Strangers get a turn only while most are free.
const MAX_VERIFYING_FOR_STRANGERS: usize = 4;
/// The least time between two fetches or hints on one link, within one epoch.
const NUDGE: Duration = Duration::from_millis(250);

pub(crate) struct Follower {
    cluster: ClusterId,
    me: PublicKey,
    service_key: Option<ServiceKey>,
    origin: Option<Origin>,
    config: Option<Arc<Config>>,
    /// `None` for the genesis.
    signature: Option<ServiceSignature>,
    /// \[S7\] It never goes back. It is ahead of `config` only if that is `None`.
    epoch: Epoch,
    /// Each leads from the epoch beside it to the next in the queue, or to the current one.
    deltas: VecDeque<(Epoch, Delta)>,
    nudged: BTreeMap<LinkId, Time>,
    verifying: BTreeMap<LinkId, Digest>,
    jobs: Vec<Job>,
}

impl Follower {
    pub fn new(cluster: ClusterId, me: PublicKey, service_key: Option<ServiceKey>) -> Self {
        Self {
            cluster,
            me,
            service_key,
            origin: None,
            config: None,
            signature: None,
            epoch: Epoch::GENESIS,
            deltas: VecDeque::new(),
            nudged: BTreeMap::new(),
            verifying: BTreeMap::new(),
            jobs: Vec::new(),
        }
    }

    pub fn cluster(&self) -> ClusterId {
        self.cluster
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn config(&self) -> Option<&Arc<Config>> {
        self.config.as_ref()
    }

    pub fn service_key(&self) -> Option<ServiceKey> {
        self.service_key
    }

    pub fn origin(&self) -> Option<&Origin> {
        self.origin.as_ref()
    }

    pub fn signed_header(&self) -> Option<SignedHeader> {
        Some(SignedHeader { header: self.config()?.header().clone(), signature: self.signature? })
    }

    /// Whether `origin` is the first to prove the service key.
    pub fn believe(&mut self, origin: Origin) -> bool {
        if self.service_key.is_some() {
            return false;
        }
        self.service_key = origin.service_key(self.cluster);
        self.origin = self.service_key.and(Some(origin));
        self.origin.is_some()
    }

    /// Takes a Config that is known to be genuine, unless that would be going back.
    pub fn adopt(&mut self, config: Arc<Config>, signature: Option<ServiceSignature>) {
        if !self.would_adopt(config.epoch()) {
            return;
        }
        if let Some(old) = self.config.as_ref().filter(|_| self.signature.is_some()) {
            self.deltas.push_back((old.epoch(), Delta::between(old.body(), config.body())));
            self.deltas.drain(..self.deltas.len().saturating_sub(CACHED_DELTAS));
        }
        (self.epoch, self.config, self.signature) = (config.epoch(), Some(config), signature);
        self.nudged.clear();
    }

    fn would_adopt(&self, epoch: Epoch) -> bool {
        epoch > self.epoch || epoch == self.epoch && self.config.is_none()
    }

    /// The Config of `epoch` is known not to list us.
    pub fn depart(&mut self, epoch: Epoch) {
        if epoch > self.epoch {
            (self.epoch, self.config, self.signature) = (epoch, None, None);
            self.deltas.clear();
        }
    }

    /// Whether `peer` is a node of our Config or one that we called, and not just anyone.
    pub fn knows(&self, peer: &Peer) -> bool {
        peer.dialled || self.config().is_some_and(|config| config.lists(peer.key))
    }

    /// What to ask a peer that may know more.
    pub fn question(&self) -> ConfigMessage {
        match self.service_key {
            Some(_) => ConfigMessage::Fetch { have: self.signature.map(|_| self.epoch) },
            None => ConfigMessage::FetchOrigin,
        }
    }

    /// A frame from `peer` bore `epoch`.
    pub fn notice(&mut self, peer: &Peer, epoch: Epoch, may_hint: bool, io: &mut Io) {
        let message = match epoch.cmp(&self.epoch) {
            _ if peer.foreign => return,
            std::cmp::Ordering::Greater if !self.verifying.contains_key(&peer.link) => {
                self.question()
            }
            std::cmp::Ordering::Less if may_hint => ConfigMessage::Hint,
            _ => return,
        };
        if self.nudged.get(&peer.link).is_none_or(|&last| io.now >= last + NUDGE) {
            self.nudged.retain(|_, &mut last| io.now < last + NUDGE);
            self.nudged.insert(peer.link, io.now);
            io.send(peer, message.into());
        }
    }

    pub fn handle_fetch(&self, peer: &Peer, have: Option<Epoch>, io: &mut Io) {
        let Some(config) = &self.config else { return };
        if let Standing::Stranger(reason) = peer.standing(config) {
            // A stranger that knows a later Config may be listed in it.
            if have.is_none_or(|have| have <= self.epoch) {
                self.refuse(peer, reason, io);
            }
        } else if have.is_none_or(|have| have < self.epoch)
            && let Some(update) = self.update_since(have)
        {
            io.send(peer, ConfigMessage::Update(Box::new(update)).into());
        }
    }

    pub fn refuse(&self, peer: &Peer, reason: Refusal, io: &mut Io) {
        let config = self.config.as_ref().filter(|_| !peer.foreign);
        let absence = self.signed_header().zip(config.and_then(|c| Absence::prove(c, peer.key)));
        io.send(peer, ConfigMessage::Refused { reason, absence: absence.map(Box::new) }.into());
    }

    pub fn update_since(&self, have: Option<Epoch>) -> Option<Update> {
        let signed = self.signed_header()?;
        let cached = self.deltas.iter().skip_while(|(base, _)| Some(*base) != have);
        let deltas: Vec<_> = cached.map(|(_, delta)| delta.clone()).collect();
        Some(if deltas.is_empty() {
            let whole = Delta::between(&Body::default(), self.config()?.body());
            Update { signed, base: None, deltas: vec![whole] }
        } else {
            Update { signed, base: have, deltas }
        })
    }

    pub fn handle_update(&mut self, peer: &Peer, update: Update) {
        let base = self.config.clone().filter(|config| Some(config.epoch()) == update.base);
        if !self.would_adopt(update.signed.header.epoch) || update.base.is_some() != base.is_some()
        {
            return;
        }
        let id = Digest::of("rota offer", &update);
        let Update { signed, deltas, .. } = update;
        self.verify(peer, id, signed, move |SignedHeader { header, signature }| {
            let mut body = base.map(|base| base.body().clone()).unwrap_or_default();
            for delta in deltas {
                delta.apply(&mut body);
            }
            Some(News::Config(Arc::new(Config::new(header, body)?), signature))
        });
    }

    pub fn handle_absence(&mut self, peer: &Peer, signed: SignedHeader, absence: &Absence) {
        if signed.header.epoch > self.epoch && absence.holds(&signed.header, self.me) {
            let id = Digest::of("rota offer", &signed);
            self.verify(peer, id, signed, |signed| Some(News::Absent(signed.header.epoch)));
        }
    }

    /// Checks the header's signature, and only then runs `rest`. One offer is checked once, however
    /// many peers make it, and a link has one turn at a time.
    fn verify(
        &mut self,
        peer: &Peer,
        id: Digest,
        signed: SignedHeader,
        rest: impl FnOnce(SignedHeader) -> Option<News> + Send + 'static,
    ) {
        let (cluster, Some(key)) = (self.cluster, self.service_key) else { return };
        let (link, turns) =
            (peer.link, if self.knows(peer) { MAX_VERIFYING } else { MAX_VERIFYING_FOR_STRANGERS });
        if self.verifying.len() >= turns || self.verifying.contains_key(&link) {
            return;
        }
        let is_underway = self.verifying.values().any(|&other| other == id);
        self.verifying.insert(link, id);
        if !is_underway {
            self.jobs.push(Job::new(move || {
                let digest = signed.header.digest(cluster);
                let is_signed = rota_threshold::verify(&key, digest, &signed.signature);
                Outcome::Offer { link, news: is_signed.then(|| rest(signed)).flatten() }
            }));
        }
    }

    pub fn poll_job(&mut self) -> Option<Job> {
        self.jobs.pop()
    }

    pub fn finish_verifying(&mut self, link: LinkId) {
        let id = self.verifying.remove(&link);
        self.verifying.retain(|_, other| Some(*other) != id);
    }
}
