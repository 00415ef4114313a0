//! etcd's messages, and what they have in common.

use rota_client::Bytes;
use rota_client::kv::{KeyValue, Keys};
use rota_core::Digest;

pub mod pb {
    tonic::include_proto!("etcdserverpb");
}

// The name by which the two packages below refer to it.
use pb as etcdserverpb;

pub mod lock_pb {
    tonic::include_proto!("v3lockpb");
}

pub mod election_pb {
    tonic::include_proto!("v3electionpb");
}

/// The release of etcd that the gateway behaves as. Clients go by it: Kubernetes trusts a watch's progress
/// from 3.5.13 on, and kubeadm 1.34 refuses any before this one.
pub const VERSION: &str = "3.5.24";

/// To its clients a keyspace is a cluster of one member, which is never re-elected.
pub const TERM: u64 = 1;

/// etcd's cluster id and member id. Both are hashes, so all gateways of one keyspace report the
/// same.
#[derive(Clone, Copy)]
pub struct Identity {
    cluster: u64,
    pub member: u64,
}

impl Identity {
    pub fn of(cluster: [u8; 32], keyspace: &str) -> Self {
        let id = |purpose| Digest::of(purpose, &(cluster, keyspace)).prefix();
        Self { cluster: id("rota etcd cluster"), member: id("rota etcd member") }
    }

    pub fn header(self, revision: u64) -> Option<pb::Header> {
        let (cluster_id, member_id) = (self.cluster, self.member);
        Some(pb::Header { cluster_id, member_id, revision: revision as i64, term: TERM })
    }
}

impl From<KeyValue> for pb::Entry {
    fn from(entry: KeyValue) -> Self {
        Self {
            key: entry.key,
            create_revision: entry.create_revision as i64,
            mod_revision: entry.mod_revision as i64,
            version: entry.version as i64,
            value: entry.value,
            lease: entry.lease.map_or(0, |lease| lease.0 as i64),
        }
    }
}

/// A key and a range's end, as etcd reads them.
pub struct Span<'a>(pub &'a Bytes, pub &'a Bytes);

impl Span<'_> {
    pub fn keys(&self) -> Keys {
        match &self.1[..] {
            [] => Keys::one(self.0),
            [0] => Keys::starting_at(self.0),
            end => Keys::between(self.0, end),
        }
    }

    pub fn contains(&self, key: &Bytes) -> bool {
        match &self.1[..] {
            [] => key == self.0,
            [0] => key >= self.0,
            _ => (self.0..self.1).contains(&key),
        }
    }
}

/// In etcd's requests, 0 and less stand for nothing.
pub fn positive(number: i64) -> Option<u64> {
    (number > 0).then_some(number as u64)
}
