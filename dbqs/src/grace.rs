//! Lets tombstones go, and keeps what they deleted from coming back (hardened Cassandra, §5.5).
//!
//! A value that a replica lacks may be one that it missed, or one whose tombstone it has collected.
//! Its *horizon* tells the two apart: it has reconciled every completed write with an earlier stamp.
//! So a replica *denies* a value if that is from before its horizon and it has nothing in that place.
//!
//! \[S25\] A value that f+1 members deny is dead, since an honest one would have it otherwise. One that
//! a quorum does not deny is live, since one of those would have met its tombstone. In between, more
//! members have to be heard. A write that is too young for anyone to deny needs no witnesses.
//!
//! | age, in parts of `tombstone_grace` | |
//! | --- | --- |
//! | 1/4 | a write is no longer young |
//! | 1/2 | it falls behind the horizon, once a replica has reconciled its arc |
//! | 1 | a tombstone is collected, likewise |
//!
//! The gaps are what clocks may differ by.

use std::collections::BTreeSet;

use rota_core::{Config, Quorums, Stamp};

use crate::Item;

/// An earlier stamp is not young.
pub(crate) fn floor(date: Stamp, config: &Config) -> Stamp {
    date - config.settings().tombstone_grace / 4
}

/// Of a replica that began to reconcile on `date`, and has finished.
pub(crate) fn horizon(date: Stamp, config: &Config) -> Stamp {
    date - config.settings().tombstone_grace / 2
}

/// Tombstones with earlier stamps go.
pub(crate) fn expiry(horizon: Stamp, config: &Config) -> Stamp {
    horizon - config.settings().tombstone_grace / 2
}

/// A value or a tombstone in one place of an item. A row has a place for each column, and an object
/// has one.
#[derive(Clone, Copy)]
pub(crate) struct Trace<'a> {
    pub place: &'a str,
    pub stamp: Stamp,
    pub is_tombstone: bool,
}

impl Item {
    fn traces(&self) -> impl Iterator<Item = Trace<'_>> {
        let object = self.version().map(|version| Trace {
            place: "",
            stamp: version.stamp(),
            is_tombstone: version.value.is_none(),
        });
        let row = if let Self::Row(row) = self { Some(row.traces()) } else { None };
        object.into_iter().chain(row.into_iter().flatten())
    }

    /// Of its tombstones, or else of its values.
    pub(crate) fn oldest(&self, is_tombstone: bool) -> Option<Stamp> {
        self.traces()
            .filter(|trace| trace.is_tombstone == is_tombstone)
            .map(|trace| trace.stamp)
            .min()
    }

    /// `None` if nothing is left.
    pub(crate) fn without(mut self, goes: impl Fn(Trace) -> bool) -> Option<Self> {
        let is_left = match &mut self {
            Self::Chunk(..) => true,
            Self::Object(..) => !self.traces().any(goes),
            Self::Row(row) => row.remove(goes),
        };
        is_left.then_some(self)
    }
}

/// What one member has said of an item.
#[derive(Clone, Default)]
pub(crate) struct Testimony {
    pub horizon: Stamp,
    places: BTreeSet<String>,
}

impl Testimony {
    pub fn new(horizon: Stamp, held: Option<&Item>) -> Self {
        let traces = held.into_iter().flat_map(Item::traces);
        Self { horizon, places: traces.map(|trace| trace.place.into()).collect() }
    }

    /// A tombstone brings nothing back, so nobody denies one.
    fn denies(&self, trace: Trace) -> bool {
        !trace.is_tombstone && trace.stamp < self.horizon && !self.places.contains(trace.place)
    }
}

pub(crate) enum Verdict {
    /// More members have to be heard.
    Open,
    /// What is not dead.
    Live(Option<Item>),
}

/// `item` is all that the members have, merged. Values from `floor` on are taken to be young.
pub(crate) fn judge(
    item: Option<Item>,
    heard: &[&Testimony],
    quorums: Quorums,
    floor: Stamp,
) -> Verdict {
    let Some(item) = item else { return Verdict::Live(None) };
    let denials = |trace: Trace| {
        heard.iter().filter(|testimony| trace.stamp < floor && testimony.denies(trace)).count()
    };
    let is_dead = |trace: Trace| denials(trace) >= quorums.witnesses();
    let is_live =
        |trace: Trace| denials(trace) == 0 || heard.len() - denials(trace) >= quorums.quorum();
    if !item.traces().all(|trace| is_live(trace) || is_dead(trace)) {
        return Verdict::Open;
    }
    Verdict::Live(item.without(is_dead))
}

/// For [`judge`], where no value is to pass for young.
pub(crate) const NONE_IS_YOUNG: Stamp = Stamp(u64::MAX);

#[cfg(test)]
mod tests {
    use rota_core::{Epoch, Role, Settings, fixtures};

    use super::*;
    use crate::{Count, ObjectName};

    #[test]
    fn a_value_is_dead_if_witnesses_deny_it_and_live_if_a_quorum_does_not() {
        let author =
            fixtures::author(&fixtures::genesis(4, Settings::default(), 0), 9, Role::Writer);
        let name = ObjectName::new("name".into(), [author.key.public()].into()).unwrap();
        let item = Item::object(
            &author,
            name,
            Count { epoch: Epoch::FIRST, counter: 100 },
            Some("v".into()),
        );
        let holds = &Testimony::new(Stamp(200), Some(&item));
        let (denies, missed) =
            (&Testimony::new(Stamp(200), None), &Testimony::new(Stamp(100), None));
        for (heard, expected) in [
            (&[holds, missed, missed][..], Some(true)),
            (&[holds, denies, denies], Some(false)),
            (&[holds, holds, denies], None),
            (&[holds, missed, denies], None),
            (&[holds, holds, denies, denies], Some(false)),
            (&[holds, missed, denies, holds], Some(true)),
        ] {
            let is_live =
                match judge(Some(item.clone()), heard, Quorums::tolerating(1), NONE_IS_YOUNG) {
                    Verdict::Open => None,
                    Verdict::Live(left) => Some(left.is_some()),
                };
            assert_eq!(is_live, expected);
        }
    }
}
