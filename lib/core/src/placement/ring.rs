//! Positions and stretches of the hash ring.

use serde::{Deserialize, Serialize};

use crate::Digest;

/// A position on the ring. A key's position is the first 64 bits of its digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RingId(pub u64);

impl From<Digest> for RingId {
    fn from(key: Digest) -> Self {
        Self(key.prefix())
    }
}

impl RingId {
    /// The lowest key at this position.
    pub fn first_key(self) -> Digest {
        let mut key = [0; 32];
        key[..8].copy_from_slice(&self.0.to_be_bytes());
        Digest(key)
    }
}

/// An *arc*, the stretch of the ring that one group holds: the positions after `after`, clockwise,
/// up to and with `end`. Equal ends make the whole ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RingArc {
    pub after: RingId,
    pub end: RingId,
}

impl RingArc {
    pub fn first(&self) -> RingId {
        RingId(self.after.0.wrapping_add(1))
    }

    pub fn contains(&self, position: impl Into<RingId>) -> bool {
        let offset = |id: RingId| id.0.wrapping_sub(self.first().0);
        offset(position.into()) <= offset(self.end)
    }

    /// The arc as one span, or as two if it passes zero.
    pub fn spans(&self) -> Vec<Span> {
        let (first, last) = (self.first().0, self.end.0);
        if first <= last {
            vec![Span { first, last }]
        } else {
            vec![Span { first: 0, last }, Span { first, last: u64::MAX }]
        }
    }

    /// As much of `span` as lies in the arc, from its first position on without a break.
    pub fn clip(&self, span: Span) -> Option<Span> {
        let mut common = self.spans().into_iter().filter_map(|ours| ours.overlap(span));
        common.find(|common| common.first == span.first)
    }

    /// The fraction of the ring that the arc covers, from 0 to 1.
    pub fn share(&self) -> f64 {
        (self.end.0.wrapping_sub(self.first().0) as f64 + 1.0) / 2f64.powi(64)
    }

    /// What this arc and `other` have in common.
    pub fn overlap(&self, other: &Self) -> Vec<Span> {
        let theirs = other.spans();
        let common = |ours: Span| theirs.iter().filter_map(move |span| span.overlap(ours));
        self.spans().into_iter().flat_map(common).collect()
    }
}

/// The positions from `first` to `last`, both included. A span never passes zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Span {
    pub first: u64,
    pub last: u64,
}

impl Span {
    pub const RING: Self = Self { first: 0, last: u64::MAX };

    pub fn at(position: impl Into<RingId>) -> Self {
        let RingId(position) = position.into();
        Self { first: position, last: position }
    }

    pub fn overlap(self, other: Self) -> Option<Self> {
        let (first, last) = (self.first.max(other.first), self.last.min(other.last));
        (first <= last).then_some(Self { first, last })
    }

    pub fn covers(self, other: Self) -> bool {
        self.overlap(other) == Some(other)
    }

    /// The parts of the ring that none of `spans` touches, in order.
    pub fn gaps(mut spans: Vec<Self>) -> Vec<Self> {
        spans.sort();
        let mut gaps = Vec::new();
        let mut first = 0;
        for span in spans {
            if span.first > first {
                gaps.push(Self { first, last: span.first - 1 });
            }
            let Some(after) = span.last.checked_add(1) else { return gaps };
            first = first.max(after);
        }
        gaps.push(Self { first, last: u64::MAX });
        gaps
    }
}
