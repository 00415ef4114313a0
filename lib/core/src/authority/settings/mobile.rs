//! The mobile Byzantine fault model: how many replicas a register needs, when `f` agents move to
//! other servers once in each period Δ, and a message takes at most δ.

use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{InvalidSetting, Settings};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MobileModel {
    Off,
    /// Cured-aware: a server knows that an agent has just left it.
    Cam,
    /// Cured-unaware: it carries on with whatever the agent left behind.
    Cum,
}

impl FromStr for MobileModel {
    type Err = InvalidSetting;

    fn from_str(text: &str) -> Result<Self, InvalidSetting> {
        let is_named = |model: &Self| format!("{model:?}").eq_ignore_ascii_case(text.trim());
        [Self::Off, Self::Cam, Self::Cum]
            .into_iter()
            .find(is_named)
            .ok_or(InvalidSetting::NotAModel)
    }
}

/// The sizes and times of the registers' protocol, as they follow from the settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MobileTerms {
    /// Whether a server knows that an agent has just left it.
    pub is_aware: bool,
    pub agents: usize,
    pub delay: Duration,
    pub period: Duration,
    pub replicas: usize,
    /// This many echoes of a value include a true one.
    pub echoes: usize,
    /// This many replies with a value include a true one.
    pub replies: usize,
    /// How many times a reader asks, δ apart.
    pub asks: u32,
}

impl MobileTerms {
    /// `None` if registers are off.
    pub fn of(settings: &Settings) -> Option<Self> {
        let (agents, delay, period) =
            (usize::from(settings.mobile_f), settings.mobile_delay, settings.mobile_period);
        let is_aware = match settings.mobile_model {
            MobileModel::Off => return None,
            model => model == MobileModel::Cam,
        };
        // The servers that host an agent at some time within so many delays.
        let visited = |delays: u32| {
            agents * (1 + (delays * delay).as_nanos().div_ceil(period.as_nanos().max(1)) as usize)
        };
        // Slow agents leave a reader the time to hear the servers that they have left.
        let (asks, liars, silent) = match is_aware {
            true if period > 4 * delay => (3, visited(4), agents),
            true => (1, visited(2), visited(1)),
            // What an agent has left behind is served for one more delay.
            false => (1, visited(3), visited(1)),
        };
        let (replies, echoes) = (liars + 1, if is_aware { agents + 1 } else { 2 * agents + 1 });
        Some(Self {
            is_aware,
            agents,
            delay,
            period,
            replicas: replies + silent,
            echoes,
            replies,
            asks,
        })
    }
}
