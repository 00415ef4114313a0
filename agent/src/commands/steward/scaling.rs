//! Judges a StatefulSet that has been made smaller.
//!
//! Kubernetes deletes the surplus pods all at once, and asks nobody. Each then runs on in its grace
//! period, held by `rota node pre-stop`, while the steward revokes its member and the others take its data
//! over. Where that cannot end well the steward *refuses*: it sets the size back, and the held pods
//! restart one at a time.
//!
//! So each node that a group may name has a pod that either runs, or counts as missing in the disruption
//! budget. That is what keeps a drain from taking a quorum.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde_json::json;

use super::plan::StatefulSet;
use crate::failure::Result;
use crate::kubernetes::Resource;

/// How long a held pod may leave the steward unanswered. It is silent for a moment as it changes its key.
const SILENCE: Duration = Duration::from_secs(10);

/// Whether a listed node beyond the StatefulSet's size is still there to hand its data over.
#[derive(Clone, Copy, PartialEq)]
pub enum Presence {
    Answers,
    /// It does not answer, or its pod is gone and the committee cannot say if it is still listed.
    Doubtful,
    Gone,
}

#[derive(Debug, PartialEq)]
pub struct Refusal {
    /// The size to go back to.
    pub replicas: usize,
    pub cause_and_remedy: String,
}

/// The clocks of the pods that have been scaled away, by ordinal.
#[derive(Default)]
pub struct Shrinking(BTreeMap<usize, Clocks>);

struct Clocks {
    held_since: Instant,
    last_answer: Instant,
}

impl Shrinking {
    /// `surplus` has the pods beyond the size whose nodes the Config still needs, and `staying` is how many
    /// members would be left, of the `needed`.
    pub fn judge(
        &mut self,
        set: &StatefulSet,
        surplus: &BTreeMap<usize, Presence>,
        (staying, needed): (usize, usize),
        now: Instant,
    ) -> Option<Refusal> {
        self.0.retain(|ordinal, _| surplus.contains_key(ordinal));
        let replicas = surplus.last_key_value()?.0 + 1;
        let refusal = |cause_and_remedy| Some(Refusal { replicas, cause_and_remedy });
        if staying < needed {
            return refusal(format!(
                "the cluster's settings need {needed} members. Keep at least that many, or lower f \
                 and f_ms first"
            ));
        }
        let retire_first = format!(
            "Set the chart's `retiring` to {} with `replicas` at {replicas}, wait for the steward's \
             Event `Ready`, and then lower `replicas` and set `retiring` back to 0",
            replicas - set.replicas
        );
        for (&ordinal, &presence) in surplus {
            let clocks =
                self.0.entry(ordinal).or_insert(Clocks { held_since: now, last_answer: now });
            if presence == Presence::Answers {
                clocks.last_answer = now;
            }
            let pod = format!("{}-{ordinal}", set.name);
            if presence == Presence::Gone || now - clocks.last_answer >= SILENCE {
                return refusal(format!(
                    "{pod} is down, and the cluster still counts on it. {retire_first}"
                ));
            }
            // The other half is for the held pods to restart one at a time.
            if now - clocks.held_since >= set.grace / 2 {
                return refusal(format!(
                    "{pod} has not handed its data over in half of its grace period. {retire_first}"
                ));
            }
        }
        None
    }
}

/// Fails if the StatefulSet has changed since it was read, so a later wish is never overwritten.
pub fn set_back(set: &StatefulSet, replicas: usize) -> Result {
    let metadata = json!({ "resourceVersion": set.resource_version });
    Resource::scale(&set.name)
        .patch(&json!({ "metadata": metadata, "spec": { "replicas": replicas } }))
}

#[cfg(test)]
mod tests {
    use super::Presence::{Answers, Doubtful, Gone};
    use super::*;

    /// The first second at which going from 7 pods to 5 is refused, and why.
    fn refusal(needed: usize, presence: impl Fn(u64) -> Option<Presence>) -> Option<(u64, String)> {
        let set = StatefulSet {
            name: "rota".into(),
            uid: String::new(),
            resource_version: String::new(),
            replicas: 5,
            grace: Duration::from_secs(600),
            suffix: String::new(),
            endpoints: BTreeMap::new(),
            has_zones: false,
        };
        let (mut shrinking, start) = (Shrinking::default(), Instant::now());
        (0..600).find_map(|second| {
            let surplus = presence(second).into_iter().flat_map(|it| [(5, it), (6, Answers)]);
            let now = start + Duration::from_secs(second);
            let refusal = shrinking.judge(&set, &surplus.collect(), (5, needed), now)?;
            assert_eq!(refusal.replicas, 7);
            Some((second, refusal.cause_and_remedy))
        })
    }

    #[test]
    fn a_handover_that_ends_in_time_is_not_refused() {
        assert_eq!(refusal(4, |second| (second < 299).then_some(Answers)), None);
        // Nor is one that begins again, or whose pod is silent now and then.
        assert_eq!(refusal(4, |second| (second % 200 > 0).then_some(Answers)), None);
        let stutters = |second| if second % 9 == 0 { Answers } else { Doubtful };
        assert_eq!(refusal(4, |second| (second < 100).then(|| stutters(second))), None);
    }

    #[test]
    fn a_size_that_would_cost_a_quorum_is_refused_in_time() {
        for (needed, presence, second, words) in [
            (7, Answers, 0, "need 7 members"),
            (4, Gone, 0, "rota-5 is down"),
            (4, Doubtful, 10, "`retiring` to 2"),
            (4, Answers, 300, "half of its grace period"),
        ] {
            let (when, why) = refusal(needed, |_| Some(presence)).unwrap();
            assert!(when == second && why.contains(words), "{when}: {why}");
        }
    }
}
