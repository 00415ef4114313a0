//! A client is cut off while every founder is replaced. The founders are then taken over, and they
//! are all that the client can reach. They run on as its groups and its committee from their old
//! disks, and lack only the secrets that they erased.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use rota_core::{Grant, Role, Settings, fixtures};
use rota_dbqs::{Call as Storage, Count, ObjectName, Record};
use rota_kv::Query;
use rota_node::{Answer, Call, Failure, Message};

use super::Report;
use crate::adversary::FormerMember;
use crate::workload::{bytes, keys};
use crate::{Host, Verdict, World, checks};

const FOUNDERS: [Host; 4] = [0, 1, 2, 3];
const LEASE: Duration = Duration::from_secs(60);
const TIMEOUT: Duration = Duration::from_secs(10);

pub fn run(seed: u64) -> Verdict<Report> {
    let settings =
        Settings { lease: LEASE, min_epoch: Duration::from_millis(300), ..Settings::brisk() };
    let mut world = World::new(seed, FOUNDERS.len(), settings);
    let overheard = Rc::new(RefCell::new(None));
    let (admin, sleeper) = (world.add_client(Role::Admin)?, world.add_client(Role::Reader)?);
    world.filter({
        let overheard = overheard.clone();
        move |_, to, envelope| {
            if let (true, Message::Ms(lease @ rota_ms::Message::Lease(_))) =
                (to == sleeper, &envelope.message)
            {
                overheard.replace(Some(lease.clone()));
            }
            true
        }
    });
    let name = ObjectName::new("secret".into(), [world.member(admin).key].into())
        .map_err(|e| e.to_string())?;
    let put = |value| Call::Dbqs(Storage::PutObject(name.clone(), Some(bytes(value))));
    let get = || Call::Dbqs(Storage::GetObject(name.clone()));
    expect(world.call(admin, put(1), TIMEOUT)?, None, "the first write")?;
    expect(world.call(sleeper, get(), TIMEOUT)?, Some(1), "the first read")?;
    let (epoch, leased_by) = (world.latest().ok_or("there is no Config")?.epoch(), world.now());

    let disks = FOUNDERS.map(|founder| world.snapshot(founder).without_secrets());
    world.partition(&[sleeper]);
    replace_founders(&mut world, admin)?;
    expect(world.call(admin, put(2), TIMEOUT)?, None, "the second write")?;

    let writer = fixtures::author(&world.genesis, admin, Role::Admin);
    let old_lease = overheard.take().ok_or("no lease was overheard")?;
    for (founder, disk) in FOUNDERS.into_iter().zip(disks) {
        let stale = Record::object(&writer, name.clone(), Count::default(), Some(bytes(1)));
        let member = FormerMember { epoch, stale, old_lease: old_lease.clone() };
        world.restore(founder, disk);
        world.corrupt(founder, "lies of a former group", Box::new(member));
        world.start(founder);
    }
    world.partition(&[&FOUNDERS[..], &[sleeper]].concat());

    // This is outside the failure model, which wants a group honest until its leases have run out.
    // It shows that the lie is good enough, and so that the lease is what stops it below.
    expect(world.call(sleeper, get(), TIMEOUT)?, Some(1), "a read under the old lease")?;

    let revision = || keys::query(0, &Query::Revision);
    world
        .call(sleeper, revision(), TIMEOUT)?
        .map_err(|_| "the former group runs no state machine")?;

    // A reply that was asked for under the lease, and arrives after it, counts for nothing either.
    world.run_for(leased_by + LEASE - world.now() - Duration::from_secs(2))?;
    let delayed = Rc::new(RefCell::new(Vec::new()));
    world.filter({
        let delayed = delayed.clone();
        move |from, to, envelope| {
            delayed.borrow_mut().extend((to == sleeper).then(|| (from, envelope.message.clone())));
            to != sleeper
        }
    });
    let straddling = world.begin(sleeper, get(), TIMEOUT);
    world.run_for(Duration::from_secs(2))?;
    world.filter(|_, _, _| true);
    for (from, reply) in delayed.take() {
        world.inject(from, sleeper, reply);
    }
    let later = world.call(sleeper, get(), TIMEOUT)?;
    let query = world.call(sleeper, revision(), TIMEOUT)?;
    for result in [world.take_result(sleeper, straddling), Some(later), Some(query)] {
        if !matches!(result, Some(Err(Failure::TimedOut { had_lease: false, .. }))) {
            return Err(format!("a client without a lease got {result:?} from a former group"));
        }
    }
    Ok(Report::new(&world, Vec::new()))
}

fn replace_founders(world: &mut World, admin: Host) -> Verdict {
    for founder in FOUNDERS {
        world.admit();
        let revocation =
            fixtures::certificate(&world.genesis, Grant::Revoke { key: world.member(founder).key });
        expect(
            world.call(admin, Call::Submit(Box::new(revocation.into_signed())), TIMEOUT)?,
            None,
            "a revocation",
        )?;
    }
    let is_gone = |world: &World, founder| {
        world.latest().is_some_and(|c| !c.lists(world.member(founder).key))
    };
    world.run_until("the founders to leave", |world| {
        FOUNDERS.iter().all(|&founder| is_gone(world, founder))
    })?;
    checks::calm_cluster(world)
}

fn expect(result: Result<Answer, Failure>, value: Option<u64>, what: &str) -> Verdict {
    match result {
        Ok(Answer::Value(found)) if found == value.map(bytes) => Ok(()),
        other => Err(format!("{what} ended with {other:?}")),
    }
}
