//! A sharded cache in memory, built on nothing but the membership service. One program is both its
//! node and its client:
//!
//! ```text
//! cache dev       # or any other rota command; each of its nodes serves a shard
//! cache shell     # reads lines: put NAME VALUE | get NAME | copies NAME
//! ```
//!
//! Each member of a name's group keeps a copy. A shard listens on its node's port plus
//! `CACHE_PORT_OFFSET`, or 1000. Its connections are plain TCP, which a real service would authenticate.

use std::collections::HashMap;
use std::error::Error;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::process::ExitCode;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use rota_client::membership::{Config, Lease, Membership};
use rota_client::{Client, Member, Profile, PublicKey};

const MAX_ENTRIES: usize = 100_000;
const MAX_LINE_BYTES: u64 = 64 << 10;
const TIMEOUT: Duration = Duration::from_secs(2);

type Result<T> = std::result::Result<T, Box<dyn Error>>;
/// A value, behind the time of its put. The later one wins, so a copy that moves undoes no put.
type Entry = (SystemTime, String);
/// Each name's entry, and the members that this node has passed it to.
type Shard = HashMap<String, (Entry, Vec<PublicKey>)>;

fn shard() -> MutexGuard<'static, Shard> {
    static SHARD: LazyLock<Mutex<Shard>> = LazyLock::new(Mutex::default);
    SHARD.lock().unwrap_or_else(PoisonError::into_inner)
}

fn shard_address(member: &Member) -> Result<SocketAddr> {
    let offset = std::env::var("CACHE_PORT_OFFSET").map_or(Ok(1000), |text| text.parse())?;
    let node = member.address.to_socket_addrs()?.next().ok_or("the name has no address")?;
    Ok((node.ip(), node.port().checked_add(offset).ok_or("the port is too high")?).into())
}

fn receive<T: serde::de::DeserializeOwned>(stream: &TcpStream) -> Result<T> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    let line = BufReader::new(stream.take(MAX_LINE_BYTES)).lines().next().ok_or("no reply")?;
    Ok(serde_json::from_str(&line?)?)
}

/// The cache's one request: it may offer an entry, and gets back the entry that the member then has.
fn exchange(member: &Member, name: &str, offer: Option<&Entry>) -> Result<Option<Entry>> {
    let mut stream = TcpStream::connect_timeout(&shard_address(member)?, TIMEOUT)?;
    writeln!(stream, "{}", serde_json::to_string(&(name, offer))?)?;
    receive(&stream)
}

fn answer(mut stream: TcpStream) -> Result<()> {
    let (name, offer): (String, Option<Entry>) = receive(&stream)?;
    let mut shard = shard();
    let held = shard.get(&name).map(|(entry, _)| entry.clone());
    let has_room = held.is_some() || shard.len() < MAX_ENTRIES;
    let taken = offer.filter(|offer| has_room && Some(offer) > held.as_ref());
    shard.extend(taken.clone().map(|entry| (name, (entry, Vec::new()))));
    drop(shard);
    Ok(writeln!(stream, "{}", serde_json::to_string(&taken.or(held))?)?)
}

/// Passes each entry to the members of its group that may lack it, and drops those that belong
/// elsewhere. A member that cannot be reached is tried again with the next Config.
fn rebalance(me: PublicKey, config: &Config) {
    let (entries, mut unreachable) = (shard().clone(), Vec::new());
    for (name, (entry, mut holders)) in entries {
        let group = config.group_for(&name);
        holders.retain(|key| group.iter().any(|member| member.key == *key));
        for member in &group {
            if !holders.contains(&member.key) && !unreachable.contains(&member.key) {
                let is_passed = exchange(member, &name, Some(&entry)).is_ok();
                (if is_passed { &mut holders } else { &mut unreachable }).push(member.key);
            }
        }
        let mut shard = shard();
        // A put that came meanwhile waits for the next Config.
        if shard.get(&name).is_some_and(|(held, _)| *held == entry) {
            if holders.len() == group.len() && !holders.contains(&me) {
                shard.remove(&name);
            } else {
                shard.insert(name, (entry, holders));
            }
        }
    }
}

/// Runs one line of the shell under `config`, which it replaces when a later epoch has begun.
async fn run(membership: &Membership, config: &mut Config, line: &str) -> Result<String> {
    let (verb, name, offer) = match line.trim().splitn(3, ' ').collect::<Vec<_>>()[..] {
        ["put", name, value] => ("put", name, Some((SystemTime::now(), value.to_owned()))),
        [verb @ ("get" | "copies"), name] => (verb, name, None),
        _ => return Err("usage: put NAME VALUE | get NAME | copies NAME".into()),
    };
    loop {
        let group = config.group_for(name);
        let asked = if verb == "copies" { config.members().collect() } else { group.clone() };
        let ask = |member: Member| Some((exchange(&member, name, offer.as_ref()).ok()??, member));
        let copies: Vec<_> = asked.into_iter().filter_map(ask).collect();
        // The replies count only if the Config is still under lease now that they have come.
        match membership.check_lease(config.epoch()).await? {
            Lease::Held { .. } => {}
            Lease::Expired => {
                return Err("the lease has run out; the members may have changed".into());
            }
            Lease::Superseded { .. } => {
                *config = membership.config().await?;
                continue;
            }
        }
        // Of a group's 3f+1 members up to f may lie, so a value needs more than f copies.
        let faults = group.len() / 3;
        let entries = || copies.iter().map(|(entry, _)| entry);
        let agreed = entries().filter(|it| entries().filter(|other| other == it).count() > faults);
        return match (verb, agreed.max()) {
            ("copies", _) => Ok(copies.iter().map(|(_, it)| it.address.clone() + " ").collect()),
            ("get", entry) => Ok(entry.map_or("(miss)".into(), |(_, value)| value.clone())),
            (_, Some(entry)) if Some(entry) >= offer.as_ref() => Ok("stored".into()),
            _ => Err("too few members took the entry".into()),
        };
    }
}

#[tokio::main]
async fn shell() -> Result<()> {
    let profile = std::env::var("ROTA_PROFILE").unwrap_or_else(|_| ".rota/client.toml".into());
    // The client renews its lease on the runtime's other threads while this one blocks.
    let membership = Client::new(Profile::load(profile)?)?.membership();
    let mut config = membership.config().await?;
    for line in io::stdin().lines() {
        let reply = run(&membership, &mut config, &line?).await;
        writeln!(io::stdout(), "{}", reply.unwrap_or_else(|error| format!("error: {error}")))?;
    }
    Ok(())
}

fn main() -> ExitCode {
    if std::env::args_os().nth(1).is_some_and(|word| word == "shell") {
        if std::env::args_os().len() > 2 {
            eprintln!(
                "usage: cache shell; it reads lines: put NAME VALUE | get NAME | copies NAME"
            );
            return ExitCode::from(2);
        }
        let ended = shell().inspect_err(|error| eprintln!("error: {error}"));
        return ended.map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    }
    let mut server = None;
    let on_config = move |me, config: Config| {
        // A node learns its own address from the first Config that lists it.
        if let Some(member) = config.member(me).filter(|_| server.is_none()) {
            let listener = shard_address(&member).and_then(|at| Ok(TcpListener::bind(at)?));
            let serve = |it: TcpListener| it.incoming().flatten().for_each(|it| drop(answer(it)));
            let listener = listener.inspect_err(|error| eprintln!("cannot listen: {error}"));
            server = listener.ok().map(|listener| std::thread::spawn(move || serve(listener)));
        }
        rebalance(me, &config);
    };
    rota_agent::Builder::new().on_config(on_config).main()
}
