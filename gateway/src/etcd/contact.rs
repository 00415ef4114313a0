//! Whether the gateway can reach its keyspace's replicas, which is what etcd calls having a leader.
//!
//! A watch is silent both when nothing changes and when the gateway is cut off. A client with several
//! endpoints must be told which, or it waits on a dead one for ever while the others serve.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use rota_client::kv::Keyspace;
use rota_client::{Cause, Error, Reason};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

/// After so long with no answer to any call, the gateway makes a read of its own.
const PROBE_AFTER: Duration = Duration::from_secs(1);
/// After so long, the cluster counts as lost. etcd takes three election timeouts, or three to four seconds.
const LOST_AFTER: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// The gateway has just started, and has had no answer yet.
    Unknown,
    Reached,
    Lost,
}

pub struct Contact {
    shared: Arc<Shared>,
    _prober: AbortOnDropHandle<()>,
}

struct Shared {
    /// When a quorum last answered, or else when the gateway started.
    heard: Mutex<Instant>,
    reach: watch::Sender<Reach>,
}

impl Contact {
    pub fn new(keyspace: Keyspace) -> Self {
        Self::probing(move || {
            let keyspace = keyspace.clone();
            async move {
                match keyspace.revision().await {
                    // A keyspace that is being restored has answered, and a gateway has more to serve than that.
                    Ok(_) | Err(Error::Restoring) => true,
                    // The gateway is there for other stores. Any profile may ask where a keyspace is.
                    Err(error) if error.reason() == Some(Reason::Profile(Cause::LacksScope)) => {
                        keyspace.locate().await.is_ok()
                    }
                    Err(_) => false,
                }
            }
        })
    }

    /// `probe` makes one read, and says whether it was answered.
    fn probing<F>(probe: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = bool> + Send,
    {
        let (heard, reach) = (Mutex::new(Instant::now()), watch::Sender::new(Reach::Unknown));
        let shared = Arc::new(Shared { heard, reach });
        let own = shared.clone();
        let prober = tokio::spawn(async move {
            tokio::join!(own.keep_probing(probe), own.notice_silence());
        });
        Self { shared, _prober: AbortOnDropHandle::new(prober) }
    }

    /// A quorum has answered a call. So a busy gateway needs no probe, and none can be crowded out.
    pub fn hear(&self) {
        self.shared.hear();
    }

    pub fn reach(&self) -> Reach {
        *self.shared.reach.borrow()
    }

    /// Ends when the cluster is lost, at once if it is already.
    pub fn lost(&self) -> impl Future<Output = ()> + Send + use<> {
        let mut reach = self.shared.reach.subscribe();
        // It fails only when the gateway has stopped.
        async move { drop(reach.wait_for(|&reach| reach == Reach::Lost).await) }
    }
}

impl Shared {
    fn heard(&self) -> Instant {
        *self.heard.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn hear(&self) {
        let mut heard = self.heard.lock().unwrap_or_else(PoisonError::into_inner);
        *heard = Instant::now();
        if self.change_to(Reach::Reached) == Reach::Lost {
            tracing::info!("the cluster answers again");
        }
    }

    /// Returns what it was before.
    fn change_to(&self, new: Reach) -> Reach {
        let mut old = new;
        self.reach.send_if_modified(|reach| {
            old = std::mem::replace(reach, new);
            old != new
        });
        old
    }

    async fn keep_probing<F: Future<Output = bool>>(&self, probe: impl Fn() -> F) {
        loop {
            let began = Instant::now();
            if probe().await {
                self.hear();
            }
            // A probe that is refused fails at once, and must not be repeated at once.
            sleep_until(began + PROBE_AFTER).await;
            while self.heard().elapsed() < PROBE_AFTER {
                sleep_until(self.heard() + PROBE_AFTER).await;
            }
        }
    }

    async fn notice_silence(&self) {
        loop {
            sleep_until((self.heard() + LOST_AFTER).max(Instant::now() + PROBE_AFTER / 4)).await;
            // Held so that an answer cannot come between the check and the verdict.
            let heard = self.heard.lock().unwrap_or_else(PoisonError::into_inner);
            if heard.elapsed() >= LOST_AFTER && self.change_to(Reach::Lost) != Reach::Lost {
                tracing::warn!(
                    "no answer from the cluster for {} s; etcd's clients are told that there is no leader",
                    LOST_AFTER.as_secs()
                );
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn silence_loses_the_cluster_and_any_answer_finds_it() {
        static IS_UP: AtomicBool = AtomicBool::new(true);
        static PROBES: AtomicUsize = AtomicUsize::new(0);
        let contact = Contact::probing(|| async {
            PROBES.fetch_add(1, Relaxed);
            while !IS_UP.load(Relaxed) {
                sleep(Duration::from_millis(100)).await;
            }
            true
        });
        assert_eq!(contact.reach(), Reach::Unknown);
        sleep(Duration::from_millis(10_500)).await;
        assert_eq!((contact.reach(), PROBES.load(Relaxed)), (Reach::Reached, 11));

        IS_UP.store(false, Relaxed);
        let cut = Instant::now();
        contact.lost().await;
        assert_eq!(cut.elapsed(), Duration::from_millis(3500));
        IS_UP.store(true, Relaxed);
        sleep(Duration::from_millis(200)).await;
        assert_eq!(contact.reach(), Reach::Reached);

        // While callers get answers, there is no probe.
        let probes = PROBES.load(Relaxed);
        for _ in 0..20 {
            contact.hear();
            sleep(Duration::from_millis(500)).await;
        }
        assert_eq!((contact.reach(), PROBES.load(Relaxed)), (Reach::Reached, probes));
    }
}
