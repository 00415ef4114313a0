//! \[S1\] Pairings take a millisecond each, so the driver runs them away from other traffic.

use std::sync::Arc;

use rota_core::{Config, Digest, Epoch, Header, LinkId, Seat, ServiceSignature};
use rota_threshold::Gathering;

use crate::lease::Lease;

/// A pure computation. Its result goes back to whoever handed it out.
pub struct Job(Box<dyn FnOnce() -> Outcome + Send>);

impl Job {
    pub(crate) fn new(work: impl FnOnce() -> Outcome + Send + 'static) -> Self {
        Self(Box::new(work))
    }

    /// `signers` is the header of the committee whose shares made the partials.
    pub(crate) fn combining(
        partials: &mut Gathering,
        epoch: Epoch,
        subject: Subject,
        signers: &Header,
        message: impl FnOnce() -> Digest,
    ) -> Option<Self> {
        let partials = partials.take(signers.quorums().quorum())?;
        let (public, message) = (signers.sharing.public.clone(), message());
        Some(Self::new(move || {
            let result = rota_threshold::combine(&public, message, &partials);
            Outcome::Combined { epoch, subject, result }
        }))
    }

    pub fn run(self) -> Done {
        Done((self.0)())
    }
}

pub struct Done(pub(crate) Outcome);

pub(crate) enum Outcome {
    /// What a peer offered, if the service key did sign it.
    Offer {
        link: LinkId,
        news: Option<News>,
    },
    Lease {
        link: LinkId,
        lease: Option<Lease>,
    },
    /// Whether the coin in the epoch state is the service signature.
    Coin {
        epoch: Epoch,
        attempt: u8,
        is_genuine: bool,
    },
    Combined {
        epoch: Epoch,
        subject: Subject,
        result: Result<ServiceSignature, Vec<Seat>>,
    },
}

pub(crate) enum News {
    Config(Arc<Config>, ServiceSignature),
    /// This epoch's Config does not list us.
    Absent(Epoch),
}

/// What a service signature is being made for.
#[derive(Clone, Copy)]
pub(crate) enum Subject {
    Coin { attempt: u8 },
    NextConfig,
    Lease { root: Digest },
}
