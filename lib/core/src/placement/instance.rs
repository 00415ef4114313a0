//! The names of consensus instances. Votes cover only an instance's id, so evidence brings the name
//! along, from which anyone can tell when the instance began.

use serde::{Deserialize, Serialize};

use super::group::GroupId;
use crate::{ClusterId, Digest, Epoch};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum InstanceName {
    Committee(Epoch),
    Group(GroupId),
}

impl InstanceName {
    /// The id that the instance's votes cover, and that its stored keys begin with.
    pub fn id(self, cluster: ClusterId) -> Digest {
        match self {
            Self::Committee(epoch) => Digest::of("rota committee", &(cluster, epoch)),
            Self::Group(group) => Digest::of("rota group", &(cluster, group)),
        }
    }

    pub fn birth(self) -> Epoch {
        match self {
            Self::Committee(epoch) => epoch,
            Self::Group(group) => group.birth,
        }
    }
}
