//! Four replicas in virtual time.

#![allow(clippy::unwrap_used)]

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rota_core::fixtures::{self, SeededEntropy};
use rota_core::{ClusterId, Digest, Env, Io, MemoryStore, Recipient, Store, Time, codec};
use rota_hotstuff::{App, Instance, Message, Replica, View};

const ALL: [usize; 4] = [0, 1, 2, 3];

/// Orders numbers.
#[derive(Default)]
struct Log {
    pending: BTreeMap<u32, Time>,
    executed: Vec<u32>,
    censored: Option<u32>,
}

fn numbers(payload: &[u8]) -> Vec<u32> {
    codec::unpack(payload).unwrap()
}

impl App for Log {
    fn propose(&mut self, in_flight: &[Bytes]) -> Option<Bytes> {
        let skipped: Vec<_> =
            in_flight.iter().flat_map(|payload| numbers(payload)).chain(self.censored).collect();
        let batch: Vec<_> =
            self.pending.keys().filter(|number| !skipped.contains(number)).collect();
        (!batch.is_empty()).then(|| codec::pack(&batch))
    }

    fn validate(&mut self, _: &[u8]) -> bool {
        true
    }

    fn execute(&mut self, payload: &[u8], _: &mut Env) {
        for number in numbers(payload) {
            self.pending.remove(&number);
            self.executed.push(number);
        }
    }

    fn waiting_since(&self) -> Option<Time> {
        self.pending
            .iter()
            .filter(|(number, _)| Some(**number) != self.censored)
            .map(|(_, &since)| since)
            .min()
    }
}

struct Member {
    replica: Replica,
    log: Log,
    env: Env,
    store: Arc<MemoryStore>,
}

impl Member {
    fn open(n: usize, store: Arc<MemoryStore>, now: Time) -> Self {
        let members = ALL.map(|n| fixtures::member(n).key).into();
        let instance =
            Instance::new(ClusterId([0; 32]), Digest([1; 32]), members, Default::default());
        let (mut env, mut log) =
            (Env::new(store.clone(), SeededEntropy::boxed(0), now), Log::default());
        let replica = Replica::open(instance, fixtures::key(n), &env).unwrap();
        replica.replay(&mut log, &mut env);
        Self { replica, log, env, store }
    }
}

type Filter = Box<dyn Fn(usize, usize, &Message) -> bool>;

struct Net {
    members: Vec<Member>,
    now: Time,
    rng: ChaCha8Rng,
    in_flight: Vec<(Time, usize, usize, Message)>,
    passes: Filter,
    loss: f64,
    /// Messages sent and batches written.
    activity: usize,
}

impl Net {
    fn new(seed: u64) -> Self {
        Self {
            members: ALL.map(|n| Member::open(n, Arc::default(), Time::ZERO)).into(),
            now: Time::ZERO,
            rng: ChaCha8Rng::seed_from_u64(seed),
            in_flight: Vec::new(),
            passes: Box::new(|_, _, _| true),
            loss: 0.0,
            activity: 0,
        }
    }

    fn submit(&mut self, number: u32, to: &[usize]) {
        for &n in to {
            let log = &mut self.members[n].log;
            if !log.executed.contains(&number) {
                log.pending.entry(number).or_insert(self.now);
            }
        }
    }

    fn restart(&mut self, n: usize) {
        self.members[n] = Member::open(n, self.members[n].store.clone(), self.now);
    }

    fn isolate(&mut self, n: usize) {
        self.passes = Box::new(move |from, to, _| from != n && to != n);
    }

    fn tick(&mut self) {
        self.now = self.now + Duration::from_millis(5);
        for n in ALL {
            let Member { replica, log, env, store } = &mut self.members[n];
            env.now = self.now;
            let mut io = Io::new(env);
            for (_, from, _, message) in
                self.in_flight.extract_if(.., |(at, _, to, _)| *to == n && *at <= self.now)
            {
                replica.handle(fixtures::member(from).key, message, log, &mut io);
            }
            replica.advance(log, &mut io);
            for sent in io.into_outbox() {
                for to in ALL
                    .into_iter()
                    .filter(|&to| sent.to.contains(&Recipient::Member(replica_key(to))))
                {
                    self.activity += 1;
                    if (self.passes)(n, to, &sent.message) && !self.rng.random_bool(self.loss) {
                        let delay = Duration::from_millis(self.rng.random_range(0..15));
                        self.in_flight.push((self.now + delay, n, to, sent.message.clone()));
                    }
                }
            }
            if let Some(batch) = env.disk.start_sync() {
                self.activity += 1;
                store.commit(&batch).unwrap();
                env.disk.finish_sync();
            }
        }
        let longest = self
            .members
            .iter()
            .map(|member| &member.log.executed)
            .max_by_key(|log| log.len())
            .unwrap();
        assert!(
            self.members.iter().all(|member| longest.starts_with(&member.log.executed)),
            "the logs diverge"
        );
    }

    fn run_for(&mut self, ticks: usize) {
        (0..ticks).for_each(|_| self.tick());
    }

    #[track_caller]
    fn commit(&mut self, number: u32, at: &[usize]) {
        for _ in 0..20_000 {
            if at.iter().all(|&n| self.members[n].log.executed.contains(&number)) {
                return;
            }
            self.tick();
        }
        panic!("{number} did not commit at {at:?}");
    }

    fn view(&self, n: usize) -> View {
        self.members[n].replica.view()
    }
}

fn replica_key(n: usize) -> rota_core::PublicKey {
    static KEYS: std::sync::LazyLock<[rota_core::PublicKey; 4]> =
        std::sync::LazyLock::new(|| ALL.map(|n| fixtures::member(n).key));
    KEYS[n]
}

#[test]
fn an_idle_instance_sends_and_writes_nothing() {
    let mut net = Net::new(0);
    net.run_for(1000);
    assert_eq!(net.activity, 0);
    net.submit(1, &ALL);
    net.commit(1, &ALL);
    net.run_for(20);
    let after_work = net.activity;
    net.run_for(2000);
    assert_eq!((net.activity, net.view(0)), (after_work, View::FIRST));
}

#[test]
fn a_dead_leader_is_replaced() {
    let mut net = Net::new(0);
    net.isolate(0);
    net.submit(1, &ALL);
    net.commit(1, &[1, 2, 3]);
    assert_eq!(net.view(1), View(2));
}

#[test]
fn a_leader_that_has_said_goodbye_is_replaced_without_a_timeout_once_there_is_work() {
    let mut net = Net::new(0);
    net.isolate(0);
    net.members[1..].iter_mut().for_each(|it| it.env.departed = [replica_key(0)].into());
    net.run_for(1000);
    assert_eq!(net.view(1), View::FIRST);
    let began = net.now;
    net.submit(1, &ALL);
    net.commit(1, &[1, 2, 3]);
    assert!(net.view(1) == View(2) && net.now - began < Duration::from_millis(200));
}

#[test]
fn a_view_is_left_without_a_timeout_when_a_goodbye_takes_its_last_quorum() {
    let mut net = Net::new(0);
    let Member { replica, env, .. } = &mut net.members[2];
    assert!(replica.give_up_on_leader(&mut Io::new(env)));
    net.isolate(3);
    net.members[..3].iter_mut().for_each(|it| it.env.departed = [replica_key(3)].into());
    net.run_for(1000);
    let began = net.now;
    net.submit(1, &ALL);
    net.commit(1, &[0, 1, 2]);
    assert!(net.view(1) == View(2) && net.now - began < Duration::from_millis(400));
}

#[test]
fn a_leader_that_passes_one_request_over_is_replaced_though_it_commits_others() {
    let mut net = Net::new(0);
    net.members[0].log.censored = Some(0);
    net.submit(0, &ALL);
    for other in 1..30 {
        net.submit(other, &ALL);
        net.run_for(10);
    }
    assert!(net.members[1].log.executed.contains(&0));
}

#[test]
fn a_lone_doubter_changes_nothing_and_still_learns_what_commits() {
    let mut net = Net::new(0);
    net.submit(0, &[3]);
    net.run_for(500);
    net.submit(1, &ALL);
    net.commit(1, &ALL);
    assert_eq!(ALL.map(|n| net.view(n)), [View::FIRST; 4]);
}

#[test]
fn a_follower_that_the_leader_cannot_reach_keeps_committing() {
    let mut net = Net::new(0);
    net.passes = Box::new(|from, to, _| (from, to) != (0, 3));
    for number in 0..3 {
        net.submit(number, &ALL);
        net.commit(number, &ALL);
    }
}

#[test]
fn a_replica_catches_up_over_many_pages() {
    let mut net = Net::new(0);
    net.isolate(3);
    for number in 0..300 {
        net.submit(number, &[0, 1, 2]);
        net.commit(number, &[0]);
    }
    net.passes = Box::new(|_, _, _| true);
    net.submit(300, &ALL);
    net.commit(300, &ALL);
    assert_eq!(net.members[3].log.executed.len(), 301);
}

#[test]
fn a_restarted_leader_finishes_the_block_that_it_had_proposed() {
    let mut net = Net::new(0);
    net.passes = Box::new(|_, _, message| !matches!(message, Message::Vote { .. }));
    net.submit(1, &[0]);
    net.run_for(10);
    net.restart(0);
    net.passes = Box::new(|_, _, _| true);
    net.submit(2, &ALL);
    net.commit(2, &ALL);
    assert_eq!((&net.members[1].log.executed[..], net.view(1)), (&[1, 2][..], View::FIRST));
}

#[test]
fn logs_agree_through_loss_partitions_and_restarts() {
    for seed in 0..40 {
        let mut net = Net::new(seed);
        net.loss = 0.15;
        for number in 0..25 {
            let victim = net.rng.random_range(0..4);
            match net.rng.random_range(0..4) {
                0 => net.restart(victim),
                1 => net.isolate(victim),
                2 => {
                    net.passes = Box::new(move |from, to, _| {
                        (from == victim || from == 0) == (to == victim || to == 0)
                    })
                }
                _ => net.passes = Box::new(|_, _, _| true),
            }
            net.submit(number, &ALL);
            let ticks = net.rng.random_range(1..200);
            net.run_for(ticks);
        }
        net.loss = 0.0;
        net.passes = Box::new(|_, _, _| true);
        net.submit(99, &ALL);
        net.commit(99, &ALL);
    }
}
