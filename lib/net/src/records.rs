//! Address records: a member's signed word on the IP address at which it runs.
//!
//! A Config may give a member a DNS name, which resolvers go on answering with its old address after it has
//! moved. A record leads to the new one at once. Anybody may pass a record on, but only the member can make
//! one, so a liar can neither hide an honest member nor put a relay of its own in front of it.
//!
//! A member can still lie about itself, to aim its callers at a third party. So a record has no port, which
//! stays the one that the authority admitted, and cannot name an address that is special to the caller's host.

use std::collections::HashMap;
use std::net::IpAddr;

use rota_core::{ClusterId, PublicKey, SecretKey, Signed, Stamp, Statement, Verified};
use serde::{Deserialize, Serialize};

/// The most records that a process keeps. Past that, each new one displaces another.
const MAX_RECORDS: usize = 16_384;

/// Where the signer runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    pub ip: IpAddr,
    /// When the signer came to this address, by its own clock. A later record replaces an earlier one.
    pub since: Stamp,
}

impl Statement for Location {
    const PURPOSE: &'static str = "rota address record";
}

pub type AddressRecord = Signed<Location>;

/// Who has supplied a record.
#[derive(Clone, Copy)]
pub(crate) enum Source {
    /// The member that it is about, over a connection from this address.
    Signer(IpAddr),
    /// Another member, over a connection from this address.
    Peer(IpAddr),
    /// This process's own disk.
    Disk,
}

impl Source {
    /// Whether a record from here may lead to `ip`. Only a peer on this host may point at its loopback.
    fn may_name(self, ip: IpAddr) -> bool {
        let is_local = match self {
            Self::Signer(from) | Self::Peer(from) => from.to_canonical().is_loopback(),
            Self::Disk => true,
        };
        let ip = ip.to_canonical();
        let is_special = match ip {
            IpAddr::V4(ip) => ip.is_link_local() || ip.is_broadcast(),
            IpAddr::V6(ip) => ip.is_unicast_link_local(),
        };
        !(is_special || ip.is_unspecified() || ip.is_multicast()) && (is_local || !ip.is_loopback())
    }
}

/// The latest verified record of each member, this node's own among them.
pub(crate) struct AddressBook {
    cluster: ClusterId,
    records: HashMap<PublicKey, AddressRecord>,
    /// The date of this node's own record, once this run has checked that against its address.
    here_since: Option<Stamp>,
}

impl AddressBook {
    pub fn new(cluster: ClusterId) -> Self {
        Self { cluster, records: HashMap::new(), here_since: None }
    }

    pub fn get(&self, key: PublicKey) -> Option<&AddressRecord> {
        self.records.get(&key)
    }

    pub fn here_since(&self) -> Option<Stamp> {
        self.here_since
    }

    /// Keeps `record` if it is genuine and news, and returns whether it was. The signer's own word is always
    /// news, since it may have lost its directory and set its clock back.
    pub fn learn(&mut self, record: AddressRecord, source: Source) -> bool {
        let is_news = self.get(record.signer).is_none_or(|known| match source {
            Source::Signer(_) => *known != record,
            Source::Peer(_) | Source::Disk => known.body.since < record.body.since,
        });
        let is_kept = is_news && source.may_name(record.body.ip) && record.is_genuine(self.cluster);
        if is_kept {
            self.insert(record);
        }
        is_kept
    }

    /// This node's own record for `ip`. It is the one that it had, unless the node has moved.
    pub fn own(&mut self, key: &SecretKey, ip: IpAddr, date: Stamp) -> AddressRecord {
        let last = self.get(key.public());
        if let Some(record) = last.filter(|record| record.body.ip == ip).cloned() {
            self.here_since = Some(record.body.since);
            return record;
        }
        let since = last.map_or(date, |last| date.max(Stamp(last.body.since.0.saturating_add(1))));
        let record = Verified::sign(key, self.cluster, Location { ip, since }).into_signed();
        self.insert(record.clone());
        self.here_since = Some(since);
        record
    }

    fn insert(&mut self, record: AddressRecord) {
        if self.records.len() >= MAX_RECORDS
            && let Some(&any) = self.records.keys().next()
        {
            self.records.remove(&any);
        }
        self.records.insert(record.signer, record);
    }

    pub fn retain(&mut self, is_wanted: impl Fn(PublicKey) -> bool) {
        self.records.retain(|&key, _| is_wanted(key));
    }
}
