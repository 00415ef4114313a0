//! A node's part in being found at a new address, where the Config has names and DNS may be stale.
//!
//! The node saves its neighbours' address records, so that its next run can dial them whatever DNS says. It sends
//! them its own, which they pass on to clients. After a move it is not ready until they all have that, or until DNS
//! must have caught up. Otherwise a rolling upgrade would stop the next member while this one is out of reach.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rota_core::{Config, Member, PublicKey, Time, codec};
use rota_net::{AddressRecord, Network, Spread, date, now};
use tokio::task::JoinHandle;

use crate::failure::{Failure, Result};
use crate::files::{self, Access, Replacement};

/// The pause between two announcements while readiness waits for them.
const EAGER_PAUSE: Duration = Duration::from_millis(100);
/// The pause after that, for neighbours that are new or have restarted.
const IDLE_PAUSE: Duration = Duration::from_secs(1);
/// How long after DNS has caught up a caller may still be dialling the old address.
const REDIAL_TIME: Duration = Duration::from_secs(5);
/// Room for the records of many more neighbours than the largest `f` gives a node.
const MAX_FILE_BYTES: usize = 1 << 20;

pub struct Addresses {
    me: PublicKey,
    path: PathBuf,
    /// How long after a move everybody can reach the node by its name.
    dns_delay: Duration,
    /// When this run first found itself a member.
    member_since: Option<Time>,
    /// How far the node's record has spread, until the node is reached. That is then never doubted again.
    wait: Option<Spread>,
    next_round: Time,
    /// Whose records belong in the file: the node's own, and its neighbours' as of the last round.
    kept: Vec<PublicKey>,
    /// What the file holds, or is about to.
    saved: Vec<AddressRecord>,
    saving: Option<JoinHandle<()>>,
}

impl Addresses {
    pub fn new(me: PublicKey, path: PathBuf, dns_ttl: Duration) -> Self {
        Self {
            me,
            path,
            dns_delay: dns_ttl + REDIAL_TIME,
            member_since: None,
            wait: Some(Spread::Partial),
            next_round: Time::ZERO,
            kept: Vec::new(),
            saved: Vec::new(),
            saving: None,
        }
    }

    /// Gives the network the records that the last run has saved. They are only hints, so a damaged file counts
    /// as empty.
    pub(super) fn load(&mut self, network: &Network) {
        let bytes = files::read_up_to(&self.path, MAX_FILE_BYTES).unwrap_or_default();
        self.saved = codec::unpack(&bytes).unwrap_or_default();
        self.kept = self.saved.iter().map(|record| record.signer).collect();
        network.remember(self.saved.iter().cloned());
    }

    /// Why the node may be out of somebody's reach. `None` once it is not.
    pub(super) fn wait(&self) -> Option<Spread> {
        self.wait
    }

    /// Announces and saves if that is due, and returns when it next is.
    pub(super) fn advance(&mut self, network: &Network, config: Option<&Config>) -> Time {
        let now = now();
        if now < self.next_round {
            return self.next_round;
        }
        let Some((config, me)) = config.and_then(|config| Some((config, config.member(self.me)?)))
        else {
            return now + IDLE_PAUSE;
        };
        let neighbours = neighbours(config, me);
        if me.contact.address.is_name() {
            let spread = network.announce(neighbours.iter().copied());
            // The record's date covers a node that restarts where it was, and this run's clock one that is wrong.
            let has_waited = now >= *self.member_since.get_or_insert(now) + self.dns_delay
                || network.here_since().is_some_and(|since| date() >= since + self.dns_delay);
            self.wait =
                self.wait.and(Some(spread)).filter(|&it| it != Spread::Complete && !has_waited);
        } else {
            self.wait = None;
        }
        self.kept = neighbours.into_iter().chain([self.me]).collect();
        self.save(self.latest(network));
        self.next_round = now + if self.wait.is_some() { EAGER_PAUSE } else { IDLE_PAUSE };
        self.next_round
    }

    /// Starts to write `records`, unless the file has them. One write runs at a time, off the protocols' thread.
    fn save(&mut self, records: Vec<AddressRecord>) {
        if records != self.saved && self.saving.as_ref().is_none_or(JoinHandle::is_finished) {
            let (path, bytes) = (self.path.clone(), codec::pack(&records));
            self.saved = records;
            self.saving = Some(tokio::task::spawn_blocking(move || {
                if let Err(failure) = write(&path, &bytes) {
                    tracing::warn!("{failure}; the next start may have to wait for DNS");
                }
            }));
        }
    }

    /// Saves the latest records, as the node stops. A neighbour may have moved less than a round ago.
    pub(super) async fn finish(mut self, records: Vec<AddressRecord>) {
        self.finish_saving().await;
        self.save(records);
        self.finish_saving().await;
    }

    /// What the file should hold now.
    pub(super) fn latest(&self, network: &Network) -> Vec<AddressRecord> {
        self.kept.iter().filter_map(|&key| network.record(key)).collect()
    }

    async fn finish_saving(&mut self) {
        if let Some(saving) = self.saving.take() {
            super::joined(saving.await);
        }
    }
}

/// The active members that share a group or the committee with `me`. A node dials all of them when it starts.
fn neighbours(config: &Config, me: &Member) -> BTreeSet<PublicKey> {
    let has_seat = config.header().committee_keys().any(|key| key == me.key());
    let committee = config.header().committee_keys().filter(|_| has_seat);
    let groups = config.groups_of(me.contact.id).flat_map(|group| group.members).map(|id| id.key);
    let is_active = |key| config.member(key).is_some_and(|member| member.active);
    groups.chain(committee).filter(|&key| key != me.key() && is_active(key)).collect()
}

fn write(path: &Path, bytes: &[u8]) -> Result {
    let mut file = Replacement::begin(path, Access::Public)?;
    file.write_all(bytes).map_err(Failure::cannot("write", path))?;
    file.finish()
}
