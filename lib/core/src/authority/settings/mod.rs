//! The settings that the authority chooses, and their limits.

mod duration;
mod invalid;
mod mobile;
mod setting;

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::duration::parse_duration;
pub use self::invalid::InvalidSetting;
pub use self::mobile::{MobileModel, MobileTerms};
pub use self::setting::Setting;
use crate::Quorums;

/// The largest `f` and `f_ms`.
pub const MAX_FAULTS: u8 = 16;

const YEAR: Duration = Duration::from_hours(365 * 24 + 6);

/// The cluster's settings, which every Config carries. Release 1 has fixed the encoding, so a new
/// setting goes into an extension.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// How many faulty members a group tolerates. A group has 3f+1.
    pub f: u8,
    /// How many faulty seats the committee tolerates. With `f_ms=auto`, this is the number in force.
    pub f_ms: u8,
    /// How long an epoch stays open if nothing changes, which bounds the life of a share of the
    /// service key.
    #[serde(with = "duration")]
    pub epoch: Duration,
    /// How long an epoch stays open if changes are waiting.
    #[serde(with = "duration")]
    pub min_epoch: Duration,
    /// How long a lease lets its holder act on a Config.
    #[serde(with = "duration")]
    pub lease: Duration,
    /// The time between two rounds of the failure detector.
    #[serde(with = "duration")]
    pub probe_interval: Duration,
    /// After this many probe intervals of silence, a member is inactive and its data is copied
    /// elsewhere.
    pub inactive_after: u32,
    /// How long a member is inactive before it is evicted.
    #[serde(with = "duration")]
    pub remove_after: Duration,
    /// How many members one committee probes. A larger cluster draws helpers.
    pub probe_share: u32,
    /// How long the record of a deletion is kept.
    #[serde(with = "duration")]
    pub tombstone_grace: Duration,
    /// The period of proactive recovery (refresh); zero for never.
    #[serde(with = "duration")]
    pub recover_every: Duration,
    /// How many faulty members attested storage tolerates; zero turns it off.
    pub f_attested: u8,
    /// How long attested storage stays in its masking state after a recovery.
    #[serde(with = "duration")]
    pub attested_masking: Duration,
    /// The registers' fault model. [`MobileTerms`] explains it and the three settings after it.
    pub mobile_model: MobileModel,
    pub mobile_f: u8,
    #[serde(with = "duration")]
    pub mobile_delay: Duration,
    #[serde(with = "duration")]
    pub mobile_period: Duration,
}

/// For production: a reboot moves no data, and a weekend's outage evicts nobody.
impl Default for Settings {
    fn default() -> Self {
        Self {
            f: 1,
            f_ms: 1,
            epoch: Duration::from_mins(10),
            min_epoch: Duration::from_secs(5),
            lease: Duration::from_mins(5),
            probe_interval: Duration::from_secs(10),
            inactive_after: 90,
            remove_after: Duration::from_hours(7 * 24),
            probe_share: 1024,
            tombstone_grace: Duration::from_hours(10 * 24),
            recover_every: Duration::ZERO,
            f_attested: 0,
            attested_masking: Duration::from_hours(24),
            mobile_model: MobileModel::Off,
            mobile_f: 1,
            mobile_delay: Duration::from_millis(250),
            mobile_period: Duration::from_secs(2),
        }
    }
}

impl Settings {
    /// For trying Rota out: things happen while one watches.
    pub fn brisk() -> Self {
        Self {
            epoch: Duration::from_secs(10),
            min_epoch: Duration::from_secs(1),
            lease: Duration::from_secs(10),
            probe_interval: Duration::from_millis(500),
            inactive_after: 6,
            remove_after: Duration::from_hours(1),
            ..Self::default()
        }
    }

    pub fn group(&self) -> Quorums {
        Quorums::tolerating(self.f)
    }

    pub fn committee(&self) -> Quorums {
        Quorums::tolerating(self.f_ms)
    }

    /// The quorums of a group or of the committee, whichever is larger.
    pub fn largest(&self) -> Quorums {
        self.group().max(self.committee())
    }

    /// The fewest members that these settings can run on.
    pub fn members_needed(&self) -> usize {
        self.largest().size().max(self.members_for_modes())
    }

    /// The members that attested storage and the registers need, if they are on.
    pub fn members_for_modes(&self) -> usize {
        let attestors = self.attested().map_or(0, Quorums::size);
        attestors.max(MobileTerms::of(self).map_or(0, |terms| terms.replicas))
    }

    pub fn attested(&self) -> Option<Quorums> {
        (self.f_attested > 0).then(|| Quorums::tolerating(self.f_attested))
    }

    /// How long a member leaves probes unanswered before it is inactive.
    pub fn silence_until_inactive(&self) -> Duration {
        self.probe_interval.saturating_mul(self.inactive_after)
    }

    /// These settings with `changes` applied in order. The result is not checked.
    pub fn with(mut self, changes: &[Setting]) -> Self {
        for change in changes {
            match *change {
                Setting::F(value) => self.f = value,
                Setting::FMs(value) => self.f_ms = value,
                Setting::Epoch(value) => self.epoch = value,
                Setting::MinEpoch(value) => self.min_epoch = value,
                Setting::Lease(value) => self.lease = value,
                Setting::ProbeInterval(value) => self.probe_interval = value,
                Setting::InactiveAfter(value) => self.inactive_after = value,
                Setting::RemoveAfter(value) => self.remove_after = value,
                Setting::ProbeShare(value) => self.probe_share = value,
                Setting::TombstoneGrace(value) => self.tombstone_grace = value,
                Setting::RecoverEvery(value) => self.recover_every = value,
                Setting::FAttested(value) => self.f_attested = value,
                Setting::AttestedMasking(value) => self.attested_masking = value,
                Setting::MobileModel(value) => self.mobile_model = value,
                Setting::MobileF(value) => self.mobile_f = value,
                Setting::MobileDelay(value) => self.mobile_delay = value,
                Setting::MobilePeriod(value) => self.mobile_period = value,
                Setting::Version(_) | Setting::Extension(_) | Setting::Domains(_) => {}
            }
        }
        self
    }

    /// Each setting's name and value, as they are typed.
    pub fn pairs(&self) -> [(&'static str, String); 17] {
        [
            ("f", self.f.to_string()),
            ("f_ms", self.f_ms.to_string()),
            ("epoch", text(&self.epoch)),
            ("min_epoch", text(&self.min_epoch)),
            ("lease", text(&self.lease)),
            ("probe_interval", text(&self.probe_interval)),
            ("inactive_after", self.inactive_after.to_string()),
            ("remove_after", text(&self.remove_after)),
            ("probe_share", self.probe_share.to_string()),
            ("tombstone_grace", text(&self.tombstone_grace)),
            ("recover_every", text(&self.recover_every)),
            ("f_attested", self.f_attested.to_string()),
            ("attested_masking", text(&self.attested_masking)),
            ("mobile_model", format!("{:?}", self.mobile_model).to_lowercase()),
            ("mobile_f", self.mobile_f.to_string()),
            ("mobile_delay", text(&self.mobile_delay)),
            ("mobile_period", text(&self.mobile_period)),
        ]
    }

    pub fn check(&self) -> Result<(), InvalidSetting> {
        let at_least_ms = |ms| Duration::from_millis(ms)..=YEAR;
        within("f", self.f, 1..=MAX_FAULTS, u8::to_string)?;
        within("f_ms", self.f_ms, 1..=MAX_FAULTS, u8::to_string)?;
        within("epoch", self.epoch, at_least_ms(100), text)?;
        within("min_epoch", self.min_epoch, at_least_ms(100), text)?;
        within("lease", self.lease, at_least_ms(500), text)?;
        within("probe_interval", self.probe_interval, at_least_ms(10), text)?;
        within("inactive_after", self.inactive_after, 1..=1_000_000, u32::to_string)?;
        within("remove_after", self.remove_after, at_least_ms(100), text)?;
        within("probe_share", self.probe_share, 4..=10_000, u32::to_string)?;
        within("tombstone_grace", self.tombstone_grace, at_least_ms(4000), text)?;
        within("recover_every", self.recover_every, at_least_ms(0), text)?;
        if self.f_attested > 0 {
            within("f_attested, unless it is 0,", self.f_attested, 2..=MAX_FAULTS, u8::to_string)?;
        }
        within("attested_masking", self.attested_masking, at_least_ms(0), text)?;
        within("mobile_f", self.mobile_f, 1..=8, u8::to_string)?;
        within(
            "mobile_delay",
            self.mobile_delay,
            Duration::from_millis(10)..=Duration::from_mins(1),
            text,
        )?;
        within(
            "mobile_period",
            self.mobile_period,
            Duration::from_millis(10)..=Duration::from_hours(1),
            text,
        )?;
        let is_too_quick =
            self.mobile_model != MobileModel::Off && self.mobile_period <= self.mobile_delay;
        if is_too_quick { Err(InvalidSetting::PeriodWithinDelay) } else { Ok(()) }
    }
}

fn text(duration: &Duration) -> String {
    humantime::format_duration(*duration)
        .to_string()
        .replace("days", "d")
        .replace("day", "d")
        .replace(' ', "")
}

fn within<T: PartialOrd>(
    name: &'static str,
    value: T,
    range: RangeInclusive<T>,
    text: impl Fn(&T) -> String,
) -> Result<(), InvalidSetting> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(InvalidSetting::OutOfRange { name, least: text(range.start()), most: text(range.end()) })
}
