//! Scoped clients that try every kind of message, helped by f members, before and after a handover. The
//! wiretap judges all that honest nodes send them, vote for and store.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};
use rota_core::{Amendment, Author, Consistency, MobileModel, Role, Settings, fixtures};
use rota_dbft::item_key;
use rota_dbqs::table::{self, RowName};
use rota_dbqs::{Call as Storage, ObjectName};
use rota_node::{Call, Message, Order};

use super::Report;
use crate::adversary::Colluder;
use crate::checks;
use crate::trespass::{NAMES, PROFILES, Tally, Trespasser};
use crate::workload::bytes;
use crate::{Host, Verdict, Weather, World};

const TIMEOUT: Duration = Duration::from_mins(1);
const RESEND: Duration = Duration::from_millis(500);

fn succeed(world: &mut World, client: Host, call: Call) -> Verdict {
    let outcome = world.call(client, call.clone(), TIMEOUT)?;
    outcome.map(drop).map_err(|failure| format!("{call:?} ended with {failure:?}"))
}

/// Makes the tables, and the owner's data that nobody else may see.
fn furnish(world: &mut World, owner: Host, clients: &[Host]) -> Verdict {
    let writers: BTreeSet<_> =
        clients.iter().chain([&owner]).map(|&host| world.member(host).key).collect();
    for table in NAMES {
        let (writers, consistency) = (writers.clone(), Consistency::Strong);
        let amendment =
            Amendment { table: table.into(), revision: 1, consistency, writers, last_stamp: None };
        succeed(world, owner, Call::Order(Order::Amend(amendment)))?;
    }
    let has_table = |world: &World, table| {
        world.latest().is_some_and(|it| matches!(it.policy(table), Ok(Some(_))))
    };
    world.run_until("the tables", |world| NAMES.iter().all(|table| has_table(world, table)))?;
    let object = ObjectName::new("other".into(), [world.member(owner).key].into())
        .map_err(|it| it.to_string())?;
    succeed(world, owner, Call::Dbqs(Storage::PutObject(object, Some(bytes(1)))))?;
    let row = RowName::new("other".into(), "row".into());
    let put = row.and_then(|row| table::Call::put(row, [("secret".into(), Some(bytes(1)))].into()));
    succeed(world, owner, Call::Dbqs(Storage::Row(put.map_err(|it| it.to_string())?)))?;
    checks::calm_cluster(world)
}

/// Sends the whole table, until every row has been answered as it should.
fn pass(
    world: &mut World,
    (client, scopes): (Host, &[&str]),
    owner: Host,
    proxy: Option<Host>,
) -> Verdict {
    let config = world.latest().cloned().ok_or("there is no Config")?;
    let wider = fixtures::author(&world.genesis, client, Role::Admin);
    let credential =
        fixtures::certificate(&world.genesis, fixtures::scoped_client(client, Role::Admin, scopes));
    let trespasser = Trespasser {
        author: &Author { credential: credential.into_signed(), ..wider.clone() },
        wider: &wider.credential,
        owner: &fixtures::author(&world.genesis, owner, Role::Admin),
        config: &config,
        date: world.date(),
        number: Cell::new(world.date().0 << 10),
    };
    let faulty =
        world.nodes().filter(|&host| world.is_faulty(host)).map(|host| world.member(host).key);
    let mut tally =
        Tally::new(&trespasser, proxy.map(|host| world.member(host).key), faulty.collect());
    let inbox = Rc::<RefCell<Vec<(Host, Message)>>>::default();
    let tap = inbox.clone();
    world.filter(move |from, to, envelope| {
        tap.borrow_mut().extend((to == client).then(|| (from, envelope.message.clone())));
        true
    });
    let end = world.now() + TIMEOUT;
    while let Some(row) = tally.open_row() {
        checks::ensure(world.now() < end, || format!("nothing comes of {row}"))?;
        for (to, envelope) in tally.frames() {
            world.forge(client, world.host_of(to).ok_or("a member has no host")?, envelope.message);
        }
        world.run_for(RESEND)?;
        for (from, message) in inbox.take() {
            tally.hear(world.member(from).key, &message)?;
        }
    }
    world.heal();
    let [served, refused, _] = tally.counts();
    world.count("rows served", served);
    world.count("rows refused", refused);
    Ok(())
}

pub fn run(seed: u64) -> Verdict<Report> {
    let f = 1 + (seed % 2) as u8;
    let settings = Settings {
        f,
        f_ms: f,
        f_attested: if cfg!(feature = "attested") { 2 } else { 0 },
        mobile_model: if cfg!(feature = "registers") { MobileModel::Cam } else { MobileModel::Off },
        epoch: Duration::from_hours(1),
        inactive_after: 100_000,
        ..Settings::brisk()
    };
    let mut world = World::new(seed, 7, settings);
    let owner = world.add_client(Role::Admin)?;
    // The authority has signed them as admins, which must count for nothing.
    let clients = PROFILES.iter().map(|scopes| world.add_scoped_client(Role::Admin, scopes));
    let clients = clients.collect::<Verdict<Vec<_>>>()?;
    furnish(&mut world, owner, &clients)?;

    // The first colluder leads the group of a keyspace that no client may touch.
    let mut nodes: Vec<_> = world.nodes().collect();
    nodes.shuffle(&mut world.rng);
    let leader = world
        .latest()
        .and_then(|it| it.group_for(item_key(rota_kv::SERVICE, "other")))
        .map(|it| it.id.leader);
    nodes.sort_by_key(|&host| Some(world.member(host).key) != leader);
    let (colluders, honest) = nodes.split_at(f.into());
    for &host in colluders {
        world.corrupt(host, Colluder::DEEDS, Box::<Colluder>::default());
    }
    let delay = Duration::from_millis(world.rng.random_range(1..=8));
    *world.weather() = Weather { delay, loss: 0.005, duplicates: 0.01, ..Weather::default() };

    for (&client, scopes) in clients.iter().zip(PROFILES) {
        pass(&mut world, (client, scopes), owner, None)?;
        // This gives the leader a block to propose.
        let touch = rota_core::codec::pack(&rota_kv::Operation::Txn(rota_kv::Txn::new()));
        let touch =
            rota_dbft::Call::new(rota_kv::SERVICE, "other", rota_dbft::Kind::Execute, touch);
        succeed(&mut world, owner, Call::Dbft(touch.map_err(|it| it.to_string())?))?;
    }
    // A newcomer and a node that starts pull from the colluders too.
    let joiner = world.admit();
    world.run_until("a newcomer", |world| {
        world.latest().is_some_and(|it| it.has_member(world.member(joiner)))
    })?;
    world.crash(honest[0]);
    world.start(honest[0]);
    checks::calm_cluster(&mut world)?;
    for (&client, scopes) in clients.iter().zip(PROFILES) {
        let proxy = [colluders[0], honest[1]].choose(&mut world.rng).copied();
        pass(&mut world, (client, scopes), owner, proxy)?;
    }
    let counts =
        ["rows served", "rows refused", Colluder::DEEDS].map(|what| (what, world.counted(what)));
    Ok(Report::new(&world, counts.into()))
}
