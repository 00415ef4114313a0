//! The connection that every handle shares, and the one path by which calls reach the driver.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rota_core::{Address, Hello, Limits, Need, Role, Scopes};
use rota_dbft::Services;
use rota_dbqs::blob::LEAF_BYTES;
use rota_net::Network;
use rota_node::{Answer, Call, Failure};
use tokio::sync::{Semaphore, mpsc, oneshot};

use crate::driver::{self, Command};
use crate::error::fixed;
use crate::{ClusterId, Error, Profile, PublicKey};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(15);

/// The bound on the calls in flight, which gives callers backpressure. A call counts for the bytes
/// that it carries, and for no less than `MIN_CALL_BYTES`.
const MAX_BYTES_IN_FLIGHT: usize = 16 << 20;
const MIN_CALL_BYTES: usize = 4 << 10;

/// The most chunks of one blob that are in flight at once, which bounds a transfer's memory.
const MAX_BLOB_WINDOW: usize = 8;

/// How many chunks of one blob to keep in flight. A profile with a rate limit gets about two
/// seconds' worth, since a chunk that queued behind more might time out.
fn blob_window(limits: Limits) -> usize {
    let chunks = |rate: u64| (rate / (LEAF_BYTES as u64 / 2)).clamp(1, MAX_BLOB_WINDOW as u64);
    limits.bytes_per_second.map_or(MAX_BLOB_WINDOW, |rate| chunks(rate) as usize)
}

/// A connection to a cluster. Clones share it, and any number of calls may run at once.
///
/// A call retries until its timeout. Dropping its future does not withdraw it.
#[derive(Clone, Debug)]
pub struct Client {
    commands: mpsc::UnboundedSender<Command>,
    /// One permit for each of `MAX_BYTES_IN_FLIGHT`.
    room: Arc<Semaphore>,
    /// As much again, for calls about the membership. A client that is cut off has its room full of calls
    /// that wait, which is just when its program must learn that the lease has run out.
    membership_room: Arc<Semaphore>,
    pub(crate) timeout: Duration,
    key: PublicKey,
    pub(crate) is_admin: bool,
    is_reader: bool,
    /// `None` if the profile's role holds everywhere.
    scopes: Option<Arc<Scopes>>,
    pub(crate) cluster: rota_core::ClusterId,
    pub(crate) blob_window: usize,
    /// The services that this client knows. The wrapper keeps `Client` and its handles `UnwindSafe`,
    /// as in release 1, which holds since the client calls only hooks that keep no state.
    pub(crate) services: Arc<AssertUnwindSafe<Services>>,
}

impl Client {
    /// Starts looking for the cluster in the background; the first call waits for that.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub fn new(profile: Profile) -> Result<Self, Error> {
        Self::start(profile, Vec::new())
    }

    /// A client for a machine that can reach only some nodes. It goes through one of `proxies` at a
    /// time, each a `host:port`, and trusts it with nothing. When a call stalls it moves to the next,
    /// and if none serves it, tries the cluster's other nodes in between.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub fn via(
        profile: Profile,
        proxies: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, Error> {
        let proxies =
            proxies.into_iter().map(|proxy| proxy.as_ref().parse().map_err(Error::invalid));
        match proxies.collect::<Result<Vec<_>, _>>()? {
            none if none.is_empty() => Err(Error::invalid("name at least one proxy")),
            proxies => Self::start(profile, proxies),
        }
    }

    fn start(profile: Profile, proxies: Vec<Address>) -> Result<Self, Error> {
        let (key, Profile(profile)) = (profile.public_key(), profile);
        let cluster = profile.cluster.id;
        let blob_window = blob_window(profile.credential.body.limits());
        let role = profile.credential.body.grant.credential().map(|it| it.role);
        let scopes = profile.credential.body.scopes().cloned().map(Arc::new);
        let hello = Hello { cluster, certificate: Some(profile.credential.clone()) };
        let (network, inbox) = Network::outbound(&profile.secret_key, &hello)?;
        let (commands, received) = mpsc::unbounded_channel();
        tokio::spawn(driver::run(profile, proxies, network, inbox, received));
        let room = Arc::new(Semaphore::new(MAX_BYTES_IN_FLIGHT));
        Ok(Self {
            commands,
            room,
            membership_room: Arc::new(Semaphore::new(MAX_BYTES_IN_FLIGHT)),
            timeout: DEFAULT_TIMEOUT,
            key,
            is_admin: role == Some(Role::Admin),
            is_reader: role == Some(Role::Reader),
            scopes,
            cluster,
            blob_window,
            services: Arc::new(AssertUnwindSafe(rota_node::bundled_services())),
        })
    }

    /// Whether the profile's role is `reader`, so that the cluster refuses all its writes.
    pub fn is_read_only(&self) -> bool {
        self.is_reader
    }

    /// The scopes that the profile is confined to, such as `write:kv:default`; `None` if its role holds
    /// everywhere.
    pub fn scopes(&self) -> Option<Vec<String>> {
        Some(self.scopes.as_ref()?.iter().map(ToString::to_string).collect())
    }

    /// Refuses what the replicas would, and names the scope that is missing. Calls that start together
    /// share a signature, so one that was sent in spite of this would have the others refused with it.
    pub(crate) fn check_scope(&self, need: Need) -> Result<(), Error> {
        let is_covered = self.scopes.as_ref().is_none_or(|scopes| scopes.cover(need));
        is_covered.then_some(()).ok_or_else(|| Error::Refused(fixed::lacks_scope(need)))
    }

    /// A clone whose calls give up after `timeout`, in place of 15 seconds. A blob gets that long
    /// for each of its chunks.
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout, ..self.clone() }
    }

    /// A clone that also knows `services`, and so joins their operations into series and filters their items'
    /// backups, where they provide for that. Calling a service does not need this.
    pub fn with_services(&self, services: &Services) -> Self {
        let mut known = Services::clone(&self.services);
        known.add_all(services);
        Self { services: Arc::new(AssertUnwindSafe(known)), ..self.clone() }
    }

    /// The key that signs this client's objects.
    pub fn public_key(&self) -> PublicKey {
        self.key
    }

    /// The id of the cluster that this client's profile is for.
    pub fn cluster(&self) -> ClusterId {
        ClusterId(self.cluster)
    }

    /// Ends this client and its clones, after a moment for the slowest replicas to get their
    /// copies. No acknowledged write depends on closing, but it spares those replicas a repair.
    pub async fn close(self) {
        let (done, closed) = oneshot::channel();
        // Sending and waiting fail only if the client is closed already.
        let _ = self.commands.send(Command::Close(done));
        let _ = closed.await;
    }

    /// Runs a call that carries about `bytes`, in either direction.
    pub(crate) async fn call(&self, call: Call, bytes: usize) -> Result<Answer, Error> {
        self.call_weighing(call, bytes.max(MIN_CALL_BYTES)).await
    }

    /// Runs a call that counts for exactly `bytes`. A long poll needs this: at `MIN_CALL_BYTES`
    /// each, a few thousand idle watches would keep every other call out.
    pub(crate) async fn call_weighing(&self, call: Call, bytes: usize) -> Result<Answer, Error> {
        self.try_call(call, bytes).await?.map_err(Error::from_failure)
    }

    /// Runs a call and leaves the cluster's [`Failure`] as it is, for a caller that can explain it
    /// better. The outer error means that the call is outside the profile's scopes, that it found no room
    /// in time, or that the client is closed.
    pub(crate) async fn try_call(
        &self,
        call: Call,
        bytes: usize,
    ) -> Result<Result<Answer, Failure>, Error> {
        call.need().map_or(Ok(()), |need| self.check_scope(need))?;
        let deadline = rota_net::now() + self.timeout;
        let room =
            if matches!(call, Call::Membership(_)) { &self.membership_room } else { &self.room };
        let room = room.clone().acquire_many_owned(bytes as u32);
        let room = match tokio::time::timeout(self.timeout, room).await {
            Ok(room) => room.map_err(|_| Error::Closed)?,
            Err(_) => {
                return Err(Error::Unavailable { may_have_happened: false, reached_cluster: true });
            }
        };
        // The permit goes with the call. A caller that drops this future does not withdraw the call,
        // so its bytes have to count until the driver has finished with it.
        let (reply, result) = oneshot::channel();
        self.commands
            .send(Command::Call { call, deadline, reply, room })
            .map_err(|_| Error::Closed)?;
        result.await.map_err(|_| Error::Closed)
    }

    /// Runs a read or a write of one chunk or object in quorum storage.
    pub(crate) async fn storage(
        &self,
        call: rota_dbqs::Call,
        bytes: usize,
    ) -> Result<Option<Bytes>, Error> {
        match self.call(Call::Dbqs(call), bytes).await? {
            Answer::Value(value) => Ok(value),
            _ => unreachable!("a storage call has a value"),
        }
    }
}
