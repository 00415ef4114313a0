//! Gathers partial signatures on one message, until a quorum of them combine.

use std::collections::{BTreeMap, BTreeSet};

use rota_core::{Seat, ServiceSignature};

#[derive(Default)]
pub struct Gathering {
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

impl Gathering {
    pub fn add(&mut self, seat: Seat, partial: ServiceSignature) {
        if !self.liars.contains(&seat) {
            self.unchecked.entry(seat).or_insert(partial);
        }
    }

    pub fn has_heard(&self, seat: Seat) -> bool {
        self.unchecked.contains_key(&seat) || self.liars.contains(&seat)
    }

    pub fn signature(&self) -> Option<ServiceSignature> {
        match self.state {
            State::Signed(signature) => Some(signature),
            _ => None,
        }
    }

    /// What to [`combine`](crate::combine). There is nothing more until [`Gathering::handle_combined`].
    pub fn take(&mut self, quorum: usize) -> Option<BTreeMap<Seat, ServiceSignature>> {
        (self.state == State::Gathering && self.unchecked.len() >= quorum).then(|| {
            self.state = State::Combining;
            self.unchecked.clone().into_iter().take(quorum).collect()
        })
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
