//! An answer that convinces a third party: the service key signs a header, which holds the group's
//! key, which signs the answer.

use rota_core::{ServiceKey, SignedHeader, Statement};
use serde::{Deserialize, Serialize};

use super::evidence::Finding;
use super::message::Answer;
use rota_dbqs::ObjectName;
use rota_dbqs::value_digest;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Receipt {
    pub header: SignedHeader,
    pub answer: Answer,
}

impl Receipt {
    /// Whether the group has signed the answer, if the header is genuine. It costs a pairing.
    pub(super) fn is_attested(&self) -> bool {
        let (header, Answer { attestation, signature, value }) =
            (&self.header.header, &self.answer);
        let promised = match attestation.finding {
            Finding::Holds(_, version) => version.and_then(|version| version.value),
            Finding::Took { .. } | Finding::State => None,
        };
        let key = header.attestors.as_ref().and_then(|attestors| attestors.key());
        value.as_deref().map(value_digest) == promised
            && key.is_some_and(|key| {
                rota_threshold::verify(&key, attestation.digest(header.cluster), signature)
            })
    }

    /// Whether it shows that a read of `name` found the answer's value, or none.
    pub fn is_genuine(&self, name: &ObjectName, service_key: &ServiceKey) -> bool {
        let SignedHeader { header, signature } = &self.header;
        matches!(self.answer.attestation.finding, Finding::Holds(key, _) if key == name.key())
            && rota_threshold::verify(service_key, header.digest(header.cluster), signature)
            && self.is_attested()
    }
}
