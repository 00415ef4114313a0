//! One node process.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, ToSocketAddrs, UdpSocket};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use rota_core::{Disk, Table};
use rota_store::DiskStore;
use rustix::process::Signal;

use crate::{Process, Rota, wait_until};

/// Below the ports of `rota dev` and of outgoing sockets, so it stays free while its node is down.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let candidates = std::iter::repeat_with(|| {
        10_000
            + ((std::process::id() % 20 * 500 + TAKEN.fetch_add(1, Ordering::Relaxed)) % 10_000)
                as u16
    });
    let is_free = |&port: &u16| {
        UdpSocket::bind(("127.0.0.1", port)).is_ok()
            && TcpListener::bind(("127.0.0.1", port)).is_ok()
    };
    candidates.take(10_000).find(is_free).unwrap()
}

pub struct Node {
    pub name: String,
    pub key: String,
    /// Of both its UDP socket and its HTTP server.
    pub address: String,
    pub run_line: String,
    pub process: Option<Process>,
    engine: String,
    pub rota: Rota,
}

impl Node {
    pub fn init(rota: &Rota, index: usize, engine: &str, flags: &str) -> Self {
        let address = format!("127.0.0.1:{}", free_port());
        Self::init_at(rota, index, address.clone(), engine, &format!("--http {address} {flags}"))
    }

    /// As [`Node::init`] on the default engine, with a request for `domain`.
    pub fn init_in(rota: &Rota, index: usize, domain: &str, flags: &str) -> Self {
        let address = format!("127.0.0.1:{}", free_port());
        let (init_flags, flags) =
            (format!("--domain {domain}"), format!("--http {address} {flags}"));
        Self::init_with(rota, index, address, "fjall", &init_flags, &flags)
    }

    pub fn init_at(rota: &Rota, index: usize, address: String, engine: &str, flags: &str) -> Self {
        Self::init_with(rota, index, address, engine, "", flags)
    }

    fn init_with(
        rota: &Rota,
        index: usize,
        address: String,
        engine: &str,
        init_flags: &str,
        flags: &str,
    ) -> Self {
        let name = format!("n{index}");
        let key = rota.ok(&format!(
            "node init --dir {name} --address {address} --engine {engine} {init_flags}"
        ));
        let run_line = format!("node run --dir {name} {flags}");
        Self {
            name,
            key,
            address,
            run_line,
            process: None,
            engine: engine.into(),
            rota: rota.clone(),
        }
    }

    pub fn start(&mut self) {
        self.process = Some(self.rota.spawn(&self.run_line, &format!("{}.log", self.name)));
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn signal(&self, signal: Signal) {
        self.process.as_ref().unwrap().signal(signal);
    }

    /// Kills it, and starts it without its data.
    pub fn wipe(&mut self) {
        self.kill();
        fs::remove_dir_all(self.path("data")).unwrap();
        self.start();
    }

    pub fn stop(&mut self) {
        let process = self.process.take().unwrap();
        process.signal(Signal::TERM);
        assert_eq!(process.exit_code(), Some(0), "{}", self.log());
    }

    pub fn is_running(&self) -> bool {
        self.process.is_some()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.rota.dir.join(&self.name).join(name)
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.rota.dir.join(format!("{}.log", self.name))).unwrap_or_default()
    }

    /// The status code and the body; `None` if nothing answers.
    pub fn get(&self, path: &str) -> Option<(u16, String)> {
        let timeout = Duration::from_secs(2);
        let address = self.address.to_socket_addrs().ok()?.next()?;
        let (mut stream, mut response) =
            (TcpStream::connect_timeout(&address, timeout).ok()?, String::new());
        stream.set_read_timeout(Some(5 * timeout)).ok()?;
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n").ok()?;
        stream.read_to_string(&mut response).ok()?;
        Some((response.split(' ').nth(1)?.parse().ok()?, response.split_once("\r\n\r\n")?.1.into()))
    }

    /// The sum of the series whose lines in `/metrics` begin with `prefix`.
    pub fn metric(&self, prefix: &str) -> f64 {
        let (_, metrics) = self.get("/metrics").unwrap();
        let series = metrics.lines().filter(|line| line.starts_with(prefix));
        let values = series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
        values.reduce(|sum, value| sum + value).unwrap_or_else(|| panic!("no metric {prefix}"))
    }

    #[track_caller]
    pub fn wait_until_ready(&self) {
        wait_until(&format!("{} to be ready", self.name), || {
            self.get("/readyz").is_some_and(|(code, _)| code == 200)
        });
    }

    #[track_caller]
    pub fn wait_until_it_says(&self, words: &str) {
        let says = || self.get("/readyz").is_some_and(|(_, body)| body.contains(words));
        wait_until(&format!("{} to say {words:?}", self.name), says);
    }

    #[track_caller]
    pub fn wait_until_it_logs(&self, words: &str) {
        wait_until(&format!("{} to log {words:?}", self.name), || self.log().contains(words));
    }

    /// The keys in one table of a node that is not running.
    pub fn stored(&self, table: Table) -> BTreeSet<Vec<u8>> {
        assert!(!self.is_running());
        let store = DiskStore::open(
            self.engine.parse().unwrap(),
            &self.path("data"),
            &self.path("secrets"),
        );
        Disk::new(Arc::new(store.unwrap())).keys(table, b"").into_iter().collect()
    }
}
