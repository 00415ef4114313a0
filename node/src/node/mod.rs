//! One node: the membership service, quorum storage and state machines, which meet only in the
//! Config.

mod receiving;
mod relaying;
mod salvage;
mod standing;

use std::sync::Arc;

use rota_core::{
    Alarm, Batch, ClusterVersion, Config, Entropy, Env, Epoch, GroupId, Hello, Io, Leased, LinkId,
    MemberId, Outgoing, Peer, Ping, Recipient, Stamp, Store, StoreError, Time, Token,
};
use rota_dbft::{Geometry, Services};
use rota_ms::{Identity, Membership};

use crate::early::Early;
use crate::fence::Fence;
use crate::incarnation::StoreLabel;
use crate::job::{Done, Job, Outcome};
use crate::modes;
use crate::outbox::Outbox;
use crate::relay::{Proxy, Visitors};
use crate::rollback_guard::RollbackGuard;
use crate::{Envelope, Health, Message, Transmit};

/// Of unsynced writes and unsent frames. Past the first the driver passes in only urgent frames, past
/// the second no queued read is answered, and past the third no frame is passed in.
const MAX_BACKLOG_BYTES: usize = 16 << 20;
const MAX_READ_BACKLOG_BYTES: usize = 48 << 20;
const MAX_URGENT_BACKLOG_BYTES: usize = 96 << 20;
/// The link over which a node talks to itself.
const LOOPBACK: LinkId = LinkId(u64::MAX);

struct Protocols<'a> {
    ms: &'a mut Membership,
    dbqs: &'a mut rota_dbqs::Replica,
    dbft: &'a mut rota_dbft::Replica,
    rollback_guard: &'a mut RollbackGuard,
    fence: &'a mut Fence,
    proxy: &'a mut Proxy,
    modes: &'a mut modes::Replicas,
}

pub struct Node {
    me: MemberId,
    myself: Peer,
    max_version: ClusterVersion,
    label: StoreLabel,
    env: Env,
    ms: Membership,
    dbqs: rota_dbqs::Replica,
    dbft: rota_dbft::Replica,
    rollback_guard: RollbackGuard,
    fence: Fence,
    modes: modes::Replicas,
    proxy: Proxy,
    visitors: Visitors,
    /// The epoch that storage has been told of, and whether that came with a Config.
    followed: (Epoch, bool),
    /// The count of syncs after which that is durable.
    followed_after: u64,
    /// What the membership service and storage were last advanced with.
    advanced: (bool, Vec<GroupId>),
    ms_alarm: Alarm,
    dbqs_alarm: Alarm,
    early: Early,
    /// Writes that wait for this node to have a lease.
    unleased: Early,
    outbox: Outbox,
    health: Health,
    /// Where it stands in memory, and the count of syncs after which its disk does too.
    assessed: (Health, u64),
}

impl Node {
    pub fn open(
        identity: Identity,
        services: Services,
        geometry: Geometry,
        store: Arc<dyn Store>,
        entropy: Box<dyn Entropy>,
        now: Time,
    ) -> Self {
        let (me, cluster) = (identity.member(), identity.cluster);
        let hello = Hello { cluster, certificate: None };
        let mut env = Env::new(store, entropy, now);
        let mut myself = Peer::new(LOOPBACK, me.key, hello, cluster);
        myself.support = Some(identity.support.clone());
        let max_version = identity.support.max_version;
        let mut node = Self {
            me,
            myself,
            max_version,
            label: StoreLabel::open(me.incarnation, max_version, &env.disk),
            dbft: rota_dbft::Replica::open(me, identity.key.clone(), services, geometry, &env.disk),
            rollback_guard: RollbackGuard::open(me, identity.key.clone(), &mut env),
            fence: Fence::open(me.key, &env.disk),
            modes: modes::Replicas::new(me, &identity.key),
            proxy: Proxy::default(),
            visitors: Visitors::new(cluster, identity.key.clone()),
            ms: Membership::open(identity, &mut env),
            dbqs: rota_dbqs::Replica::open(me, &env.disk),
            env,
            followed: (Epoch::GENESIS, false),
            followed_after: 0,
            advanced: (false, Vec::new()),
            ms_alarm: Alarm::default(),
            dbqs_alarm: Alarm::default(),
            early: Early::default(),
            unleased: Early::default(),
            outbox: Outbox::default(),
            health: Health::Searching,
            assessed: (Health::Searching, 0),
        };
        node.label_store();
        node.follow_config();
        node
    }

    pub fn config(&self) -> Option<&Arc<Config>> {
        self.ms.config()
    }

    /// Its driver calls this before each run of inputs.
    pub fn set_date(&mut self, date: Stamp) {
        self.env.date = date;
    }

    pub fn set_disk_full(&mut self, is_full: bool) {
        self.env.is_disk_full = is_full;
    }

    /// A long step, or the wait for a slow sync, has kept the node from following its peers.
    pub fn note_own_work(&mut self, start: Time, end: Time) {
        self.env.own_work.note(start, end);
    }

    pub fn handle_echo(&mut self, token: Token) {
        self.ms_alarm.ring();
        self.ms.handle_echo(token);
    }

    pub fn handle_done(&mut self, done: Done, now: Time) {
        self.env.now = now;
        let lease = self.ms.lease(now);
        match done.0 {
            _ if self.fence.is_raised() => {}
            Outcome::Ms(done) => self.run_ms(|ms, io| ms.handle_done(done, io)),
            Outcome::Mode(done) => {
                self.run(|message| message, |node, io| node.modes.handle_done(done, lease, io))
            }
        }
    }

    /// The batch from [`Node::poll_batch`] is durable.
    pub fn handle_synced(&mut self) {
        self.env.disk.finish_sync();
        self.outbox.finish_sync();
    }

    /// Returns when to call it next, unless an input comes first.
    pub fn advance(&mut self, now: Time) -> Option<Time> {
        self.env.now = now;
        while self.failure().is_none() {
            self.release();
            self.env.is_congested = self.backlog_bytes() > MAX_READ_BACKLOG_BYTES;
            let followed = self.followed;
            let lease = self.ms.lease(now);
            match self.ms.config().filter(|_| self.fence.is_raised()).cloned() {
                Some(config) => {
                    self.run(Message::Fence, |node, io| node.fence.advance(&config, io))
                }
                None => self.advance_protocols(lease),
            }
            let is_unchanged = followed == self.followed && lease == self.ms.lease(now);
            if is_unchanged && !self.outbox.has_released() {
                break;
            }
        }
        self.update_health();
        self.env.take_wake()
    }

    fn advance_protocols(&mut self, lease: Option<Leased>) {
        if lease.is_some() {
            for (peer, envelope, bytes) in self.unleased.take() {
                self.receive(&peer, envelope, bytes);
            }
        }
        let (was_leased, reported) = &mut self.advanced;
        if std::mem::replace(was_leased, lease.is_some()) != lease.is_some()
            || self.dbqs.has_chores()
        {
            self.dbqs_alarm.ring();
        }
        let mut io = Io::new(&mut self.env);
        io.nest(Message::Dbqs, |io| self.dbqs_alarm.advance(io, |io| self.dbqs.advance(lease, io)));
        io.nest(Message::Dbft, |io| self.dbft.advance(lease, io));
        self.modes.advance(lease, &mut io);
        // A member holds an arc only if it does for both.
        let held = self.dbqs.held().filter(|&group| self.dbft.holds(group));
        let held: Vec<_> = held.chain(self.modes.held()).collect();
        if held != std::mem::replace(reported, held.clone()) {
            self.ms_alarm.ring();
        }
        io.nest(Message::Ms, |io| self.ms_alarm.advance(io, |io| self.ms.advance(&held, io)));
        io.nest(Message::Mark, |io| self.rollback_guard.advance(io));
        io.nest(Message::Relay, |io| self.proxy.advance(io));
        let sent = io.into_outbox();
        self.hold(sent, |message| message);
        self.follow_config();
    }

    /// Sends on what the disk no longer holds back. A node's messages to itself take the same path.
    fn release(&mut self) {
        if self.rollback_guard.is_cleared() {
            self.outbox.trust(self.env.disk.syncs_owed());
        }
        while self.failure().is_none()
            && let Some(envelope) = self.outbox.release()
        {
            self.receive(&self.myself.clone(), envelope, 0);
        }
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.outbox.poll_transmit().filter(|_| self.failure().is_none())
    }

    pub fn poll_ping(&mut self) -> Option<Ping> {
        self.env.pings.pop()
    }

    pub fn poll_job(&mut self) -> Option<Job> {
        self.ms.poll_job().map(Job::of_ms).or_else(|| self.modes.poll_job().map(Job::of_a_mode))
    }

    /// All writes since the last batch. There is no next until [`Node::handle_synced`].
    pub fn poll_batch(&mut self) -> Option<Arc<Batch>> {
        self.env.disk.start_sync()
    }

    /// Whether the driver should pass in a frame of this lane, or leave it waiting.
    pub fn has_room(&self, is_urgent: bool) -> bool {
        let limit = if is_urgent { MAX_URGENT_BACKLOG_BYTES } else { MAX_BACKLOG_BYTES };
        self.backlog_bytes() <= limit
    }

    fn backlog_bytes(&self) -> usize {
        self.env.disk.unsynced_bytes() + self.outbox.bytes()
    }

    /// Once a read has failed, the node sends and writes nothing more.
    pub fn failure(&self) -> Option<&StoreError> {
        self.env.disk.failure()
    }

    fn run_ms(&mut self, step: impl FnOnce(&mut Membership, &mut Io<rota_ms::Message>)) {
        self.ms_alarm.ring();
        self.run(Message::Ms, |node, io| step(node.ms, io));
        self.follow_config();
    }

    /// Runs one step of one protocol.
    fn run<M>(&mut self, wrap: fn(M) -> Message, step: impl FnOnce(Protocols, &mut Io<M>)) {
        let mut io = Io::new(&mut self.env);
        let Self { ms, dbqs, dbft, rollback_guard, fence, proxy, modes, .. } = self;
        step(Protocols { ms, dbqs, dbft, rollback_guard, fence, proxy, modes }, &mut io);
        let sent = io.into_outbox();
        self.hold(sent, wrap);
    }

    fn hold<M>(&mut self, sent: Vec<Outgoing<M>>, wrap: fn(M) -> Message) {
        self.label_store();
        let syncs_owed = self.env.disk.syncs_owed();
        // [S7]
        let is_config_durable = self.outbox.synced() >= self.followed_after;
        for Outgoing { mut to, message } in sent {
            let envelope = Envelope { epoch: self.ms.epoch(), message: wrap(message) };
            self.answer_visitors(&mut to, &envelope);
            let everyone = to.len();
            to.retain(|recipient| match recipient {
                Recipient::Member(key) | Recipient::Node(key, _) => *key != self.me.key,
                Recipient::Link(link) => *link != LOOPBACK,
                Recipient::Seed(_) => true,
            });
            let is_for_me = to.len() < everyone;
            if !to.is_empty() {
                let transmit = Transmit::new(to, &envelope, self.ms.config().map(Arc::as_ref))
                    .keep_from_outdated(&envelope.message, self.ms.version_in_force());
                if envelope.message.rests_on_the_disk() && !self.rollback_guard.is_cleared() {
                    self.outbox.doubt(transmit);
                } else if envelope.message.waits_for_the_disk() || !is_config_durable {
                    self.outbox.hold(transmit, syncs_owed);
                } else {
                    self.outbox.pass(transmit);
                }
            }
            if is_for_me {
                self.outbox.hold_for_me(envelope, syncs_owed);
            }
        }
    }

    fn label_store(&mut self) {
        // A node that has left knows its epoch, and not that epoch's version.
        let epoch = self.ms.config().map_or(Epoch::GENESIS, |config| config.epoch());
        self.label.follow(self.ms.version_stored(), epoch, &mut self.env.disk);
    }

    /// Hands a new Config to storage, and replays the messages that came before it.
    fn follow_config(&mut self) {
        let current = (self.ms.epoch(), self.ms.config().is_some());
        if std::mem::replace(&mut self.followed, current) != current {
            self.followed_after = self.outbox.synced() + self.env.disk.syncs_owed();
            self.rollback_guard.apply(self.ms.config().map(Arc::as_ref));
            self.dbqs.apply(self.ms.config().cloned());
            self.dbqs_alarm.ring();
            self.dbft.apply(self.ms.config().cloned(), &mut self.env);
            self.modes.apply(self.ms.config(), self.ms.attested_share(), &mut self.env);
            for (peer, envelope, bytes) in self.early.take() {
                self.receive(&peer, envelope, bytes);
            }
        }
    }
}
