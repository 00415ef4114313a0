//! The task that runs the client's state machine against the network and the clock.

use std::collections::HashMap;
use std::time::Duration;

use rota_core::files::ProfileFile;
use rota_core::{Address, Time};
use rota_net::{Inbox, Network, OsEntropy, date, now};
use rota_node::{Answer, Call, Failure};
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};
use tokio::task::JoinSet;

/// How long closing waits for queued frames to reach the replicas that no quorum needed.
const CLOSE_GRACE: Duration = Duration::from_millis(250);
/// How many waiting inputs of one kind are taken before the state machine advances. The nodes work on
/// one run of calls while the next is made.
const MAX_RUN: usize = 128;
/// The length of a run of plain puts. It is longer because much of their cost to the nodes is per
/// block, so larger batches are cheaper.
const MAX_RUN_OF_PUTS: usize = 512;

type Reply = oneshot::Sender<Result<Answer, Failure>>;

/// What a `Client` asks of its driver. The channel is unbounded, but each call holds `room`.
pub(crate) enum Command {
    Call { call: Call, deadline: Time, reply: Reply, room: OwnedSemaphorePermit },
    Close(oneshot::Sender<()>),
}

impl Command {
    fn is_joinable(&self) -> bool {
        matches!(self, Self::Call { call: Call::Dbft(call), .. } if call.is_joinable())
    }
}

/// Drives the state machine until the client is closed or its last clone is dropped. Each turn
/// carries out what the machine wants, waits for one input, and feeds it all that have arrived.
pub(crate) async fn run(
    profile: ProfileFile,
    proxies: Vec<Address>,
    network: Network,
    inbox: Inbox,
    mut received: mpsc::UnboundedReceiver<Command>,
) {
    let mut client = rota_node::Client::new(profile, proxies, Box::new(OsEntropy), now());
    let mut callers: HashMap<u64, (Reply, OwnedSemaphorePermit)> = HashMap::new();
    let mut jobs = JoinSet::new();
    let (mut commands, mut is_busy) = (Vec::new(), false);
    let mut wake = None;
    let closer = 'run: loop {
        if client.needs_advance() || wake.is_some_and(|wake| wake <= now()) {
            wake = client.advance(now());
        }
        while let Some(transmit) = client.poll_transmit() {
            network.send_if_supported(
                transmit.version,
                &transmit.to,
                transmit.is_urgent,
                &transmit.frame,
            );
        }
        while let Some(job) = client.poll_job() {
            jobs.spawn_blocking(|| job.run());
        }
        while let Some((id, result)) = client.poll_result() {
            if let Some((reply, _room)) = callers.remove(&id) {
                // The caller may have stopped waiting.
                let _ = reply.send(result);
            }
        }

        // With more calls waiting, the `select!` below would return at once. Yielding lets the
        // network's tasks send this run before the next one is made.
        if is_busy {
            tokio::task::yield_now().await;
        }
        tokio::select! {
            count = received.recv_many(&mut commands, MAX_RUN) => if count == 0 { break None },
            () = inbox.urgent.ready() => {}
            () = inbox.bulk.ready() => {}
            Some(Ok(done)) = jobs.join_next() => client.handle_done(done),
            () = rota_net::sleep_until(wake) => {}
        }
        client.set_date(date());
        for lane in [&inbox.urgent, &inbox.bulk] {
            for frame in std::iter::from_fn(|| lane.try_recv()).take(MAX_RUN) {
                client.handle_frame(&frame.peer, &frame.bytes, now());
            }
        }
        is_busy = commands.len() == MAX_RUN;
        if is_busy && commands.iter().all(Command::is_joinable) {
            commands.extend(
                std::iter::from_fn(|| received.try_recv().ok()).take(MAX_RUN_OF_PUTS - MAX_RUN),
            );
        }
        for command in commands.drain(..) {
            match command {
                Command::Call { call, deadline, reply, room } => {
                    callers.insert(client.start(call, deadline, now()), (reply, room));
                }
                Command::Close(closer) => break 'run Some(closer),
            }
        }
    };
    // Dropping their reply channels ends the unfinished calls with `Error::Closed`.
    drop((callers, inbox));
    network.close(CLOSE_GRACE).await;
    drop(closer);
}
