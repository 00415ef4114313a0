//! Gathers partial signatures on one message, until a quorum of them combine.
//!
//! Partials are combined optimistically, unchecked, which costs one pairing in all. Only if the
//! result is wrong are they checked one by one, and the seats that lied are then ignored. So each
//! liar can spoil one try.

use std::collections::{BTreeMap, BTreeSet};

use rota_core::{Seat, ServiceSignature};

/// The partial signatures on one message. The caller does the pairings, on another thread if it
/// likes.
#[derive(Default)]
pub struct Gathering {
    unchecked: BTreeMap<Seat, ServiceSignature>,
    /// The seats whose partial signatures were wrong.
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
    /// Takes a seat's partial signature. Only its first counts.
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

    /// A quorum of partials to [`combine`](crate::combine), if there is one. It returns no more
    /// until [`Gathering::handle_combined`] has had the result.
    pub fn take(&mut self, quorum: usize) -> Option<BTreeMap<Seat, ServiceSignature>> {
        (self.state == State::Gathering && self.unchecked.len() >= quorum).then(|| {
            self.state = State::Combining;
            self.unchecked.clone().into_iter().take(quorum).collect()
        })
    }

    /// Takes the result of [`combine`](crate::combine): the signature, or the seats to ignore from
    /// now on.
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
