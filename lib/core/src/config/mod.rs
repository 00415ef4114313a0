//! The Config: one epoch's membership, or *configuration*, as the committee signs it.
//!
//! A Config is a small `header`, which the service key signs, and a `body`, which the header's
//! digest of it pins down. Everything else follows from those two: which group holds a key
//! (`members`), who may connect, and which state transfers are under way.
//!
//! - `delta`, `excerpt`, `absence`: a body as a difference, in part, and as a proof that a key is
//!   not in it.
//! - `sharing`, `refresh`, `modes`, `policy`: what a Config records of the threshold key, proactive
//!   recovery, the optional modes and tables.
//! - `suspensions`: the members that have been caught lying.
//! - `labels`, `census`, `spread`: the members' domains, the caps that follow from them, and the
//!   groups that keep within those. `seats` has the members as the draws see them.
//! - `frozen`, `salvaged`: the header's encoding, and that of a body by itself.
//! - `authority`: the signers of an authority of several keys, and the credentials that it has kept.

mod absence;
pub(crate) mod authority;
mod body;
mod census;
mod delta;
mod excerpt;
mod frozen;
mod header;
mod labels;
mod members;
mod modes;
mod policy;
mod refresh;
mod salvaged;
mod seats;
mod sharing;
mod spread;
mod suspensions;

use std::sync::OnceLock;

pub use absence::Absence;
use absence::Roster;
pub use body::{Affairs, Body, CarryOver, Change, Handover, MAX_REVOKED, Removal};
pub use census::{Census, Headcount};
pub use delta::Delta;
pub use excerpt::{Excerpt, Focus, Width};
pub use header::{Header, MAX_FORMER_AUTHORITIES, SignedHeader};
pub use labels::{LabelDelta, Labels};
pub use members::{Label, MAX_MEMBERS, Member, Ring};
pub use modes::{Attestors, KEEPERS};
pub use policy::{
    Amendment, Consistency, MAX_TABLE_NAME_BYTES, MAX_TABLE_WRITERS, MAX_TABLES, TablePolicy,
    table_key,
};
pub use refresh::{Refresh, Round, Turn};
pub use seats::Candidate;
pub use sharing::{ChosenDealer, Commitment, Point, ServiceKey, ServiceSignature, Sharing};
pub use spread::Regrouping;
pub use suspensions::{MAX_SUSPENDED, Offence, Suspension, Suspensions};

use crate::trie::Gap;
use crate::{
    Address, ClusterId, ClusterVersion, Digest, Domain, Entropy, Epoch, Extension, Group, GroupId,
    MemberId, PublicKey, RingId, Settings, Statement,
};

/// How many members are drawn in search of an active one.
const DRAWS: usize = 16;

/// A header, with a body that is known to match it. Whoever makes a Config checks the signature;
/// this type does not hold one.
#[derive(Debug)]
pub struct Config {
    header: Header,
    body: Body,
    digest: Digest,
    version: ClusterVersion,
    is_whole: bool,
    /// The keys of all listed nodes, built when a stranger first needs a proof of its absence.
    roster: OnceLock<Roster>,
    census: OnceLock<Census>,
}

impl Config {
    /// `None` unless `body` is the one that `header` stands for, or a part of it.
    pub fn new(header: Header, body: Body) -> Option<Self> {
        // [S61] The body's digest leaves the labels out, so a liar could otherwise list any groups.
        let has_its_labels =
            header.extensions.get(Extension::LABELS) == body.labels().extension().as_ref();
        (header.body == body.digest() && has_its_labels).then(|| Self::from_parts(header, body))
    }

    /// Makes a new Config, by completing `header` with the digests of `body`.
    pub fn assemble(mut header: Header, body: Body) -> Self {
        match body.labels().extension() {
            Some(labels) => header.extensions.set(labels),
            None => header.extensions.remove(Extension::LABELS),
        }
        let roster = Roster::of(&body).digest();
        Self::from_parts(Header { roster, body: body.digest(), ..header }, body)
    }

    fn from_parts(header: Header, body: Body) -> Self {
        let (digest, is_whole) = (header.digest(header.cluster), body.missing().is_none());
        let (roster, census) = Default::default();
        Self { digest, version: header.version(), header, body, is_whole, roster, census }
    }

    /// The union of two parts of one Config; `None` if they are parts of different Configs.
    pub fn with(&self, other: &Self) -> Option<Self> {
        (self.digest == other.digest)
            .then(|| Self::from_parts(self.header.clone(), self.body.with(&other.body)))
    }

    /// Whether all of the body is held. If not, the other methods answer from the part that is, so
    /// a member may look absent.
    pub fn is_whole(&self) -> bool {
        self.is_whole
    }

    /// The part that has to be fetched to know the group for `position`; `None` if that is known.
    pub fn gap_at(&self, position: impl Into<RingId>) -> Option<Gap> {
        let find = || self.body.ring.find_group(position.into(), self.settings().group()).err();
        (!self.is_whole).then(find)?
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    pub fn body(&self) -> &Body {
        &self.body
    }

    /// The digest of the header, which the service key signs.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    pub fn cluster(&self) -> ClusterId {
        self.header.cluster
    }

    pub fn epoch(&self) -> Epoch {
        self.header.epoch
    }

    pub fn version(&self) -> ClusterVersion {
        self.version
    }

    /// The version that the cluster had in `epoch`, which is this Config's or an earlier one.
    pub fn version_at(&self, epoch: Epoch) -> ClusterVersion {
        self.header.extensions.version_at(epoch)
    }

    pub fn settings(&self) -> &Settings {
        &self.header.settings
    }

    /// Each setting's name and value, as they are typed.
    pub fn setting_pairs(&self) -> impl Iterator<Item = (&'static str, String)> {
        let domains = ("domains", if self.header.has_domains() { "on" } else { "off" }.into());
        self.settings().pairs().into_iter().chain([domains, ("version", self.version.to_string())])
    }

    /// The members in ring order, without the nodes that are only leaving.
    pub fn members(&self) -> impl Iterator<Item = &Member> + Clone {
        self.body.ring.members()
    }

    /// How many members there are.
    pub fn size(&self) -> usize {
        self.body.ring.size()
    }

    pub fn member(&self, key: PublicKey) -> Option<&Member> {
        self.body.ring.member(key)
    }

    /// The domain of the member with `key`. It has an effect only if [`Header::has_domains`].
    pub fn domain(&self, key: PublicKey) -> Option<&Domain> {
        self.body.ring.domain(key)
    }

    /// The members that are held, counted by domain when this is first asked.
    pub fn census(&self) -> &Census {
        self.census.get_or_init(|| Census::of(&self.body.ring))
    }

    /// Whether no domain has more than f places in any group, nor in an ended one that is still
    /// handing its data over. The committee records when that began, so this looks at no group.
    pub fn groups_are_capped(&self) -> bool {
        self.header.extensions.capped_since().is_some_and(|since| {
            self.body.omitted.is_none() && self.body.handovers.iter().all(|h| h.group.birth > since)
        })
    }

    /// A random member among those that are held.
    pub fn any_member(&self, entropy: &mut dyn Entropy) -> Option<&Member> {
        let members = self.body.ring.by_position();
        members.nth_held(entropy.below(members.held())?)
    }

    /// Whether no state transfer is under way: to a group, to the attestors or to a keeper.
    pub fn is_at_rest(&self) -> bool {
        let Body { handovers, carry_over, .. } = self.body();
        handovers.is_empty()
            && carry_over.successors.is_empty()
            && carry_over.new_keeper.is_none()
            && self.header.attestors.as_ref().is_none_or(|it| it.predecessor.is_none())
    }

    /// A random node to ask: an active member, or else a seat of the committee.
    pub fn anyone(&self, entropy: &mut dyn Entropy) -> Option<&crate::Contact> {
        let member = self.any_active_member(entropy).map(|member| &member.contact);
        member.or_else(|| entropy.pick(&self.header.committee))
    }

    /// A random active member. The draws may find none where nearly all are inactive.
    fn any_active_member(&self, entropy: &mut dyn Entropy) -> Option<&Member> {
        (0..DRAWS).find_map(|_| self.any_member(entropy).filter(|member| member.active))
    }

    /// Whether `id` is a member with this very incarnation.
    pub fn has_member(&self, id: MemberId) -> bool {
        self.member(id.key).is_some_and(|member| member.contact.id == id)
    }

    /// The address of a member, or of a node that is leaving.
    pub fn address(&self, key: PublicKey) -> Option<&Address> {
        // A client with only a part of the ring must still be able to reach the nodes that the
        // header names.
        let seats = self.header.contacts().filter(|_| !self.is_whole);
        let other = || self.body.leaving.iter().chain(seats).find(|contact| contact.id.key == key);
        Some(&self.member(key).map(|member| &member.contact).or_else(other)?.address)
    }

    /// Whether `key` is a member or leaving.
    pub fn lists(&self, key: PublicKey) -> bool {
        self.address(key).is_some()
    }

    /// The policy of `table`; `Ok(None)` if there is no such table, and `Err` if that part is not
    /// held.
    pub fn policy(&self, table: &str) -> Result<Option<&TablePolicy>, Gap> {
        Ok(self.body.tables.search(&table_key(table))?.1)
    }

    /// The live group that holds `position`.
    pub fn group_for(&self, position: impl Into<RingId>) -> Option<Group> {
        self.body.ring.group_for(position.into(), self.settings().group())
    }

    /// The live group with this id.
    pub fn group(&self, id: GroupId) -> Option<Group> {
        self.group_for(self.member(id.leader)?.position).filter(|group| group.id == id)
    }

    pub fn groups(&self) -> impl Iterator<Item = Group> + '_ {
        self.body.ring.groups(self.settings().group())
    }

    /// The live groups that `id` is in.
    pub fn groups_of(&self, id: MemberId) -> impl Iterator<Item = Group> + use<> {
        let (ring, quorums) = (&self.body.ring, self.settings().group());
        let near = |member: &Member| match self.header.has_domains() {
            true => ring.groups_listing(member.position, quorums),
            false => ring.groups_near(member.position, quorums),
        };
        let near = self.member(id.key).map(near).unwrap_or_default();
        near.into_iter().filter(move |group| group.members.contains(&id))
    }

    /// The ended groups that are still listed. One that has several successors comes up for each.
    pub fn ended_groups(&self) -> impl Iterator<Item = &Group> {
        self.body.handovers.iter().flat_map(|handover| &handover.predecessors)
    }

    /// The ended groups from which `group` takes its data. There are none once it has settled.
    pub fn predecessors(&self, group: GroupId) -> &[Group] {
        self.handover(group).map_or(&[], |handover| &handover.predecessors)
    }

    /// The state transfer to `group`; `None` once the group has settled.
    pub fn handover(&self, group: GroupId) -> Option<&Handover> {
        self.body.handovers.iter().find(|handover| handover.group == group)
    }
}
