//! The driver of a [`Node`]: the event loop that does the I/O for protocols that do none.
//!
//! The protocols have the calling thread to themselves. \[S1\] Syncs and jobs run on blocking
//! threads, and whatever is written during one sync goes into the next (group commit). Beside the
//! loop, `reserve` watches the free space, `scrub` reads the store back, and `addresses` tells the
//! neighbours where the node is.

mod addresses;
mod config_calls;
mod reserve;
mod scrub;

use std::net::UdpSocket;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rota_core::{Address, Hello, Refusal, Store, Token};
use rota_dbft::{Geometry, Services};
use rota_net::{Network, OsEntropy, Receiver, date, now};
use rota_node::{Done, Health, Identity, Node, Transmit};
use tokio::task::{JoinError, JoinSet};

pub use self::addresses::Addresses;
use self::config_calls::Announcer;
pub use self::config_calls::ConfigCalls;
use self::reserve::Reserve;
use crate::failure::{Failure, Result};
use crate::monitor::Monitor;

/// The most frames that one step takes from one lane, so that a flood cannot keep the node from its
/// timers and its output.
const MAX_RUN: usize = 256;
/// The time after which a step takes no further frame from a lane, for frames that are few but
/// costly.
const LONGEST_RUN: Duration = Duration::from_millis(10);
/// A step or a sync that takes longer than this is discounted from the leaders' timeouts. Otherwise
/// a node would take its own slowness for its leaders', and vote for view changes.
const LONG_WORK: Duration = Duration::from_millis(25);
/// The longest time between two checks of the free space. There is also a check before every
/// commit.
const DISK_CHECK_PAUSE: Duration = Duration::from_secs(1);
/// How many members' addresses a node keeps across a proactive recovery.
const MAX_PEERS: usize = 64;
/// How long a node that stops waits for its connections to close. A peer that misses its goodbye
/// waits a whole timeout for it as a leader, so this allows for a machine that is short of processor time.
const CLOSE_GRACE: Duration = Duration::from_millis(500);

/// The resources of the machine on which [`run`] drives a node.
pub struct Host {
    pub store: Arc<dyn Store>,
    /// The store's directory, on whose file system the reserve is kept.
    pub data: PathBuf,
    pub scrub_every: Duration,
    pub socket: UdpSocket,
    pub monitor: Monitor,
    pub announcer: Announcer,
    pub addresses: Addresses,
}

/// Opens a node as it runs outside the simulator: with the real clock and real randomness.
pub fn open_node(identity: Identity, services: Services, store: Arc<dyn Store>) -> Node {
    Node::open(identity, services, Geometry::STANDARD, store, Box::new(OsEntropy), now())
}

/// Why a node has ended without a failure.
pub enum End {
    Stopped,
    /// The node's turn in proactive recovery has come. Since the recovery discards its Config, the
    /// node will find the cluster again at these addresses.
    Recovering(Vec<Address>),
}

/// What ends the wait between two steps.
enum Event {
    /// The batch that was being committed is durable.
    Synced,
    /// A job, such as a pairing or a read from the device, is done.
    Done(Done),
    /// Pings have been answered.
    Echoes(Vec<Token>),
    /// The monitor wants this probe sent, to learn which releases the members run.
    RollCall(Transmit),
    /// A peer has said goodbye, or has come back.
    Departures,
    /// A frame has arrived, or a timer is due.
    Wake,
}

/// Runs the node until `stop` resolves, its proactive recovery is due, or it fails. `claim` marks
/// the store as this cluster's, and is called before the node's first commit.
pub async fn run(
    identity: Identity,
    services: Services,
    Host { store, data, scrub_every, socket, monitor, mut announcer, mut addresses }: Host,
    claim: impl FnOnce() -> Result,
    stop: impl Future<Output = ()>,
) -> Result<End> {
    let unusable = |error| Failure::Unavailable(format!("cannot use the socket: {error}"));
    let hello =
        Hello { cluster: identity.cluster, certificate: identity.admission.as_deref().cloned() };
    let (network, inbox) = Network::listen(socket, &identity.key, &hello).map_err(unusable)?;
    addresses.load(&network);
    let mut departed = network.departed();
    let mut node = open_node(identity, services, store.clone());
    let (mut jobs, mut syncs) = (JoinSet::new(), JoinSet::new());
    let mut scrub = std::pin::pin!(scrub::run(store.clone(), scrub_every, &monitor));
    let (mut claim, mut stop) = (Some(claim), std::pin::pin!(stop));
    let (mut reserve, mut next_disk_check) = (Reserve::new(data), now());
    let mut sync_began = None;
    monitor.begin_step();
    let end = loop {
        node.set_date(date());
        // First the output: the node acts on its input and timers, and is drained of frames, pings,
        // jobs and writes.
        let wake = node.advance(now());
        if let Some(failure) = node.failure() {
            return Err(failure.clone().into());
        }
        if let Health::Refused(reason) = node.health() {
            if reason == Refusal::NeedsNewerRota {
                return Err(Failure::bad_input(
                    "the cluster needs a newer release of Rota; upgrade this node",
                ));
            }
            return Err(Failure::Refused(format!(
                "the cluster refused this node: {reason}; have `rota authority admit` sign its request, and give the \
                 result as --cert"
            )));
        }
        if let Some(config) = node.config().filter(|_| node.is_due_for_recovery()) {
            break End::Recovering(
                config.members().take(MAX_PEERS).map(|it| it.contact.address.clone()).collect(),
            );
        }
        network.follow(node.config());
        let next_announcement = addresses.advance(&network, node.config().map(Arc::as_ref));
        monitor.follow(&mut node, addresses.wait());
        announcer.follow(node.durable_config());
        while let Some(transmit) = node.poll_transmit() {
            network.send_if_supported(
                transmit.version,
                &transmit.to,
                transmit.is_urgent,
                &transmit.frame,
            );
        }
        network.ping(std::iter::from_fn(|| node.poll_ping()));
        while let Some(job) = node.poll_job() {
            jobs.spawn_blocking(|| job.run());
        }
        let batch = node.poll_batch();
        if batch.is_some() || now() >= next_disk_check {
            let is_full = reserve.check();
            node.set_disk_full(is_full);
            store.set_short_of_room(is_full);
            monitor.set_disk_full(is_full);
            next_disk_check = now() + DISK_CHECK_PAUSE;
        }
        if let Some(batch) = batch {
            sync_began = Some(now());
            claim.take().map_or(Ok(()), |claim| claim())?;
            let (store, monitor) = (store.clone(), monitor.clone());
            syncs.spawn_blocking(move || monitor.time_sync(batch.bytes(), || store.commit(&batch)));
        }

        note_if_long(&mut node, monitor.end_step());
        let chores = next_disk_check.min(next_announcement);
        let wake = wake.map_or(chores, |wake| wake.min(chores));
        // Then the input. A lane wakes the loop only while the node has room for its frames. So a
        // slow disk leaves them in the network's bounded queues, and the loop does not spin.
        let event = tokio::select! {
            () = &mut stop => break End::Stopped,
            Some(synced) = syncs.join_next() => joined(synced).map(|()| Event::Synced)?,
            Some(done) = jobs.join_next() => Event::Done(joined(done)),
            tokens = network.echoes() => Event::Echoes(tokens),
            probe = monitor.next_roll_call() => Event::RollCall(probe),
            Ok(()) = departed.changed() => Event::Departures,
            damage = &mut scrub => return Err(damage.into()),
            () = inbox.urgent.ready(), if node.has_room(true) => Event::Wake,
            () = inbox.bulk.ready(), if node.has_room(false) => Event::Wake,
            () = rota_net::sleep_until(Some(wake)) => Event::Wake,
        };
        monitor.begin_step();
        if let Some(began) = sync_began {
            note_if_long(&mut node, now() - began);
        }
        // Under load every kind of input is always ready, and `select!` takes one at random. So all finished
        // work is taken here, or a lease's pairing would wait for several steps behind each read's job.
        let synced = syncs.try_join_next().map(joined).transpose()?.map(|()| Event::Synced);
        let done = std::iter::from_fn(|| jobs.try_join_next()).map(|it| Event::Done(joined(it)));
        for event in [event].into_iter().chain(synced).chain(done) {
            match event {
                Event::Synced => {
                    sync_began = None;
                    node.handle_synced();
                }
                Event::Done(done) => node.handle_done(done, now()),
                Event::Echoes(tokens) => {
                    tokens.into_iter().for_each(|token| node.handle_echo(token))
                }
                Event::RollCall(probe) => network.send(&probe.to, probe.is_urgent, &probe.frame),
                Event::Departures => node.set_departed(departed.borrow_and_update().clone()),
                Event::Wake => {}
            }
        }
        node.set_date(date());
        // The urgent lane goes first, so that a flood of data cannot hold up leases and epochs.
        take_frames(&mut node, &inbox.urgent, true, &monitor);
        take_frames(&mut node, &inbox.bulk, false, &monitor);
    };
    tracing::info!("stopping");
    drop(inbox);
    let records = addresses.latest(&network);
    network.close(CLOSE_GRACE).await;
    addresses.finish(records).await;
    syncs.join_next().await.map_or(Ok(()), joined)?;
    Ok(end)
}

/// Tells the node of a step or a sync that has lasted `work` up to now, if that exceeds
/// [`LONG_WORK`].
fn note_if_long(node: &mut Node, work: Duration) {
    if work > LONG_WORK {
        let end = now();
        node.note_own_work(end - work, end);
    }
}

/// Hands the node the frames that wait in one lane, and charges each sender for the time spent.
/// Room is checked before every frame, since a small request can have a large reply.
fn take_frames(node: &mut Node, lane: &Receiver, is_urgent: bool, monitor: &Monitor) {
    let (mut time, end) = (now(), now() + LONGEST_RUN);
    for _ in 0..MAX_RUN {
        let may_go_on = time < end && node.has_room(is_urgent);
        let Some(frame) = may_go_on.then(|| lane.try_recv()).flatten() else { return };
        let began = now();
        node.handle_frame(&frame.peer, &frame.bytes, is_urgent, began);
        time = now();
        lane.charge(&frame, time - began);
        if is_urgent {
            monitor.hear(&frame.peer);
        }
    }
}

/// The result of a blocking task. The task's panic goes on in this thread, so that the node does
/// not run on without the result.
fn joined<T>(result: std::result::Result<T, JoinError>) -> T {
    result.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}
