//! An honest member: the real `Replica`, its disk, and a driver that keeps rule S1.
//!
//! A `Member` never changes. A turn makes a new one, so the search can return to the old one, and
//! can reuse the turn's outcome in every state that has this member in it.

use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rota_core::fixtures::SeededEntropy;
use rota_core::{Digest, Env, Io, MemoryStore, Seat, Store, Table, Time, memo};
use rota_hotstuff::{App, Height, Message, Replica, View};
use serde::Serialize;

use crate::cluster::{self, Envelope, INSTANCE};

/// Longer than any timeout. A member's clock stands still except when it jumps by this much.
const LONG_WAIT: Duration = Duration::from_secs(1000);

/// What happens to a member after it has handled a turn's messages.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
pub enum Event {
    /// `advance` runs, as after any input.
    Advance,
    /// `advance` runs when a request has waited too long.
    TimerFires,
    /// No sync finishes from now until the member crashes.
    DiskStalls,
    /// The member starts again from what its disk has synced.
    Crash,
    /// Nothing does. This is for a replica that only gives its verdict on the messages.
    Nothing,
}

/// One turn of one member, and its outcome.
pub struct Turn {
    pub received: Vec<Rc<Envelope>>,
    pub event: Event,
    /// What left the member, including the vote that a leader sends to itself.
    pub sent: Vec<Rc<Envelope>>,
    pub after: Rc<Member>,
}

impl Turn {
    pub fn has_voted(&self) -> bool {
        self.sent.iter().any(|sent| matches!(sent.message, Message::Vote { .. }))
    }
}

#[derive(Clone)]
pub struct Member {
    pub seat: Seat,
    replica: Replica,
    /// Every write so far.
    store: Arc<MemoryStore>,
    /// While the disk is stalled: the writes that a crash would leave.
    synced: Option<Arc<MemoryStore>>,
    now: Time,
    restarts: u8,
    /// Whether it has had a turn since it started.
    has_run: bool,
    /// The hashes of its committed blocks, from height 1.
    pub committed: Vec<Digest>,
    fingerprint: OnceCell<Digest>,
}

impl Member {
    pub fn new(seat: Seat) -> Rc<Self> {
        Rc::new(Self::open(seat, Arc::default(), 0))
    }

    fn open(seat: Seat, store: Arc<MemoryStore>, restarts: u8) -> Self {
        let env = Env::new(store.clone(), SeededEntropy::boxed(0), Time::ZERO);
        let replica = Replica::open(INSTANCE.clone(), cluster::key(seat).clone(), &env);
        let replica = replica.expect("every seat is a member's");
        let committed = committed_blocks(&replica, &env);
        let (synced, now, has_run, fingerprint) = (None, Time::ZERO, false, OnceCell::new());
        Self { seat, replica, store, synced, now, restarts, has_run, committed, fingerprint }
    }

    pub fn view(&self) -> View {
        self.replica.view()
    }

    pub fn has_run(&self) -> bool {
        self.has_run
    }

    /// Whether nothing has ever happened to it.
    pub fn is_untouched(&self) -> bool {
        !self.has_run && self.restarts == 0
    }

    pub fn is_stalled(&self) -> bool {
        self.synced.is_some()
    }

    /// The chain up to `block`, if the member would now get a tentative reply for that out to a client.
    pub fn vouches_for(&self, block: Digest) -> Option<Vec<Digest>> {
        let is_offered = self.replica.tentative().is_some_and(|it| it.hash == block);
        (is_offered && !self.is_stalled()).then(|| [&self.committed[..], &[block]].concat())
    }

    /// Whether it has the block with this hash, and so needs no catch-up to extend it.
    pub fn holds(&self, block: Digest) -> bool {
        let key = [INSTANCE.id.0, block.0].concat();
        block == INSTANCE.id || self.store.get(Table::Blocks, &key).is_ok_and(|it| it.is_some())
    }

    /// A hash of all its state, in memory and on disk.
    pub fn fingerprint(&self) -> Digest {
        *self.fingerprint.get_or_init(|| {
            let records = |store: &Arc<MemoryStore>| {
                [Table::Log, Table::Blocks].map(|table| {
                    store.scan(table, &[][..]..=&[u8::MAX][..], usize::MAX).expect("it is memory")
                })
            };
            let memory = format!("{:?}", (&self.replica, self.now, self.restarts, self.has_run));
            Digest::of("member", &(memory, records(&self.store), self.synced.as_ref().map(records)))
        })
    }

    /// Hands the member some messages, and then lets `event` happen.
    pub fn turn(&self, received: Vec<Rc<Envelope>>, event: Event) -> Rc<Turn> {
        let ids: Vec<_> = received.iter().map(|envelope| envelope.id).collect();
        memo::pure("turn", &(self.fingerprint(), ids, event), || {
            let (after, sent) = match event {
                Event::Crash => (self.restarted(), Vec::new()),
                _ => self.run(&received, event),
            };
            Rc::new(Turn { received, event, sent, after: Rc::new(after) })
        })
    }

    fn restarted(&self) -> Self {
        Self::open(
            self.seat,
            self.synced.as_ref().unwrap_or(&self.store).clone(),
            self.restarts + 1,
        )
    }

    fn run(&self, received: &[Rc<Envelope>], event: Event) -> (Self, Vec<Rc<Envelope>>) {
        let mut next = Self { has_run: true, fingerprint: OnceCell::new(), ..self.clone() };
        let mut app = Client { seat: self.seat, restarts: self.restarts, is_overdue: false };
        let mut env = Env::new(self.store.clone(), SeededEntropy::boxed(0), self.now);
        let mut io = Io::new(&mut env);
        for envelope in received {
            let from = INSTANCE.members[usize::from(envelope.from)];
            next.replica.handle(from, envelope.message.clone(), &mut app, &mut io);
        }
        match event {
            Event::Advance => next.replica.advance(&mut app, &mut io),
            Event::TimerFires => {
                next.now = self.now + LONG_WAIT;
                (io.now, app.is_overdue) = (next.now, true);
                next.replica.advance(&mut app, &mut io);
            }
            Event::DiskStalls => next.synced = Some(self.store.clone()),
            Event::Crash | Event::Nothing => {}
        }
        // [S1] Behind a stalled disk, only a message that promises nothing ever leaves.
        let sent = (io.into_outbox().into_iter())
            .filter(|sent| !self.is_stalled() || sent.message.promises_nothing())
            .map(|sent| Envelope::new(self.seat, sent.message))
            .collect();
        if next.replica.committed_height() != self.replica.committed_height() {
            next.committed = committed_blocks(&next.replica, &env);
        }
        assert_eq!(env.disk.failure(), None);
        if let Some(batch) = env.disk.start_sync() {
            next.store = Arc::new(MemoryStore::clone(&self.store));
            next.store.commit(&batch).expect("it is memory");
        }
        (next, sent)
    }
}

fn committed_blocks(replica: &Replica, env: &Env) -> Vec<Digest> {
    let hash = |height| replica.committed(Height(height), &env.disk).expect("none is truncated").0;
    (1..=replica.committed_height().0).map(hash).collect()
}

/// An app that has a new request whenever the last one has committed. Its requests differ after a
/// restart, so a leader that has forgotten a proposal makes a rival to it.
struct Client {
    seat: Seat,
    restarts: u8,
    is_overdue: bool,
}

impl App for Client {
    fn propose(&mut self, in_flight: &[Bytes]) -> Option<Bytes> {
        in_flight.is_empty().then(|| format!("work {}.{}", self.seat, self.restarts).into())
    }

    fn validate(&mut self, _: &[u8]) -> bool {
        true
    }

    fn execute(&mut self, _: &[u8], _: &mut Env) {}

    fn waiting_since(&self) -> Option<Time> {
        self.is_overdue.then_some(Time::ZERO)
    }
}
