//! §8.3: a node that is away for longer than the delay has left, and returns as a new member.

use std::ops::Range;
use std::time::Duration;

use crate::{BadSheet, Churn, sheet};

/// When each node was up, in seconds.
#[derive(Debug)]
pub struct Trace {
    /// Each node's sessions, in order and apart.
    nodes: Vec<Vec<Range<f64>>>,
    start: f64,
    end: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Observed {
    /// If nobody has left, its lifetime is only a lower bound.
    pub churn: Churn,
    pub leaves: u64,
    /// On average.
    pub members: f64,
}

impl Trace {
    /// From a CSV file with the columns `node`, `up` and `down`.
    pub fn parse(bytes: &[u8]) -> Result<Self, BadSheet> {
        let sessions = sheet::read(bytes)?;
        let times = sessions.values().flatten().map(|&(up, down)| down.unwrap_or(up));
        let end = times.fold(f64::MIN, f64::max);
        let start = sessions.values().flatten().map(|&(up, _)| up).fold(f64::MAX, f64::min);
        let join = |mut sessions: Vec<(f64, Option<f64>)>| {
            sessions.sort_by(|a, b| a.0.total_cmp(&b.0));
            let mut joined: Vec<Range<f64>> = Vec::new();
            for session in sessions.into_iter().map(|(up, down)| up..down.unwrap_or(end)) {
                match joined.last_mut().filter(|last| last.end >= session.start) {
                    Some(last) => last.end = last.end.max(session.end),
                    None => joined.push(session),
                }
            }
            joined
        };
        let nodes: Vec<_> = sessions.into_values().map(join).collect();
        let is_ever_up = nodes.iter().flatten().any(|session| session.end - session.start >= 1.0);
        is_ever_up.then_some(Self { nodes, start, end }).ok_or(BadSheet::NeverUp)
    }

    pub fn span(&self) -> Duration {
        Duration::from_secs_f64(self.end - self.start)
    }

    /// The wait for an eviction counts as time in which a member is down.
    pub fn observe(&self, evict_after: Duration) -> Observed {
        let (delay, mut up, mut down, mut leaves) = (evict_after.as_secs_f64(), 0.0, 0.0, 0);
        for sessions in &self.nodes {
            let returns = sessions.iter().skip(1).map(|next| next.start).chain([self.end]);
            for (session, back) in sessions.iter().zip(returns) {
                up += session.end - session.start;
                down += delay.min(back - session.end);
                leaves += u64::from(back - session.end > delay);
            }
        }
        // Little's law, which holds though the trace cuts lifetimes short at both its ends.
        let lifetime = Duration::from_secs_f64(((up + down) / leaves.max(1) as f64).max(1e-3));
        Observed {
            churn: Churn { evict_after, lifetime, availability: up / (up + down) },
            leaves,
            members: (up + down) / (self.end - self.start),
        }
    }
}
