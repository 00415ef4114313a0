//! Evidence that a member has equivocated in a group or a committee, as it travels to the committee.

use rota_core::{Header, InstanceName, Offence, PublicKey};
use rota_hotstuff::{Contradiction, Instance};
use serde::{Deserialize, Serialize};

/// A contradiction, and the consensus instance that it is said to be from.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Evidence {
    pub instance: InstanceName,
    pub contradiction: Contradiction,
}

impl Evidence {
    pub fn accused(&self) -> PublicKey {
        self.contradiction.signer
    }

    /// What it proves to whoever has `header`; `None` if nothing. It costs two signature checks.
    ///
    /// The instance's members need not be known, since no honest node signs for an instance that it
    /// is not in. But the instance must have begun, or no pardon could cover it.
    pub(crate) fn offence(&self, header: &Header) -> Option<Offence> {
        let (cluster, birth) = (header.cluster, self.instance.birth());
        let (id, born_at) = (self.instance.id(cluster), header.extensions.version_at(birth));
        let mut instance = Instance::new(cluster, id, vec![self.accused()], born_at);
        instance.raise(header.version());
        self.contradiction.offence(&instance).filter(|_| birth <= header.epoch)
    }
}
