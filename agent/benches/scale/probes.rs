//! One thread probes 900 endpoints on loopback in rounds of 200 ms, with every sixteenth probe
//! authenticated. Another thread answers for all of them, and could not keep up with more.

use std::net::UdpSocket;
use std::time::Duration;

use rota_core::{
    Config, Hello, Incarnation, Io, MemberId, Observation, Outgoing, Settings, fixtures,
};
use rota_harness::flood::frame;
use rota_harness::measure::at_least;
use rota_ms::{Message as Ms, Prober};
use rota_net::{Network, now};
use rota_node::{Envelope, Message, Transmit};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::time::{ClockId, clock_gettime};
use tokio::runtime::Builder;

const MEMBERS: usize = 900;
const WARM_UP: Duration = Duration::from_secs(20);
const DURATION: Duration = Duration::from_secs(5);
const INCARNATION: Incarnation = Incarnation([0; 16]);

fn thread_seconds() -> f64 {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

async fn answer(n: usize, socket: UdpSocket, config: std::sync::Arc<Config>) {
    let hello = Hello { cluster: config.cluster(), certificate: None };
    let (network, inbox) = Network::listen(socket, &fixtures::key(n), &hello).unwrap();
    network.follow(Some(&config));
    loop {
        let probe = inbox.urgent.recv().await;
        network.send(&[(&*probe.peer).into()], true, &frame(Message::Ms(Ms::Alive(INCARNATION))));
    }
}

/// Returns how many were answered and missed, and the thread's processor time.
async fn probe(socket: UdpSocket, config: std::sync::Arc<Config>) -> (usize, usize, f64) {
    let hello = Hello { cluster: config.cluster(), certificate: None };
    let (network, inbox) = Network::listen(socket, &fixtures::key(0), &hello).unwrap();
    network.follow(Some(&config));
    let (mut env, start) = (fixtures::env(0), now() + WARM_UP);
    let others = config.members().filter(|member| member.key() != fixtures::member(0).key);
    let mut prober = Prober::new(others, &config);
    let (mut answered, mut missed, mut idle) = (0, 0, 0.0);
    while env.now < start + DURATION {
        env.now = now();
        // The warm-up is for the handshakes, and gives every member its turn.
        let spacing = Duration::from_millis(if env.now < start { 1000 } else { 200 });
        let mut io = Io::new(&mut env);
        prober.advance(&config, spacing, &mut io);
        for Outgoing { to, message } in io.into_outbox() {
            let envelope = Envelope { epoch: config.epoch(), message: Message::Ms(message) };
            let Transmit { to, frame, .. } = Transmit::new(to, &envelope, Some(&config));
            network.send(&to, true, &frame);
        }
        network.ping(env.pings.drain(..));
        for observation in env.take_observations() {
            if let Observation::Probes { answered: yes, missed: no } = observation {
                (answered, missed) = (answered + yes, missed + no);
            }
        }
        if env.now < start {
            (answered, missed, idle) = (0, 0, thread_seconds());
        }
        tokio::task::yield_now().await;
        tokio::select! {
            tokens = network.echoes() => tokens.into_iter().for_each(|token| prober.handle_echo(token)),
            () = inbox.urgent.ready() => {}
            () = rota_net::sleep_until(env.take_wake()) => {}
        }
        while let Some(frame) = inbox.urgent.try_recv() {
            if let Message::Ms(Ms::Alive(incarnation)) =
                Envelope::decode(&frame.bytes).unwrap().message
            {
                prober.handle_alive(&config, MemberId { key: frame.peer.key, incarnation });
            }
        }
    }
    (answered, missed, thread_seconds() - idle)
}

pub fn run() -> bool {
    // Each endpoint takes two.
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let mut genesis = fixtures::genesis(MEMBERS + 1, Settings::default(), 0);
    let mut sockets = genesis
        .founders
        .iter_mut()
        .map(|founder| {
            let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
            founder.address = socket.local_addr().unwrap().to_string().parse().unwrap();
            socket
        })
        .collect::<Vec<_>>()
        .into_iter();
    let (own, config) = (sockets.next().unwrap(), std::sync::Arc::new(genesis.config()));
    let members = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    for (socket, n) in sockets.zip(1..) {
        members.spawn(answer(n, socket, config.clone()));
    }
    let prober = Builder::new_current_thread().enable_all().build().unwrap();
    let (answered, missed, seconds) = prober.block_on(probe(own, config));
    let rate = answered as f64 / DURATION.as_secs_f64();
    println!(
        "{rate:.0} probes a second answered, {missed} missed in all, in {seconds:.2} s of \
         the prober's core"
    );
    at_least("answered probes for a second of its core", answered as f64 / seconds, 70_000.0)
        && missed == 0
}
