//! Calls the embedding program on each new Config, away from the protocols' thread.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, PoisonError};
use std::{fmt, io, thread};

use rota_client::PublicKey;
use rota_client::membership::Config;
use rota_core::Epoch;
use tokio::runtime::Handle;
use tokio::sync::watch;

type Call = Box<dyn FnMut(PublicKey, Config) + Send>;

/// What [`Builder::on_config`](crate::Builder::on_config) has been given. The lock is never contended,
/// and only keeps the builder `Sync`.
#[derive(Default)]
pub struct ConfigCalls(Vec<Mutex<Call>>);

/// The protocols' end. It holds only the latest Config, so a slow call builds up no queue. Dropping it
/// ends the calls' threads, and waits for none.
pub struct Announcer {
    latest: watch::Sender<Option<Config>>,
    announced: Epoch,
}

impl ConfigCalls {
    pub fn add(&mut self, call: impl FnMut(PublicKey, Config) + Send + 'static) {
        self.0.push(Mutex::new(Box::new(call)));
    }

    /// Gives each call a thread of its own.
    pub fn start(self, me: rota_core::PublicKey) -> io::Result<Announcer> {
        let me: PublicKey = me.to_string().parse().expect("a key parses as it prints");
        let latest = watch::Sender::new(None);
        for call in self.0 {
            let call = call.into_inner().unwrap_or_else(PoisonError::into_inner);
            let (configs, runtime) = (latest.subscribe(), Handle::current());
            let follow = move || follow(me, call, configs, &runtime);
            thread::Builder::new().name("on_config".into()).spawn(follow)?;
        }
        // The genesis is not announced, since no committee has signed it and no lease covers it.
        Ok(Announcer { latest, announced: Epoch::GENESIS })
    }
}

impl fmt::Debug for ConfigCalls {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("ConfigCalls").field(&self.0.len()).finish()
    }
}

impl Announcer {
    /// Passes `durable` on if it is new. This never waits for a call.
    pub fn follow(&mut self, durable: Option<&Arc<rota_core::Config>>) {
        if let Some(config) = durable.filter(|config| config.epoch() > self.announced) {
            self.announced = config.epoch();
            self.latest.send_replace(Some(Config::verified_by_node(config.clone())));
        }
    }
}

fn follow(
    me: PublicKey,
    mut call: Call,
    mut configs: watch::Receiver<Option<Config>>,
    runtime: &Handle,
) {
    while runtime.block_on(configs.changed()).is_ok() {
        // The borrow ends here. Held during the call, it would block the protocols' next announcement.
        let Some(config) = configs.borrow_and_update().clone() else { continue };
        let epoch = config.epoch();
        if catch_unwind(AssertUnwindSafe(|| call(me, config))).is_err() {
            tracing::error!("the program's on_config call panicked in epoch {epoch}");
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use rota_core::{Header, Settings, fixtures};

    use super::*;

    fn config(epoch: u64) -> Arc<rota_core::Config> {
        let genesis = fixtures::genesis(4, Settings::default(), 0).config();
        let header = Header { epoch: Epoch(epoch), ..genesis.header().clone() };
        Arc::new(rota_core::Config::assemble(header, genesis.body().clone()))
    }

    #[tokio::test]
    async fn a_call_that_blocks_and_panics_holds_nothing_up_and_gets_the_latest_config_next() {
        let ((seen, slow), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
        let (also_seen, quick) = mpsc::channel();
        let mut calls = ConfigCalls::default();
        calls.add(move |_, config| {
            seen.send(config.epoch().get()).unwrap();
            let _ = released.recv();
            panic!("the program's own fault");
        });
        calls.add(move |me, config| also_seen.send((me, config.epoch().get())).unwrap());
        let me = fixtures::member(0).key;
        let mut announcer = calls.start(me).unwrap();

        for epoch in [0, 1, 1] {
            announcer.follow(Some(&config(epoch)));
        }
        assert_eq!((slow.recv().unwrap(), quick.recv().unwrap().1), (1, 1));
        for epoch in 2..=4 {
            announcer.follow(Some(&config(epoch)));
            let (key, seen) = quick.recv().unwrap();
            assert_eq!((key.to_bytes(), seen), (me.0, epoch));
        }
        announcer.follow(Some(&config(4)));
        drop((release, announcer));
        assert_eq!(slow.iter().collect::<Vec<_>>(), [4]);
        assert_eq!(quick.iter().count(), 0);
    }
}
