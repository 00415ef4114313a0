//! An epoch's membership: a small signed header, and a body that the header's roots pin down.

mod absence;
mod body;
mod delta;
mod header;
mod members;

use std::collections::BTreeMap;
use std::sync::OnceLock;

pub use absence::Absence;
pub use body::{Backlog, Body, Change, Handover, MAX_REVOKED, Removal};
pub use delta::Delta;
pub use header::{
    ChosenDealer, Commitment, Header, MAX_FORMER_AUTHORITIES, Point, ServiceKey, ServiceSignature,
    Sharing, SignedHeader,
};
pub use members::{MAX_MEMBERS, Member, Ring};

use crate::{
    Address, ClusterId, Contact, Digest, Epoch, Group, GroupId, MemberId, PublicKey, RingId,
    Settings, Statement, merkle,
};

#[derive(Debug)]
pub struct Config {
    header: Header,
    body: Body,
    digest: Digest,
    /// Each member's index in the ring.
    by_key: BTreeMap<PublicKey, usize>,
    /// Built when a stranger first asks.
    roster: OnceLock<(Vec<PublicKey>, merkle::Tree)>,
}

impl Config {
    /// `None` unless `body` is the one that `header` stands for.
    pub fn new(header: Header, body: Body) -> Option<Self> {
        (header.body == body.digest()).then(|| Self::from_parts(header, body))
    }

    /// Completes `header` with the roots of `body`.
    pub fn seal(header: Header, body: Body) -> Self {
        Self::from_parts(Header { roster: body.roster_root(), body: body.digest(), ..header }, body)
    }

    pub(crate) fn from_parts(header: Header, body: Body) -> Self {
        let members = body.ring.members().iter().enumerate();
        let by_key = members.map(|(index, member)| (member.key(), index)).collect();
        Self {
            digest: header.digest(header.cluster),
            header,
            body,
            by_key,
            roster: OnceLock::new(),
        }
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    pub fn body(&self) -> &Body {
        &self.body
    }

    /// What the service key signs.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    pub fn cluster(&self) -> ClusterId {
        self.header.cluster
    }

    pub fn epoch(&self) -> Epoch {
        self.header.epoch
    }

    pub fn settings(&self) -> &Settings {
        &self.header.settings
    }

    /// In ring order, without those that are only leaving.
    pub fn members(&self) -> &[Member] {
        self.body.ring.members()
    }

    pub fn member(&self, key: PublicKey) -> Option<&Member> {
        self.by_key.get(&key).map(|&index| &self.members()[index])
    }

    pub fn has_member(&self, id: MemberId) -> bool {
        self.member(id.key).is_some_and(|member| member.contact.id == id)
    }

    /// Of a member, or of a node that is leaving.
    pub fn address(&self, key: PublicKey) -> Option<&Address> {
        let leaving = || self.body.leaving.iter().find(|leaver| leaver.id.key == key);
        let contact: &Contact = self.member(key).map(|member| &member.contact).or_else(leaving)?;
        Some(&contact.address)
    }

    /// Whether `key` is a member or leaving.
    pub fn lists(&self, key: PublicKey) -> bool {
        self.address(key).is_some()
    }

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

    /// The ended groups that are still listed. One that has several successors comes up for each.
    pub fn ended_groups(&self) -> impl Iterator<Item = &Group> {
        self.body.handovers.iter().flat_map(|handover| &handover.predecessors)
    }

    /// None once the group has settled.
    pub fn predecessors(&self, group: GroupId) -> &[Group] {
        self.handover(group).map_or(&[], |handover| &handover.predecessors)
    }

    /// `None` once the group has settled.
    pub fn handover(&self, group: GroupId) -> Option<&Handover> {
        self.body.handovers.iter().find(|handover| handover.group == group)
    }
}
