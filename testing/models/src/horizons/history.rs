//! The writes to the key, and what their stamps mean as time passes.

/// A date, in quarters of the grace.
pub type Tick = u8;

/// A write's place in its history, counted from 1. A higher version replaces a lower one.
pub type Version = u8;

/// What a member holds if it has neither a value nor a tombstone.
pub const NOTHING: Version = 0;

/// A set of versions, with one bit for each. It may contain [`NOTHING`].
pub type Versions = u8;

pub fn only(version: Version) -> Versions {
    1 << version
}

/// A client's write, with its stamp.
#[derive(Clone, Copy, Debug)]
pub enum Write {
    Value(Tick),
    Tombstone(Tick),
}

/// The writes that clients attempt in one run, in the order of their versions. Any of them may reach
/// few members or none, and the liar has each from the date of its stamp.
#[derive(Clone, Copy, Debug)]
pub struct History(pub &'static [Write]);

impl History {
    pub fn versions(self) -> impl Iterator<Item = Version> {
        1..=self.0.len() as Version
    }

    pub fn select(self, is_wanted: impl Fn(Version) -> bool) -> Versions {
        self.versions().filter(|&version| is_wanted(version)).map(only).sum()
    }

    pub fn stamp(self, version: Version) -> Tick {
        let (Write::Value(stamp) | Write::Tombstone(stamp)) = self.0[usize::from(version) - 1];
        stamp
    }

    pub fn is_value(self, version: Version) -> bool {
        version != NOTHING && !self.is_tombstone(version)
    }

    pub fn is_tombstone(self, version: Version) -> bool {
        version != NOTHING && matches!(self.0[usize::from(version) - 1], Write::Tombstone(_))
    }

    pub fn exists(self, version: Version, now: Tick) -> bool {
        self.stamp(version) <= now
    }

    /// A member takes a write on anyone's word for a quarter of the grace.
    pub fn is_young(self, version: Version, now: Tick) -> bool {
        self.exists(version, now) && now <= self.stamp(version) + 1
    }

    /// For three quarters of the grace, no tombstone for this write can have been collected.
    pub fn is_recent(self, version: Version, now: Tick) -> bool {
        now <= self.stamp(version) + 3
    }

    /// A tombstone is collected once it is half of the grace behind the horizon.
    pub fn is_collected(self, version: Version, horizon: Tick) -> bool {
        self.is_tombstone(version) && self.stamp(version) + 2 < horizon
    }

    /// The horizons at which a member begins to deny a write or to collect one.
    pub fn thresholds(self) -> impl Iterator<Item = Tick> {
        let denying = self.versions().map(move |version| self.stamp(version) + 1);
        let tombstones = self.versions().filter(move |&version| self.is_tombstone(version));
        denying.chain(tombstones.map(move |version| self.stamp(version) + 3))
    }

    /// The horizon of a round that begins `now`: half of the grace ago. It is rounded down to a
    /// threshold, which changes no comparison and makes fewer states.
    pub fn horizon(self, now: Tick) -> Tick {
        self.thresholds().filter(|threshold| threshold + 2 <= now).max().unwrap_or(0)
    }

    /// The clock stops here, since no comparison with a later date would come out differently.
    pub fn end(self) -> Tick {
        let ends = |version| self.stamp(version) + if self.is_tombstone(version) { 5 } else { 4 };
        self.versions().map(ends).max().unwrap_or(0)
    }
}
