//! The dissemination of Configs: keeps the latest signed Config, and serves it to peers that are
//! behind.
//!
//! Every frame carries its sender's epoch. Whoever sees a later epoch asks that peer for the
//! Config; whoever sees an earlier one sends a hint, so that the peer asks. The answer is a delta
//! if the asker's Config is recent, and otherwise an excerpt, which starts a `Draft`. The service
//! key never changes, so one signature proves a Config however many epochs were missed.
//!
//! A node acts only on a whole Config. A client makes do with the parts that its calls need, anew
//! in each epoch, until it needs so many that deltas to a whole one are cheaper.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use rota_core::trie::{Gap, Key};
use rota_core::{
    Absence, ClusterId, ClusterVersion, Config, Digest, Epoch, Focus, LinkId, Origin, Peer,
    PublicKey, Refusal, ServiceKey, ServiceSignature, SignedHeader, Standing, Statement, Time,
    Width,
};

use crate::Io;
use crate::draft::Draft;
use crate::job::{Job, News, Outcome};
use crate::message::{ConfigMessage, Content, Update};

/// How many earlier Configs are kept to make deltas from. They share most of their memory.
const KEPT_CONFIGS: usize = 16;
/// A client that has needed so many parts of one Config wants it all from then on.
const MAX_PARTS: usize = 16;
/// How many links may have an offered Config under verification at once. Each check costs a
/// pairing.
const MAX_VERIFYING: usize = 16;
/// A stranger's offer is checked only while fewer than this many are, so strangers cannot crowd out
/// members.
const MAX_VERIFYING_FOR_STRANGERS: usize = 4;
/// The least time between two fetches or hints on one link, within one epoch.
const NUDGE: Duration = Duration::from_millis(250);

/// One node's or client's knowledge of the latest Config.
pub(crate) struct Follower {
    cluster: ClusterId,
    pub me: PublicKey,
    /// The key that signs every Config; `None` until an [`Origin`] has proved it.
    service_key: Option<ServiceKey>,
    origin: Option<Origin>,
    /// The latest Config; `None` before the first, and once a Config is known not to list us.
    config: Option<Arc<Config>>,
    /// The service signature on `config`. The genesis has none.
    signature: Option<ServiceSignature>,
    /// \[S7\] The latest epoch known. It never goes back, and is ahead of `config` only if that is
    /// `None`.
    epoch: Epoch,
    /// The whole Configs that came before `config`, oldest first.
    earlier: VecDeque<(Arc<Config>, ServiceSignature)>,
    /// The Config being downloaded, which is of `epoch` or a later one.
    draft: Option<Draft>,
    /// Whether only whole Configs are adopted, as on every node.
    pub wants_all: bool,
    /// The highest version that a node can follow. A client follows any, as far as its extensions allow.
    pub max_version: Option<ClusterVersion>,
    /// Whether a later Config has been seen that needs a newer release than this one.
    pub is_outdated: bool,
    /// When each link was last sent a fetch or a hint.
    nudged: BTreeMap<LinkId, Time>,
    /// The digest of the offer that each link is having checked.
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
            earlier: VecDeque::new(),
            draft: None,
            wants_all: false,
            max_version: None,
            is_outdated: false,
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

    /// \[S3\] Learns the service key from `origin`, unless it is known already. Returns whether it
    /// did.
    pub fn believe(&mut self, origin: Origin) -> bool {
        if self.service_key.is_some() {
            return false;
        }
        self.service_key = origin.service_key(self.cluster);
        self.origin = self.service_key.and(Some(origin));
        self.origin.is_some()
    }

    /// Makes a verified Config the current one, unless it is no newer, or needs a newer release.
    pub fn adopt(&mut self, config: Arc<Config>, signature: Option<ServiceSignature>) {
        if !self.would_adopt(config.epoch()) || !self.can_follow(&config) {
            return;
        }
        self.is_outdated = false;
        self.earlier.extend(self.config.take().filter(|old| old.is_whole()).zip(self.signature));
        self.earlier.drain(..self.earlier.len().saturating_sub(KEPT_CONFIGS));
        self.draft.take_if(|draft| config.is_whole() && draft.config.epoch() <= config.epoch());
        (self.epoch, self.config, self.signature) = (config.epoch(), Some(config), signature);
        self.nudged.clear();
    }

    /// \[S36\] Nobody acts on a Config with an extension that it may not ignore and does not know.
    fn can_follow(&mut self, config: &Config) -> bool {
        let is_understood = config.header().extensions.are_understood()
            && self.max_version.is_none_or(|max| config.version() <= max);
        if !is_understood && !std::mem::replace(&mut self.is_outdated, true) {
            tracing::warn!("epoch {} needs a newer Rota than this; upgrade it", config.epoch());
        }
        is_understood
    }

    /// Takes a verified Config, or a part of one, that came over `link`. A part goes into the
    /// draft.
    pub fn take(&mut self, config: Arc<Config>, signature: ServiceSignature, link: LinkId) {
        if !self.can_follow(&config) {
            return;
        }
        let may_draft = self.may_draft(config.epoch());
        match &mut self.draft {
            Some(draft) if draft.config.epoch() == config.epoch() => draft.add(&config, link),
            _ if config.is_whole() => return self.adopt(config, Some(signature)),
            draft if may_draft => *draft = Some(Draft::new(config, signature, link)),
            _ => return,
        }
        let Some(draft) = &self.draft else { return };
        let (config, signature) = (draft.config.clone(), draft.signature);
        self.wants_all |= draft.parts >= MAX_PARTS;
        self.draft.take_if(|_| config.is_whole());
        // A client acts on the parts that it has. Whoever wants it all stays with the old Config
        // until the draft is whole.
        if self.config().is_some_and(|held| held.epoch() == config.epoch()) {
            self.config = Some(config);
        } else if config.is_whole() || !self.wants_all {
            self.adopt(config, Some(signature));
        }
    }

    /// Whether a download of `epoch`'s Config may begin, in place of any other.
    ///
    /// A download that makes progress is finished first, or with short epochs none would ever end.
    /// But honest nodes keep only `KEPT_CONFIGS`, so a download that is further behind is being
    /// kept alive by a liar, and gives way.
    fn may_draft(&self, epoch: Epoch) -> bool {
        let gives_way = |draft: &Draft| {
            let is_going_on = self.wants_all && !draft.is_stalled();
            epoch.0 > draft.config.epoch().0 + if is_going_on { KEPT_CONFIGS as u64 } else { 0 }
        };
        self.would_adopt(epoch) && self.draft.as_ref().is_none_or(gives_way)
    }

    /// Fetches the part that `gap` is in, or else what is missing of a Config that is wanted whole.
    pub fn advance(&mut self, gap: Option<Gap>, io: &mut Io) {
        if let Some(draft) = &mut self.draft {
            gap.filter(|_| draft.config.epoch() == self.epoch).inspect(|&gap| draft.want(gap));
            draft.advance(self.wants_all, io);
        }
    }

    fn would_adopt(&self, epoch: Epoch) -> bool {
        epoch > self.epoch || epoch == self.epoch && self.config.is_none()
    }

    /// Records that the Config of `epoch` does not list us. The old Config is dropped, so that
    /// nothing acts on it.
    pub fn depart(&mut self, epoch: Epoch) {
        if epoch > self.epoch {
            (self.epoch, self.config, self.signature) = (epoch, None, None);
            self.earlier.clear();
            self.draft.take_if(|draft| draft.config.epoch() < epoch);
        }
    }

    /// Whether `peer` is a node of our Config or one that we called, and not just anyone.
    pub fn knows(&self, peer: &Peer) -> bool {
        peer.dialled || self.config().is_some_and(|config| config.lists(peer.key))
    }

    /// The request for a peer that may know a later Config. The proof of the service key comes
    /// first.
    pub fn question(&self) -> ConfigMessage {
        let is_partial = self.config().is_some_and(|config| !config.is_whole());
        match self.service_key {
            Some(_) => {
                ConfigMessage::Fetch { have: self.signature.map(|_| self.epoch), is_partial }
            }
            None => ConfigMessage::FetchOrigin,
        }
    }

    /// Reacts to the `epoch` that a frame from `peer` bore: fetches from a peer that is ahead, and,
    /// if `may_hint`, tells one that is behind.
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

    pub fn handle_fetch(&self, peer: &Peer, have: Option<Epoch>, is_partial: bool, io: &mut Io) {
        if self.may_serve(peer, have, io) && have.is_none_or(|have| have < self.epoch) {
            answer(peer, self.update_since(have.filter(|_| !is_partial), peer.key), io);
        }
    }

    pub fn handle_fetch_part(&self, peer: &Peer, epoch: Epoch, focus: Focus, io: &mut Io) {
        if self.may_serve(peer, Some(epoch), io) && epoch <= self.epoch {
            answer(peer, self.excerpt(epoch, focus), io);
        }
    }

    /// Whether `peer` may read the Config, which names every member. A stranger is sent a refusal
    /// in its place.
    fn may_serve(&self, peer: &Peer, have: Option<Epoch>, io: &mut Io) -> bool {
        let Some(config) = self.config().filter(|config| config.is_whole()) else { return false };
        let Standing::Stranger(reason) = peer.standing(config) else { return true };
        // A stranger that knows a later Config may be listed in it.
        if have.is_none_or(|have| have <= self.epoch) {
            self.refuse(peer, reason, io);
        }
        false
    }

    /// Tells a stranger why it is refused, with a proof that the Config does not list it. A node
    /// that was removed while it was away learns so from that proof.
    pub fn refuse(&self, peer: &Peer, reason: Refusal, io: &mut Io) {
        let config = self.config.as_ref().filter(|_| !peer.foreign);
        let absence = self.signed_header().zip(config.and_then(|c| Absence::prove(c, peer.key)));
        io.send(peer, ConfigMessage::Refused { reason, absence: absence.map(Box::new) }.into());
    }

    fn kept(&self, epoch: Epoch) -> Option<(&Arc<Config>, ServiceSignature)> {
        let mut earlier = self.earlier.iter().map(|(config, signature)| (config, *signature));
        earlier.find(|(config, _)| config.epoch() == epoch)
    }

    /// An excerpt of `epoch`'s Config if that is still kept, or else of the latest.
    fn excerpt(&self, epoch: Epoch, focus: Focus) -> Option<Update> {
        let (config, signature) = self.kept(epoch).or(self.config().zip(self.signature))?;
        let signed = SignedHeader { header: config.header().clone(), signature };
        Some(Update { signed, content: Content::excerpt(config.body(), focus) })
    }

    /// A delta from the whole Config of `have`, or else a glimpse of the ring near `key`.
    pub fn update_since(&self, have: Option<Epoch>, key: PublicKey) -> Option<Update> {
        let delta = || {
            let content = Content::delta(have?, self.kept(have?)?.0.body(), self.config()?.body())?;
            Some(Update { signed: self.signed_header()?, content })
        };
        delta().or_else(|| self.excerpt(self.epoch, Focus::new(key.path(), Width::Glimpse)))
    }

    /// Starts to verify a delta or an excerpt, unless it is of no use. The outcome goes to
    /// [`Follower::take`].
    pub fn handle_update(&mut self, peer: &Peer, update: Update) {
        let (epoch, base) = (update.signed.header.epoch, self.config.clone());
        let is_wanted = match update.content.base() {
            Some(from) => {
                self.would_adopt(epoch) && base.as_ref().is_some_and(|base| base.epoch() == from)
            }
            None => {
                self.draft.as_ref().is_some_and(|draft| draft.config.epoch() == epoch)
                    || self.would_adopt(epoch)
            }
        };
        if !is_wanted {
            return;
        }
        let id = Digest::of("rota offer", &update);
        let Update { signed, content } = update;
        self.verify(peer, id, signed, move |SignedHeader { header, signature }| {
            let base = base.filter(|base| base.is_whole());
            let body = content.into_body(base.as_deref().map(Config::body))?;
            Some(News::Config(Arc::new(Config::new(header, body)?), signature))
        });
    }

    /// Starts to verify a proof that a later Config does not list us. The outcome goes to
    /// [`Follower::depart`].
    pub fn handle_absence(&mut self, peer: &Peer, signed: SignedHeader, absence: &Absence) {
        if signed.header.epoch > self.epoch && absence.holds(&signed.header, self.me) {
            let id = Digest::of("rota offer", &signed);
            self.verify(peer, id, signed, |signed| Some(News::Absent(signed.header.epoch)));
        }
    }

    /// Queues a job that checks the header's signature, and only then runs `rest`, so a forged
    /// offer costs no work on its body.
    ///
    /// An offer is checked once however many peers make it, since each multicast tree brings the
    /// same one. A link has one offer checked at a time, so a flooder delays only itself.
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

    /// Frees the place of `link`, and of every link that made the same offer.
    pub fn finish_verifying(&mut self, link: LinkId) {
        let id = self.verifying.remove(&link);
        self.verifying.retain(|_, other| Some(*other) != id);
    }
}

fn answer(peer: &Peer, update: Option<Update>, io: &mut Io) {
    if let Some(mut update) = update {
        if peer.is_of_release_1() {
            update.content = update.content.without_labels();
        }
        io.send(peer, ConfigMessage::Update(Box::new(update)).into());
    }
}

#[cfg(test)]
mod tests {
    use rota_core::{Extension, Header, Settings, fixtures};

    use super::*;

    #[test]
    fn a_config_is_followed_only_as_far_as_its_version_and_extensions_allow() {
        let genesis = fixtures::genesis(4, Settings::default(), 0).config();
        let node = Some(ClusterVersion::V2);
        for (max_version, version, is_required, is_followed) in [
            (node, 2, false, true),
            (node, 3, false, false),
            (node, 2, true, false),
            (None, 3, false, true),
            (None, 2, true, false),
        ] {
            let mut header = Header { epoch: Epoch::FIRST, ..genesis.header().clone() };
            header.extensions.raise(ClusterVersion(version), Epoch::FIRST);
            header.extensions.set(Extension { tag: 999, is_required, data: "?".into() });
            let mut follower = Follower::new(genesis.cluster(), fixtures::member(0).key, None);
            follower.max_version = max_version;
            follower.adopt(Arc::new(Config::assemble(header, genesis.body().clone())), None);
            assert_eq!(
                (follower.config().is_some(), follower.is_outdated),
                (is_followed, !is_followed)
            );
        }
    }
}
