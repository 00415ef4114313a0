//! The thesis's model: equal nodes that fail independently, and join and leave at one steady rate.

use std::time::Duration;

use statrs::distribution::{ContinuousCDF, Normal};

/// Of a coded object, how many fragments restore it.
const FRAGMENTS: f64 = 7.0;
const FALSE_EVICTIONS: f64 = 0.001;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Churn {
    /// How long a node may be away before its data is copied elsewhere.
    pub evict_after: Duration,
    /// How long it is a member, with such absences.
    pub lifetime: Duration,
    /// The share of that time in which it is up. It is above 0.
    pub availability: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct Deployment {
    pub nodes: u64,
    /// Without its copies.
    pub data_bytes: u64,
    pub churn: Churn,
    /// The share of the time in which an item may be out of reach.
    pub unavailability: f64,
}

impl Churn {
    /// How many independent tries all find a node down with no more than this chance.
    fn tries_for(&self, chance: f64) -> u64 {
        // So that 0.9 takes 4 for four nines, whatever the rounding.
        (chance.ln() / (-self.availability).ln_1p() - 1e-9).ceil().max(1.0) as u64
    }

    /// §9.2.1: how many must fail in a row.
    pub fn probes(&self) -> u64 {
        self.tries_for(FALSE_EVICTIONS)
    }

    pub fn probe_interval(&self) -> Duration {
        self.evict_after.div_f64(self.probes() as f64)
    }
}

impl Deployment {
    /// Equation 8.2: any one copy will do.
    pub fn replicas(&self) -> u64 {
        self.churn.tries_for(self.unavailability)
    }

    /// Equation 8.4, without the whole copy that repairs need.
    pub fn coding_factor(&self) -> f64 {
        let (up, sigma) =
            (self.churn.availability, -Normal::standard().inverse_cdf(self.unavailability));
        let spread = sigma * (up * (1.0 - up) / FRAGMENTS).sqrt();
        ((spread + (spread * spread + 4.0 * up).sqrt()) / (2.0 * up)).powi(2)
    }

    pub fn bytes_per_node(&self, redundancy: f64) -> f64 {
        redundancy * self.data_bytes as f64 / self.nodes as f64
    }

    /// Equation 8.1, for one node: its data is copied once when it joins, and once when it leaves.
    pub fn bandwidth_kbps(&self, redundancy: f64) -> f64 {
        2.0 * self.bytes_per_node(redundancy) / self.churn.lifetime.as_secs_f64() * 8.0 / 1000.0
    }
}
