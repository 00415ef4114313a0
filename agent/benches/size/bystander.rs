//! A client with a keyspace of its own, which notes how its calls fare during another's job.

use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rota_client::{Client, Profile};
use rota_harness::measure::median;

/// Between two calls. A stall can seem shorter by this much.
const PAUSE: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Calls {
    milliseconds: Vec<f64>,
    pub failed: usize,
    /// The slowest call's time, and how long after the start it began.
    slowest: (Duration, Duration),
}

impl Calls {
    pub fn slowest_ms(&self) -> f64 {
        1000.0 * self.slowest.0.as_secs_f64()
    }

    pub fn slowest_began(&self) -> Duration {
        self.slowest.1
    }

    pub fn median_ms(&self) -> f64 {
        median(self.milliseconds.clone())
    }
}

pub struct Bystander {
    stop: Sender<()>,
    thread: JoinHandle<Calls>,
}

impl Bystander {
    /// Returns once it is connected. It has a thread of its own, so that the job's driver cannot hold it up.
    pub fn start(profile: &Path, keyspace: String) -> Self {
        let profile = Profile::load(profile).unwrap();
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let runtime = runtime.unwrap();
        let keyspace = runtime.block_on(async {
            let keyspace = Client::new(profile).unwrap().keyspace(&keyspace);
            keyspace.put("key", "value").await.unwrap();
            keyspace
        });
        let (stop, stopped) = mpsc::channel();
        let thread = std::thread::spawn(move || {
            let (mut calls, start) = (Calls::default(), Instant::now());
            while stopped.recv_timeout(PAUSE) == Err(RecvTimeoutError::Timeout) {
                let began = Instant::now();
                let has_worked = if calls.milliseconds.len() % 2 == 0 {
                    runtime.block_on(keyspace.put("key", "value")).is_ok()
                } else {
                    matches!(runtime.block_on(keyspace.get("key")), Ok(Some(_)))
                };
                calls.milliseconds.push(1000.0 * began.elapsed().as_secs_f64());
                calls.slowest = calls.slowest.max((began.elapsed(), began - start));
                calls.failed += usize::from(!has_worked);
            }
            calls
        });
        Self { stop, thread }
    }

    pub fn stop(self) -> Calls {
        drop(self.stop);
        self.thread.join().unwrap()
    }
}
