//! Gathers the committee's partial signatures on one message.

use std::collections::{BTreeMap, BTreeSet};

use rota_core::{Digest, Epoch, Header, Seat, ServiceSignature};

use crate::job::{Job, Outcome, Subject};

#[derive(Default)]
pub(crate) struct Partials {
    unchecked: BTreeMap<Seat, ServiceSignature>,
    liars: BTreeSet<Seat>,
    state: State,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Gathering,
    Combining,
    Signed(ServiceSignature),
}

impl Partials {
    pub fn add(&mut self, seat: Seat, partial: ServiceSignature) {
        if !self.liars.contains(&seat) {
            self.unchecked.entry(seat).or_insert(partial);
        }
    }

    pub fn signature(&self) -> Option<ServiceSignature> {
        match self.state {
            State::Signed(signature) => Some(signature),
            _ => None,
        }
    }

    /// `signers` is the header of the committee whose shares made the partials.
    pub fn poll_job(
        &mut self,
        epoch: Epoch,
        subject: Subject,
        signers: &Header,
        message: impl FnOnce() -> Digest,
    ) -> Option<Job> {
        let quorum = signers.quorums().quorum();
        if self.state != State::Gathering || self.unchecked.len() < quorum {
            return None;
        }
        self.state = State::Combining;
        let (public, message) = (signers.sharing.public.clone(), message());
        let partials = self.unchecked.clone().into_iter().take(quorum).collect();
        Some(Job::new(move || {
            let result = rota_threshold::combine(&public, message, &partials);
            Outcome::Combined { epoch, subject, result }
        }))
    }

    pub fn handle_combined(&mut self, result: Result<ServiceSignature, Vec<Seat>>) {
        match result {
            Ok(signature) => self.state = State::Signed(signature),
            Err(liars) => {
                self.unchecked.retain(|seat, _| !liars.contains(seat));
                self.liars.extend(liars);
                self.state = State::Gathering;
            }
        }
    }
}
