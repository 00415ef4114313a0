//! Garbage collection of tombstones, without resurrecting a deleted value (after §5.5 of
//! Friedman and Licher's *Hardening Cassandra Against Byzantine Failures*). An abandoned write, a restore
//! and a raised grace are exceptions, which `docs/guarantees.md` describes.
//!
//! A delete is a signed tombstone, which replicas drop once it is `tombstone_grace` old. The
//! deleted value's signature stays good for ever, so a liar, or a replica that slept through the
//! delete, can offer that value again. A replica that lacks it must then know whether it missed the
//! write or collected its tombstone.
//!
//! The replica's *horizon* tells the two apart: it has reconciled every completed write with an
//! earlier stamp. So a replica *denies* a write from before its horizon that it does not reflect.
//!
//! \[S25\] A write that f+1 members deny is *dead*, since an honest one would have it otherwise.
//! Any other is *live*, unless it is so old that a tombstone for it may have been collected. Then
//! it takes a quorum that does not deny it, one of which would have met that tombstone. [`judge`]
//! applies this rule, for a client's read and for a replica's poll alike.
//!
//! | age, in parts of `tombstone_grace` | line | what changes |
//! | --- | --- | --- |
//! | 1/4 | [`floor`] | a replica no longer takes the write on any single party's word |
//! | 1/2 | [`horizon`] | the write falls behind the horizon, once a replica has reconciled its arc |
//! | 3/4 | [`doubt_line`] | one denial is enough to doubt it. By now, what any honest member took has reached the others |
//! | 1 | [`expiry`] | a tombstone is collected, once a replica has reconciled its arc |
//!
//! The gaps between the lines are also what clocks may differ by.

use rota_core::{Config, Quorums, Stamp};

use crate::trace::Trace;
use crate::{Record, table};

/// The oldest stamp that a replica takes from one client or peer alone. An older write may have
/// been deleted or backdated, so the replica polls its group for it.
pub(crate) fn floor(date: Stamp, config: &Config) -> Stamp {
    date - config.settings().tombstone_grace / 4
}

/// The horizon of a replica that began a sync round with its own group on `date`, and has finished
/// it.
pub(crate) fn horizon(date: Stamp, config: &Config) -> Stamp {
    date - config.settings().tombstone_grace / 2
}

/// The stamp before which one denial casts doubt on a write. No tombstone with a later stamp has
/// been collected, so the delete of a younger write would still show as a tombstone.
fn doubt_line(date: Stamp, config: &Config) -> Stamp {
    date - config.settings().tombstone_grace / 4 * 3
}

/// The stamp before which a replica with this `horizon` collects tombstones. It follows the horizon
/// and not the clock, so a replica that cannot reconcile collects nothing more.
pub(crate) fn expiry(horizon: Stamp, config: &Config) -> Stamp {
    horizon - config.settings().tombstone_grace / 2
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

    /// The stamp of the record's oldest value.
    pub(crate) fn oldest_value(&self) -> Option<Stamp> {
        self.traces().filter(|trace| !trace.is_tombstone).map(|trace| trace.stamp).min()
    }

    /// The stamp of the record's oldest tombstone.
    pub(crate) fn oldest_tombstone(&self) -> Option<Stamp> {
        self.traces().filter(|trace| trace.is_tombstone).map(|trace| trace.stamp).min()
    }

    /// The record less the values and tombstones that `is_removed` picks; `None` if nothing is
    /// left.
    pub(crate) fn without(mut self, is_removed: impl Fn(Trace) -> bool) -> Option<Self> {
        let is_left = match &mut self {
            Self::Chunk(..) => true,
            Self::Object(..) => !self.traces().any(is_removed),
            Self::Row(row) => row.remove(is_removed),
        };
        is_left.then_some(self)
    }

    /// Whether this record has what `other` has at `trace`, or something that replaces it.
    fn covers(&self, other: &Self, trace: Trace) -> bool {
        match (self, other) {
            (Self::Row(row), Self::Row(other)) => row.covers_column(other, trace.place),
            _ => self.version() >= other.version(),
        }
    }

    /// Whether this record has a value that `tombstone` would delete.
    fn has_value_under(&self, tombstone: Trace) -> bool {
        let is_whole = tombstone.place == table::WHOLE_ROW;
        self.traces().any(|own| {
            !own.is_tombstone
                && (own.place == tombstone.place || is_whole && own.stamp <= tombstone.stamp)
        })
    }
}

/// One member's answer about a key: its copy of the record, and its horizon there.
#[derive(Clone)]
pub(crate) struct Testimony {
    pub held: Option<Record>,
    pub horizon: Stamp,
}

impl Testimony {
    /// Whether this member denies the write at `trace` of `record`.
    ///
    /// Merely lacking a tombstone does not deny it, since the member may have collected it. The
    /// member denies a tombstone only by still holding a value that the tombstone would have
    /// deleted.
    fn denies(&self, record: &Record, trace: Trace) -> bool {
        let held = self.held.as_ref();
        trace.stamp < self.horizon
            && !held.is_some_and(|held| held.covers(record, trace))
            && (!trace.is_tombstone || held.is_some_and(|held| held.has_value_under(trace)))
    }
}

/// What the members' answers say of a whole record.
pub(crate) enum Verdict {
    /// More members have to be heard.
    Open,
    /// The merge of every live write; `None` if there is none.
    Live(Option<Record>),
}

/// The testimonies of one group's members about one key, at most one from each.
pub(crate) struct Answers<'a> {
    pub heard: Vec<&'a Testimony>,
    pub quorums: Quorums,
}

/// Whether one value or tombstone stands.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Finding {
    Live,
    Dead,
    /// It is old and has been denied, and neither side has enough members yet.
    Open,
}

impl Answers<'_> {
    /// Judges one value or tombstone of `record` by this group's answers.
    fn find(&self, record: &Record, trace: Trace, doubt_line: Stamp) -> Finding {
        let Self { heard, quorums } = self;
        let denials = heard.iter().filter(|it| it.denies(record, trace)).count();
        if denials >= quorums.witnesses() {
            return Finding::Dead;
        }
        let is_undoubted = denials == 0 || trace.stamp >= doubt_line;
        if is_undoubted || heard.len() - denials >= quorums.quorum() {
            Finding::Live
        } else {
            Finding::Open
        }
    }
}

/// Merges the `copies` of one record, leaving out the writes that are dead. The caller has checked
/// that the copies are genuine.
///
/// During a handover there are two `groups`, the new one and its predecessor. A write is dead if
/// any of them finds it so, and live if all do.
pub(crate) fn judge<'a>(
    copies: impl Iterator<Item = &'a Record> + Clone,
    groups: &[Answers],
    config: &Config,
    date: Stamp,
) -> Verdict {
    let doubt_line = doubt_line(date, config);
    let find = |record: &Record, trace: Trace| {
        let mut findings = groups.iter().map(|group| group.find(record, trace, doubt_line));
        if findings.clone().any(|finding| finding == Finding::Dead) {
            return Finding::Dead;
        }
        if findings.all(|finding| finding == Finding::Live) { Finding::Live } else { Finding::Open }
    };
    let live = copies
        .clone()
        .filter_map(|record| record.clone().without(|trace| find(record, trace) != Finding::Live));
    let live = live.reduce(Record::merged);
    // An undecided write holds the verdict up only if it could change the result. One that a live
    // write replaces cannot.
    let matters = |record: &Record, trace| {
        find(record, trace) == Finding::Open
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
            let live = match judge(copies, &[answers], &config, date) {
                Verdict::Open => None,
                Verdict::Live(live) => {
                    Some(live.and_then(|record| record.version()).map(|it| it.count.counter))
                }
            };
            assert_eq!(live, expected);
        }
    }
}
