//! The difference between two bodies. A whole body is its difference from the empty one.

use serde::{Deserialize, Serialize};

use crate::{Backlog, Body, Contact, Epoch, Handover, Member, PublicKey, Removal, RingId};

/// Needs no signature of its own: the header's covers the result.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delta {
    dropped: Vec<RingId>,
    members: Vec<Member>,
    revoked: Vec<(PublicKey, Epoch)>,
    forgotten: Vec<PublicKey>,
    removed: Vec<(PublicKey, Removal)>,
    leaving: Vec<Contact>,
    handovers: Vec<Handover>,
    backlog: Backlog,
}

impl Delta {
    pub fn between(old: &Body, new: &Body) -> Self {
        let positions = old.ring.members().iter().map(|member| member.position);
        let members = new.ring.members().iter();
        let revoked = new.revoked.iter().map(|(&key, &epoch)| (key, epoch));
        let removed = new.removed.iter().map(|(&key, &removal)| (key, removal));
        Self {
            dropped: positions.filter(|&position| new.ring.at(position).is_none()).collect(),
            members: members.filter(|&m| old.ring.at(m.position) != Some(m)).cloned().collect(),
            revoked: revoked.filter(|(key, _)| !old.revoked.contains_key(key)).collect(),
            forgotten: old
                .removed
                .keys()
                .filter(|k| !new.removed.contains_key(k))
                .copied()
                .collect(),
            removed: removed
                .filter(|(key, removal)| old.removed.get(key) != Some(removal))
                .collect(),
            leaving: new.leaving.clone(),
            handovers: new.handovers.clone(),
            backlog: new.backlog.clone(),
        }
    }

    pub fn apply(self, body: &mut Body) {
        for position in self.dropped {
            body.ring.remove(position);
        }
        for member in self.members {
            body.ring.put(member);
        }
        body.revoked.extend(self.revoked);
        for key in &self.forgotten {
            body.removed.remove(key);
        }
        body.removed.extend(self.removed);
        body.leaving = self.leaving;
        body.handovers = self.handovers;
        body.backlog = self.backlog;
    }
}
