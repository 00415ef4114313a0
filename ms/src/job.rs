//! Work for other threads. A pairing takes a millisecond, which would stall every protocol on the
//! node, so the driver takes jobs from `poll_job`, runs them elsewhere, and hands back each
//! [`Done`].
//!
//! \[S1\] A job only computes. Whatever is sent because of its outcome leaves in a later step, as
//! any message does.

use std::sync::Arc;

use rota_core::{Config, Digest, Epoch, Header, LinkId, Seat, ServiceSignature};
use rota_threshold::Gathering;

use crate::lease_terms::Lease;

/// A pure computation, whose result goes back to whoever handed it out.
pub struct Job(Box<dyn FnOnce() -> Outcome + Send>);

impl Job {
    pub(crate) fn new(work: impl FnOnce() -> Outcome + Send + 'static) -> Self {
        Self(Box::new(work))
    }

    /// The job that combines `partials` into a threshold signature, once there is a quorum of them
    /// and no such job is running. `signers` is the header of the committee whose shares made them.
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

/// The result of a [`Job`], opaque to the driver.
pub struct Done(pub(crate) Outcome);

pub(crate) enum Outcome {
    /// A Config, or a proof of absence, that `link` offered; `None` if it was not genuine.
    Offer { link: LinkId, news: Option<News> },
    /// A lease that `link` granted; `None` if it was not genuine.
    Lease { link: LinkId, lease: Option<Lease> },
    /// Whether the coin in the epoch state is the service signature.
    Coin { epoch: Epoch, attempt: u8, is_genuine: bool },
    /// A threshold signature, or the seats whose partial signatures were wrong.
    Combined { epoch: Epoch, subject: Subject, result: Result<ServiceSignature, Vec<Seat>> },
}

/// What a verified offer tells.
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
