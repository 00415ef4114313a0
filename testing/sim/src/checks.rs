//! What must hold of the nodes, judged from outside them.

use std::collections::BTreeSet;
use std::time::Duration;

use rota_core::{Batch, Change, ClusterVersion, Config, Digest, Disk, Epoch, Table};
use rota_dbft::{Checkpoint, SignedCheckpoint};
use rota_dbqs::Record;
use rota_node::Health;

use crate::{Host, Verdict, World};

pub(crate) fn ensure(holds: bool, otherwise: impl FnOnce() -> String) -> Verdict {
    if holds { Ok(()) } else { Err(otherwise()) }
}

/// Whether every handover has settled, and every honest node is running with nothing left to do.
pub fn has_converged(world: &World) -> bool {
    let Some(config) = world.latest() else { return false };
    let suspensions = config.header().suspensions();
    let is_done = |host: Host| match (world.health(host), config.member(world.member(host).key)) {
        (Some(Health::Ready), Some(member)) => member.active != suspensions.contains(member.key()),
        (Some(Health::Left | Health::Refused(_)), None) => true,
        _ => false,
    };
    // A round of recovery rightly waits for as long as a revoked or suspended member cannot be replaced.
    let carry_over = &config.body().carry_over;
    let awaits_a_spare = carry_over.changes.iter().any(|(_, change)| *change == Change::Revoke)
        || suspensions.iter().next().is_some()
            && config.body().ring.active() < config.settings().members_needed();
    config.body().handovers.is_empty()
        && config.body().leaving.is_empty()
        && carry_over.successors.is_empty()
        && (carry_over.refresh.round.is_none() || awaits_a_spare)
        && honest(world).all(|host| is_done(host) && !world.is_paused(host))
}

fn honest(world: &World) -> impl Iterator<Item = Host> {
    world.nodes().filter(|&host| !world.is_liar(host))
}

/// Checked as soon as a node has made a Config durable.
pub(crate) fn no_secret_before(epoch: Epoch, world: &World, host: Host) -> Verdict {
    let is_old =
        |name: &String| name.split('.').next().and_then(|n| n.parse().ok()) < Some(epoch.0);
    let old = secrets(world, host).into_iter().find(is_old);
    old.map_or(Ok(()), |name| Err(format!("node {host} keeps {name} in epoch {epoch}")))
}

/// \[S11\] \[S12\] Every dealer's point was either acknowledged or revealed, so a seat has its share as soon
/// as it has the Config.
pub(crate) fn has_share_if_seated(config: &Config, world: &World, host: Host) -> Verdict {
    let (epoch, me) = (config.epoch(), world.member(host));
    let is_seated = config.header().committee.iter().any(|seat| seat.id == me);
    let has_share = || secrets(world, host).contains(&format!("{epoch}.share"));
    ensure(epoch == Epoch::GENESIS || !is_seated || has_share(), || {
        format!("node {host} has a seat in epoch {epoch}, and no share")
    })
}

/// \[S7\] A node is about to make `batch` durable, between two Configs. No chunk ever dies, so it may
/// delete one only if it has no group for it in one of them, live or ended.
pub(crate) fn keeps_its_chunks(
    batch: &Batch,
    configs: [&Config; 2],
    world: &World,
    host: Host,
) -> Verdict {
    let (disk, me) = (Disk::new(world.store(host)), world.member(host));
    let deleted =
        batch.iter().filter(|(table, _, value)| *table == Table::Values && value.is_none());
    let chunks = deleted.filter_map(|(table, key, _)| match disk.get(table, key)? {
        chunk @ Record::Chunk(..) => Some(chunk.key()),
        _ => None,
    });
    for key in chunks {
        let [before, after] = configs.map(|config| {
            let groups = config.groups_of(me).chain(config.ended_groups().cloned());
            let own = groups.filter(|group| group.members.contains(&me) && group.arc.contains(key));
            own.map(|group| group.id).collect::<BTreeSet<_>>()
        });
        ensure(before.is_disjoint(&after), || {
            format!("node {host} deletes {key:?}, which its group needs")
        })?;
    }
    Ok(())
}

/// Checked of a node that release 1 has been started on, or could be.
pub(crate) fn is_of_version_1(world: &World, host: Host) -> Verdict {
    let disk = Disk::new(world.store(host));
    let instances = disk.keys(Table::Groups, b"").into_iter().filter(|key| key.len() == 32);
    let own = instances
        .filter_map(|key| disk.get::<(SignedCheckpoint, Vec<Checkpoint>)>(Table::Groups, &key));
    let mut checkpoints =
        own.flat_map(|(stable, pending)| pending.into_iter().chain([stable.checkpoint]));
    ensure(checkpoints.all(|checkpoint| checkpoint.version == ClusterVersion::V1), || {
        format!("release 1 opens a state of a later version on node {host}")
    })
}

/// Whether the cluster and each of its groups has come to `version`.
pub fn is_at_version(world: &World, version: ClusterVersion) -> bool {
    world.latest().is_some_and(|config| {
        config.version() == version
            && config.groups().all(|group| world.auditor().version_of(group.id) == Some(version))
    })
}

/// Fails if the liars can compute the service key. Returns how many shares of it they can.
pub fn secrecy(world: &World) -> Verdict<usize> {
    world.wiretap().secrecy.check(world.configs())
}

/// \[S22\] A group takes a checkpoint ahead of its schedule at most once for each request of an admin's, or of an
/// honest member that has found it idle.
/// At version 1 a liar can have a request run again.
pub fn snapshots_ran_once(world: &World) -> Verdict {
    let forced = world.auditor().forced_checkpoints(world.geometry.checkpoint_blocks as u64);
    forced.into_iter().try_for_each(|(group, forced)| {
        let asked = world.wiretap().requests_for_checkpoints(group);
        ensure(forced <= asked, || {
            format!("{group:?} has taken {forced} snapshots for {asked} requests")
        })
    })
}

/// Waits for convergence, and then inspects every disk.
pub fn calm_cluster(world: &mut World) -> Verdict {
    // A disk is a sync behind its node, and the next change may be under way. So what counts is
    // that each disk comes clean, and not that all are clean at one instant.
    for host in honest(world).collect::<Vec<_>>() {
        let mut verdict = Ok(());
        for _ in 0..100 {
            world.run_until("the cluster to converge", has_converged)?;
            verdict = clean_disk(world, host);
            if verdict.is_ok() {
                break;
            }
            world.run_for(Duration::from_millis(20))?;
        }
        verdict?;
    }
    Ok(())
}

/// No item outside the node's arcs, and no secret or consensus block of an earlier epoch.
fn clean_disk(world: &World, host: Host) -> Verdict {
    let config = world.latest().ok_or("there is no Config")?;
    let (disk, me) = (Disk::new(world.store(host)), world.member(host));
    let is_seated = config.header().committee.iter().any(|member| member.id == me);
    for key in [Table::Index, Table::Values].into_iter().flat_map(|table| disk.keys(table, b"")) {
        let key = Digest(*key.first_chunk().ok_or("an item's key does not begin with a digest")?);
        let is_replica = config.group_for(key).is_some_and(|group| group.members.contains(&me));
        ensure(is_replica, || format!("node {host} keeps {key:?}, which is outside its arcs"))?;
    }
    let secrets = secrets(world, host);
    let current = format!("{}.", config.epoch());
    ensure(secrets.iter().all(|name| name.starts_with(&current)), || {
        format!("node {host} keeps {secrets:?} in epoch {}", config.epoch())
    })?;
    ensure(secrets.contains(&format!("{current}share")) == is_seated, || {
        format!("node {host} has {secrets:?}, and is_seated is {is_seated}")
    })?;
    let logged = [Table::Log, Table::Blocks].into_iter().flat_map(|table| disk.keys(table, b""));
    let instances: BTreeSet<_> = logged.map(|key| key[..32].to_vec()).collect();
    let groups = config.groups().filter(|group| group.members.contains(&me)).count();
    ensure(instances.len() <= usize::from(is_seated) + groups, || {
        format!("node {host} keeps an old consensus log")
    })?;
    ensure(groups > 0 || disk.keys(Table::Nodes, b"").is_empty(), || {
        format!("node {host} keeps a state without a group")
    })
}

/// The names of the secrets on a node's disk, but for a share of the attestors' key, which outlasts epochs.
pub fn secrets(world: &World, host: Host) -> Vec<String> {
    let names = Disk::new(world.store(host)).keys(Table::Secrets, b"");
    let names = names.iter().filter(|name| !name.starts_with(b"attested."));
    names.map(|name| String::from_utf8_lossy(name).into()).collect()
}
