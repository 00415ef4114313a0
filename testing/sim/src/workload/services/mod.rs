//! Callers that use every operation of the built-in services, and an admin who backs up and restores.
//!
//! - `mirror`: a group must answer as a lone executor does. `volumes` and `transactions` choose what to ask.
//! - `follower`: a watch misses no event of a large delete, and names each event's writer.
//! - `leases`: a key lasts as long as its lease.
//! - `archive`: what was stored before the storm can be listed, copied, restored and salvaged.

mod archive;
mod follower;
mod leases;
mod mirror;
mod transactions;
mod volumes;

use std::time::Duration;

use rota_core::{ClusterVersion, Limits, Role};

use self::archive::Archive;
pub(crate) use self::archive::check_salvage;
use self::follower::Follower;
use self::leases::Leases;
use self::mirror::Mirror;
use self::transactions::Transactions;
use self::volumes::Volumes;
use super::Workload;
use super::crowd::{Crowd, TIMEOUT, Traffic};
use crate::{Host, Verdict, World};

/// A quota that is never reached, so that the groups keep the writer's bills.
const LIMITS: Limits = Limits { quota_bytes: Some(1 << 30), bytes_per_second: None };
/// More than one slice deletes.
const MANY_KEYS: u8 = 50;

impl Workload {
    pub fn services(world: &mut World, admin: Host) -> Verdict<Self> {
        let (writer, mut workload) =
            (world.add_limited_client(Role::Writer, LIMITS)?, Self::default());
        let archive = Archive::fill(world, admin)?;
        workload.add_caller(
            "calls on volumes",
            Mirror::<Volumes>::new(world.genesis.version),
            writer,
        );
        // Version 1 deletes and counts key by key. A later one has to come to the same, with its slices and counts.
        workload.add_caller(
            "transactions",
            Mirror::<Transactions>::new(ClusterVersion::V1),
            writer,
        );
        workload.add_caller("calls on leases", Leases::default(), writer);
        workload.add_caller("calls on an archive", archive, admin);
        let clients = [writer, world.add_client(Role::Writer)?];
        let follower = Follower::new(world, admin, &clients)?;
        let follower = Crowd::new("calls on watched keys", follower, &clients);
        workload.others.push(Box::new(follower.paced(Duration::from_millis(500), TIMEOUT)));
        Ok(workload)
    }

    fn add_caller(&mut self, name: &'static str, traffic: impl Traffic + 'static, client: Host) {
        let crowd = Crowd::new(name, traffic, &[client]);
        self.others.push(Box::new(crowd.paced(Duration::from_millis(20), TIMEOUT)));
    }
}
