//! The URL of each method in etcd's JSON API.

use std::sync::LazyLock;

use prost_reflect::{DescriptorPool, MethodDescriptor};

const PREFIXES: [&str; 3] = ["/v3/", "/v3beta/", "/v3alpha/"];

/// What follows the prefix, and the method's name, which no two services share.
const METHODS: &[(&str, &str)] = &[
    ("kv/range", "Range"),
    ("kv/put", "Put"),
    ("kv/deleterange", "DeleteRange"),
    ("kv/txn", "Txn"),
    ("kv/compaction", "Compact"),
    ("watch", "Watch"),
    ("lease/grant", "LeaseGrant"),
    ("lease/keepalive", "LeaseKeepAlive"),
    ("lease/revoke", "LeaseRevoke"),
    ("lease/timetolive", "LeaseTimeToLive"),
    ("lease/leases", "LeaseLeases"),
    ("kv/lease/revoke", "LeaseRevoke"),
    ("kv/lease/timetolive", "LeaseTimeToLive"),
    ("kv/lease/leases", "LeaseLeases"),
    ("cluster/member/list", "MemberList"),
    ("maintenance/alarm", "Alarm"),
    ("maintenance/status", "Status"),
    ("maintenance/defragment", "Defragment"),
    ("maintenance/hash", "Hash"),
    ("maintenance/hashkv", "HashKV"),
    ("maintenance/snapshot", "Snapshot"),
    ("auth/authenticate", "Authenticate"),
    ("auth/status", "AuthStatus"),
    ("lock/lock", "Lock"),
    ("lock/unlock", "Unlock"),
    ("election/campaign", "Campaign"),
    ("election/proclaim", "Proclaim"),
    ("election/leader", "Leader"),
    ("election/observe", "Observe"),
    ("election/resign", "Resign"),
];

static DESCRIPTORS: LazyLock<DescriptorPool> = LazyLock::new(|| {
    let encoded = include_bytes!(concat!(env!("OUT_DIR"), "/etcd.descriptors"));
    DescriptorPool::decode(&encoded[..]).expect("the build has compiled them")
});

/// The name of the method at the URL's `path`.
pub fn name_at(path: &str) -> Option<&'static str> {
    let rest = PREFIXES.iter().find_map(|prefix| path.strip_prefix(prefix))?;
    METHODS.iter().find(|(url, _)| *url == rest).map(|&(_, name)| name)
}

/// The name that a gRPC `path` ends with, if it is a method's.
pub fn name_in_grpc(path: &str) -> Option<&'static str> {
    let (_, last) = path.rsplit_once('/')?;
    METHODS.iter().map(|&(_, name)| name).find(|name| *name == last)
}

/// The method at the URL's `path`.
pub fn at(path: &str) -> Option<MethodDescriptor> {
    let name = name_at(path)?;
    DESCRIPTORS.services().find_map(|service| service.methods().find(|it| it.name() == name))
}

/// The path of the same method in gRPC.
pub fn grpc_path(method: &MethodDescriptor) -> String {
    format!("/{}/{}", method.parent_service().full_name(), method.name())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_method_has_a_url_and_every_url_a_method() {
        let reached = METHODS.iter().map(|(url, _)| grpc_path(&at(&format!("/v3/{url}")).unwrap()));
        let mut served = BTreeSet::new();
        for service in DESCRIPTORS.services() {
            served.extend(service.methods().map(|method| grpc_path(&method)));
        }
        assert_eq!(reached.collect::<BTreeSet<_>>(), served);
    }
}
