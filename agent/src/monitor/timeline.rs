//! The epochs that this process has seen, and what each changed.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use rota_core::{Config, Member, Stamp};
use serde::Serialize;

/// How many of the latest epochs are kept. As many older ones are kept if they changed something,
/// so that quiet epochs do not push a failure off the page.
const KEPT: usize = 48;
/// The most changes that are listed for one epoch.
const MAX_EVENTS: usize = 12;

#[derive(Serialize)]
pub(super) struct Entry {
    epoch: u64,
    /// When the node first saw the epoch, in seconds since 1970.
    began: f64,
    handovers: usize,
    events: Vec<String>,
}

/// The epochs that the status page lists, oldest first.
#[derive(Clone, Default)]
pub(super) struct Timeline(VecDeque<Arc<Entry>>);

impl Timeline {
    /// Adds the epoch of `new`. `began` is when the node first saw that epoch, if the node has
    /// noted it yet.
    pub fn push(&mut self, old: Option<&Config>, new: &Config, began: Option<Stamp>) {
        let mut events = old.map(|old| events(old, new)).unwrap_or_default();
        if events.len() > MAX_EVENTS {
            let more = events.drain(MAX_EVENTS..).count();
            events.push(format!("and {more} more changes"));
        }
        let handovers = new.body().handovers.len();
        self.0.push_back(Arc::new(Entry {
            epoch: new.epoch().0,
            began: began.map_or_else(super::unix_seconds, |date| date.0 as f64 / 1e6),
            handovers,
            events,
        }));
        if let Some(aged) =
            self.0.len().checked_sub(KEPT + 1).filter(|&aged| self.0[aged].events.is_empty())
        {
            self.0.remove(aged);
        }
        self.0.drain(..self.0.len().saturating_sub(2 * KEPT));
    }

    /// When the latest epoch began, in seconds since 1970.
    pub fn began(&self) -> Option<f64> {
        self.0.back().map(|entry| entry.began)
    }

    pub fn entries(&self) -> Vec<&Entry> {
        self.0.iter().map(Arc::as_ref).collect()
    }
}

/// Describes in words what has changed between two Configs.
fn events(old: &Config, new: &Config) -> Vec<String> {
    let event = |key| {
        let (was, is) = (old.member(key), new.member(key));
        let event = match (was, is) {
            (None, _) => "joined",
            (_, None) => "was removed",
            (Some(was), Some(is)) if was.contact.id != is.contact.id => {
                "came back with an empty disk"
            }
            (Some(was), Some(is)) if was.active && !is.active => "became inactive",
            (Some(was), Some(is)) if !was.active && is.active => "reconnected",
            (Some(was), Some(is)) if was.contact.address != is.contact.address => {
                "moved to this address"
            }
            _ => return None,
        };
        Some(format!("{} {event}", is.or(was)?.contact.address))
    };
    let rings = [&old.body().ring, &new.body().ring];
    let changed = rings[1].changed_since(rings[0]).into_iter();
    let members = changed.flat_map(|position| rings.map(|ring| ring.at(position))).flatten();
    let keys: BTreeSet<_> = members.map(Member::key).collect();
    let mut events: Vec<_> = keys.into_iter().filter_map(event).collect();

    let [before, after] = [old, new].map(|config| config.header().suspensions());
    for (from, to, event) in [(&before, &after, "was suspended"), (&after, &before, "was pardoned")]
    {
        let changed = to.iter().filter(|&(key, _)| !from.contains(key));
        let members = changed.filter_map(|(key, _)| new.member(key));
        events.extend(members.map(|member| format!("{} {event}", member.contact.address)));
    }

    let settings = new.settings().pairs().into_iter().zip(old.settings().pairs());
    events.extend(
        settings
            .filter(|(is, was)| is != was)
            .map(|((name, value), _)| format!("{name} became {value}")),
    );
    let settled = old
        .body()
        .handovers
        .iter()
        .filter(|handover| new.handover(handover.group).is_none())
        .count();
    let others = [
        (settled > 0, format!("handovers settled: {settled}")),
        (old.header().authority != new.header().authority, "the authority changed".into()),
        (new.header().sharing.attempt > 0, "the committee was drawn again".into()),
    ];
    events.extend(
        others.into_iter().filter_map(|(has_happened, event)| has_happened.then_some(event)),
    );
    events
}
