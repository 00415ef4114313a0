//! Lets tombstones go, and keeps what they deleted from coming back (hardened Cassandra, §5.5).
//!
//! A value that a replica lacks may be one that it missed, or one whose tombstone it has collected.
//! Its *horizon* tells the two apart: it has reconciled every completed write with an earlier stamp.
//! So a replica *denies* a write from before its horizon that it does not reflect.
//!
//! \[S25\] A write that f+1 members deny is dead, since an honest one would have it otherwise. Any other
//! is live, unless it is so old that a tombstone for it may have been collected. Then it takes a quorum
//! that does not deny it, one of which would have met that tombstone.
//!
//! | age, in parts of `tombstone_grace` | |
//! | --- | --- |
//! | 1/4 | a write is no longer young, and a replica takes it on no single party's word |
//! | 1/2 | it falls behind the horizon, once a replica has reconciled its arc |
//! | 3/4 | one denial is enough to doubt it. By now, what any honest member took has reached the others |
//! | 1 | a tombstone is collected, once a replica has reconciled its arc |
//!
//! The gaps are also what clocks may differ by.

use rota_core::{Config, Quorums, Stamp};

use crate::{Record, table};

/// An earlier stamp is not young.
pub(crate) fn floor(date: Stamp, config: &Config) -> Stamp {
    date - config.settings().tombstone_grace / 4
}

/// Of a replica that began to reconcile with its own group on `date`, and has finished.
pub(crate) fn horizon(date: Stamp, config: &Config) -> Stamp {
    date - config.settings().tombstone_grace / 2
}

/// No tombstone with a later stamp has been collected.
fn cover(date: Stamp, config: &Config) -> Stamp {
    date - config.settings().tombstone_grace / 4 * 3
}

/// Tombstones with earlier stamps go.
pub(crate) fn expiry(horizon: Stamp, config: &Config) -> Stamp {
    horizon - config.settings().tombstone_grace / 2
}

/// A value or a tombstone in one place of a record. A row has a place for each column, and an object
/// has one.
#[derive(Clone, Copy)]
pub(crate) struct Trace<'a> {
    pub place: &'a str,
    pub stamp: Stamp,
    pub is_tombstone: bool,
}

impl Record {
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

    /// Whether it has what `other` has in that place, or something that replaces it.
    fn covers(&self, other: &Self, trace: Trace) -> bool {
        match (self, other) {
            (Self::Row(row), Self::Row(other)) => row.covers_column(other, trace.place),
            _ => self.version() >= other.version(),
        }
    }

    fn has_value_under(&self, tombstone: Trace) -> bool {
        let is_whole = tombstone.place == table::WHOLE_ROW;
        self.traces().any(|own| {
            !own.is_tombstone
                && (own.place == tombstone.place || is_whole && own.stamp <= tombstone.stamp)
        })
    }
}

/// What one member has said of a record.
#[derive(Clone)]
pub(crate) struct Testimony {
    pub held: Option<Record>,
    pub horizon: Stamp,
}

impl Testimony {
    /// A member that has collected a tombstone has nothing that it would delete.
    fn denies(&self, record: &Record, trace: Trace) -> bool {
        let held = self.held.as_ref();
        trace.stamp < self.horizon
            && !held.is_some_and(|held| held.covers(record, trace))
            && (!trace.is_tombstone || held.is_some_and(|held| held.has_value_under(trace)))
    }
}

pub(crate) enum Verdict {
    /// More members have to be heard.
    Open,
    /// All that is not dead, merged.
    Live(Option<Record>),
}

/// What the members of one group have said of a record.
pub(crate) struct Answers<'a> {
    pub heard: Vec<&'a Testimony>,
    pub quorums: Quorums,
}

impl Answers<'_> {
    /// `None` while it is open.
    fn is_live(&self, record: &Record, trace: Trace, cover: Stamp) -> Option<bool> {
        let Self { heard, quorums } = self;
        let denials = heard.iter().filter(|it| it.denies(record, trace)).count();
        if denials >= quorums.witnesses() {
            return Some(false);
        }
        let is_undoubted = denials == 0 || trace.stamp >= cover;
        (is_undoubted || heard.len() - denials >= quorums.quorum()).then_some(true)
    }
}

/// Each of the `copies` has proved itself. A write is dead if any of the `groups` finds it so, and live
/// if all do.
pub(crate) fn judge<'a>(
    copies: impl Iterator<Item = &'a Record> + Clone,
    groups: &[Answers],
    (config, date): (&Config, Stamp),
) -> Verdict {
    let cover = cover(date, config);
    let is_live = |record: &Record, trace: Trace| {
        let mut findings = groups.iter().map(|group| group.is_live(record, trace, cover));
        if findings.clone().any(|finding| finding == Some(false)) {
            return Some(false);
        }
        findings.all(|finding| finding.is_some()).then_some(true)
    };
    let live = copies
        .clone()
        .filter_map(|record| record.clone().without(|trace| is_live(record, trace) != Some(true)));
    let live = live.reduce(Record::merged);
    let matters = |record: &Record, trace| {
        is_live(record, trace).is_none()
            && !live.as_ref().is_some_and(|live| live.covers(record, trace))
    };
    if copies.into_iter().any(|record| record.traces().any(|trace| matters(record, trace))) {
        return Verdict::Open;
    }
    Verdict::Live(live)
}

#[cfg(test)]
mod tests {
    use rota_core::{Epoch, Role, Settings, fixtures};

    use super::*;
    use crate::{Count, ObjectName};

    #[test]
    fn what_witnesses_deny_is_dead_and_an_old_write_needs_a_quorum_that_does_not() {
        let genesis = fixtures::genesis(4, Settings::default(), 0);
        let (author, config) = (fixtures::author(&genesis, 9, Role::Writer), genesis.config());
        let name = ObjectName::new("name".into(), [author.key.public()].into()).unwrap();
        let write = |counter, value: Option<&'static str>| {
            Record::object(
                &author,
                name.clone(),
                Count { epoch: Epoch::FIRST, counter },
                value.map(Into::into),
            )
        };
        let says = |held: Option<Record>, horizon| Testimony { held, horizon: Stamp(horizon) };
        let (holds, deleted) =
            (&says(Some(write(100, Some("v"))), 200), &says(Some(write(150, None)), 0));
        let (denies, missed) = (&says(None, 200), &says(None, 100));
        let (soon, late) = (Stamp(300), Stamp(300) + config.settings().tombstone_grace);
        for (date, heard, expected) in [
            (late, &[holds, missed, missed][..], Some(Some(100))),
            (late, &[holds, denies, denies], Some(None)),
            (late, &[holds, holds, denies], None),
            (soon, &[holds, holds, denies], Some(Some(100))),
            (late, &[holds, holds, denies, denies], Some(None)),
            (late, &[holds, missed, denies, holds], Some(Some(100))),
            (late, &[deleted, holds, holds], Some(Some(100))),
            (late, &[deleted, denies, denies], Some(Some(150))),
        ] {
            let copies = heard.iter().flat_map(|testimony| &testimony.held);
            let answers = Answers { heard: heard.to_vec(), quorums: Quorums::tolerating(1) };
            let live = match judge(copies, &[answers], (&config, date)) {
                Verdict::Open => None,
                Verdict::Live(live) => {
                    Some(live.and_then(|record| record.version()).map(|it| it.count.counter))
                }
            };
            assert_eq!(live, expected);
        }
    }
}
