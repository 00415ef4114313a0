//! Scopes, on one cluster: every kind of message to the nodes themselves, and every call of the client, the
//! command and the gateways, with the scope that it takes, with one that only reads, and with none.

mod calls;
mod commands;
mod gateways;
mod nfs;

use std::fs;
use std::thread::scope;

use rota_core::document;
use rota_core::files::CertificateFile;
use rota_harness::trespass::{NAMES, PROFILES, try_every_message};
use rota_harness::{Cluster, wait_until, whole_machine};
use tokio::runtime::Runtime;

/// Epochs end only for changes, and nobody turns inactive.
const STEADY: &str = "min_epoch=100ms probe_interval=500ms inactive_after=1000 epoch=1h";
const KINDS: [&str; 7] = ["kv", "volume", "table", "item", "object", "attested", "register"];

/// A profile with the role writer, by what its scopes allow on the stores named `data`, and on blobs.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Holder {
    Writes,
    Reads,
    /// Its scopes are for the name `dat`.
    Elsewhere,
}

impl Holder {
    /// The writer comes first, so that the others have something to read.
    const ALL: [Self; 3] = [Self::Writes, Self::Reads, Self::Elsewhere];

    fn name(self) -> String {
        format!("{self:?}")
    }

    fn scopes(self) -> Vec<String> {
        let (access, name) = match self {
            Self::Writes => ("write", "data"),
            Self::Reads => ("read", "da*"),
            Self::Elsewhere => ("write", "dat"),
        };
        let blobs = (self != Self::Elsewhere).then(|| format!("{access}:blob"));
        KINDS.iter().map(|kind| format!("{access}:{kind}:{name}")).chain(blobs).collect()
    }

    /// What its refusal has to say, for a call that takes `need`: a scope, `admin`, or `any` profile.
    fn refusal(self, need: &str) -> Option<String> {
        match (self, need) {
            (_, "admin") => Some("lacks the role admin".into()),
            (Self::Writes, _) | (_, "any") => None,
            (Self::Reads, _) if need.starts_with("read:") => None,
            _ => Some(format!("lacks the scope {need};")),
        }
    }
}

fn add_scoped(cluster: &Cluster, name: &str, role: &str, scopes: &[impl AsRef<str>]) -> String {
    let flags = scopes.iter().fold(role.to_owned(), |flags, it| flags + " --allow " + it.as_ref());
    cluster.add_client(name, &flags)
}

/// Each trespasser sends the nodes every kind of message, directly and through a proxy.
async fn try_messages(cluster: &Cluster, trespassers: &[String]) {
    for (number, key) in trespassers.iter().enumerate() {
        cluster.add_client("wider", &format!("writer --key {key}"));
        let wider: CertificateFile =
            document::parse(&fs::read(cluster.path("wider.toml")).unwrap()).unwrap();
        for proxy in [None, Some(number)] {
            let name = format!("trespasser{number}");
            let [served, refused, ignored] =
                try_every_message(cluster, &name, &wider.certificate, proxy).await;
            assert!(
                served >= 10 && refused > 150 && ignored > 10,
                "{served}, {refused}, {ignored}"
            );
        }
    }
    // Nothing has changed where they may only read, or not even that.
    let admin = cluster.client().with_timeout(calls::TIMEOUT);
    assert!(admin.keyspace("mine").get("trespasser").await.unwrap().is_some());
    for name in ["shown", "other"] {
        assert_eq!(admin.keyspace(name).get("trespasser").await.unwrap(), None);
        let columns = admin.table(name).get("row").await.unwrap();
        assert!(!columns.is_empty() && trespassers.iter().all(|key| !columns.contains_key(key)));
    }
}

#[test]
fn every_call_on_every_store_is_served_inside_a_scope_and_refused_outside() {
    let _machine = whole_machine();
    let attested = if cfg!(feature = "attested") { "f_attested=2" } else { "" };
    let registers = if cfg!(feature = "registers") {
        "mobile_model=cam mobile_delay=400ms mobile_period=1700ms"
    } else {
        ""
    };
    let (cluster, runtime) =
        (Cluster::found(7, &format!("{STEADY} {attested} {registers}")), Runtime::new().unwrap());
    let holders = Holder::ALL.map(|it| add_scoped(&cluster, &it.name(), "writer", &it.scopes()));
    let trespassers =
        [0, 1, 2].map(|n| add_scoped(&cluster, &format!("trespasser{n}"), "admin", PROFILES[n]));
    let admin = cluster.status()["client_key"].as_str().unwrap().to_owned();
    let writers = holders
        .iter()
        .chain(&trespassers)
        .chain([&admin])
        .fold(String::new(), |all, key| all + " --writer " + key);
    scope(|threads| {
        for table in NAMES.into_iter().chain(["data"]) {
            let line = format!("table create {table}{writers} --timeout 60s");
            let rota = &cluster.rota;
            threads.spawn(move || rota.ok(&line));
        }
    });
    fs::write(cluster.path("value"), "value").unwrap();
    cluster.rota.ok("object put other value --timeout 60s");
    cluster.rota.ok("table put other row secret=1 --timeout 60s");
    wait_until("a settled cluster", || cluster.status()["settled"] == true);
    cluster.wait_until_ready();

    let blob = cluster.rota.ok("blob put value --timeout 60s");
    runtime.block_on(async {
        tokio::join!(
            try_messages(&cluster, &trespassers),
            calls::try_all(&cluster, &holders[0], &blob)
        );
    });
    commands::try_all(&cluster, &holders[0], &blob);
    gateways::try_all(&cluster, &runtime, &holders[0], &blob);
}

#[test]
fn scopes_are_checked_as_they_are_given_and_wait_for_version_2() {
    let cluster = Cluster::found(4, &format!("{STEADY} version=1"));
    let issue = "authority client --dir auth --cluster cluster.toml --name x --out x.toml";
    for (flags, cause) in [
        ("--role reader --allow write:kv:a", "needs the role writer"),
        ("--role writer --allow kv:a", "read or write"),
        ("--role writer --allow read:keyspace:a", "KIND is kv"),
        ("--role writer --allow read:kv:", "NAME is empty"),
        ("--role writer --allow read:blob:a", "blobs have no names"),
        (&format!("--role writer{}", " --allow read:kv:a".repeat(33)), "at most 32 scopes"),
    ] {
        cluster.rota.fails(&format!("{issue} {flags}"), 2, cause);
        assert!(!cluster.path("x.toml").exists());
    }

    add_scoped(&cluster, "app", "admin", &["WRITE:Kv:default", "read:bucket:*"]);
    // Release 1 reads only the first format.
    assert!(fs::read_to_string(cluster.path("app.toml")).unwrap().contains("format = 2"));
    let app = cluster.rota.with_profile("app.toml");
    app.fails("kv put key value --timeout 60s", 2, "rota authority set version=2");
    cluster.submit("set", "version=2");
    wait_until("the raise", || app.run("kv put key value --timeout 60s").status.success());
    app.fails("cluster refresh --timeout 60s", 4, "lacks the role admin");
    let status = app.ok("status --timeout 60s");
    assert!(
        status.contains("scope        write:kv:default\nscope        read:bucket\n"),
        "{status}"
    );
    assert!(cluster.status()["scopes"].is_null());
}
