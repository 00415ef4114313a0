//! How a step of a call ends.

use rota_dbft::Rejection;

use crate::protocol::Fault;

/// Why a call has ended early.
pub(crate) enum Stop {
    Fault(Fault),
    Rejected(Rejection),
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl From<Rejection> for Stop {
    fn from(rejection: Rejection) -> Self {
        Self::Rejected(rejection)
    }
}

pub(crate) type Outcome<T = ()> = Result<T, Stop>;

pub(crate) fn require(holds: bool, otherwise: Fault) -> Outcome {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}
