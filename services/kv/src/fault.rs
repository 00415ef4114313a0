//! Why an operation or a query has ended early.

use rota_dbft::Rejection;

use crate::types::Error;

/// An [`Error`] is a reply like any other; a [`Rejection`] is a limit of the framework.
pub(crate) enum Fault {
    Reply(Error),
    Rejection(Rejection),
}

impl Fault {
    pub fn into_rejection(self) -> Rejection {
        match self {
            Self::Reply(error) => error.into(),
            Self::Rejection(rejection) => rejection,
        }
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Reply(error)
    }
}

impl From<Rejection> for Fault {
    fn from(rejection: Rejection) -> Self {
        Self::Rejection(rejection)
    }
}
