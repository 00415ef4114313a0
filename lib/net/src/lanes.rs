//! The two priorities of traffic. Each lane has its own streams, queues and quotas, so that membership
//! and lease traffic suffers no head-of-line blocking behind stored data.

#[derive(Clone, Copy)]
pub(crate) enum Lane {
    Urgent,
    Bulk,
}

/// A pair of things, one for each lane.
pub struct Lanes<T> {
    pub urgent: T,
    pub bulk: T,
}

impl<T> Lanes<T> {
    pub(crate) fn each(mut make: impl FnMut() -> T) -> Self {
        Self { urgent: make(), bulk: make() }
    }

    pub(crate) fn get(&self, lane: Lane) -> &T {
        match lane {
            Lane::Urgent => &self.urgent,
            Lane::Bulk => &self.bulk,
        }
    }
}
