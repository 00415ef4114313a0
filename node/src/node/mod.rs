//! One node: the membership service, quorum storage and state machines, which meet only in the
//! Config.
//!
//! The node routes frames to these protocols, tells them of each new Config and of its lease, and
//! holds what they send until the disk has synced. `receiving` has the way in, `relaying` the way
//! through a proxy, `standing` what the node says about itself, and `salvage` the reading of its
//! disk for disaster recovery.

mod receiving;
mod relaying;
mod salvage;
mod standing;

use std::collections::BTreeSet;
use std::sync::Arc;

use rota_core::{
    Alarm, Batch, ClusterVersion, Config, Entropy, Env, Epoch, GroupId, Hello, InstanceName, Io,
    Leased, LinkId, MemberId, Outgoing, Peer, Ping, PublicKey, Recipient, Stamp, Store, StoreError,
    Time, Token,
};
use rota_dbft::{Geometry, Services};
use rota_ms::{Evidence, Identity, Membership};

use crate::early::{Early, Received};
use crate::fence::Fence;
use crate::incarnation::StoreLabel;
use crate::job::{Done, Job, Outcome};
use crate::modes;
use crate::outbox::Outbox;
use crate::relay::{Proxy, Visitors};
use crate::rollback_guard::RollbackGuard;
use crate::{Envelope, Health, Message, Transmit};

/// Backpressure. The *backlog* is the node's unsynced writes and unsent frames. Past this size the
/// driver passes in only urgent frames, so that membership and leases go on when the disk is too
/// slow for the data.
const MAX_BACKLOG_BYTES: usize = 16 << 20;
/// Past this backlog, no queued read is answered.
const MAX_READ_BACKLOG_BYTES: usize = 48 << 20;
/// Past this backlog, the driver passes in no frame at all.
const MAX_URGENT_BACKLOG_BYTES: usize = 96 << 20;
/// The link over which a node talks to itself.
const LOOPBACK: LinkId = LinkId(u64::MAX);

/// The protocols, borrowed apart from the `Env` that one step of theirs also needs.
struct Protocols<'a> {
    ms: &'a mut Membership,
    dbqs: &'a mut rota_dbqs::Replica,
    dbft: &'a mut rota_dbft::Replica,
    rollback_guard: &'a mut RollbackGuard,
    fence: &'a mut Fence,
    proxy: &'a mut Proxy,
    modes: &'a mut modes::Replicas,
}

/// How far the storage protocols have followed the membership.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Followed {
    epoch: Epoch,
    /// A node that has left knows its epoch, and has no Config.
    has_config: bool,
}

/// All the protocols of one node, as a state machine without I/O.
///
/// A driver repeats these steps:
///
/// First it calls [`set_date`](Self::set_date), and passes in inputs with the `handle_` methods.
/// Then it calls [`advance`](Self::advance). Last it drains the `poll_` methods: frames and pings
/// go to the network, jobs to other threads, and the write batch to the disk.
pub struct Node {
    me: MemberId,
    /// This node as the sender of its messages to itself.
    myself: Peer,
    /// The highest cluster version that this binary supports.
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
    /// The Config that the storage protocols were last given.
    followed: Followed,
    /// The count of syncs after which that Config is durable.
    followed_after: u64,
    /// Whether the node had a lease when quorum storage was last advanced.
    was_leased: bool,
    /// The groups whose arcs the membership service was last told that this node holds.
    reported: Vec<GroupId>,
    /// With `dbqs_alarm`, spares a protocol its `advance` when nothing has happened to it and none
    /// of its timers is due.
    ms_alarm: Alarm,
    dbqs_alarm: Alarm,
    /// Messages that wait for a later Config.
    early: Early,
    /// Writes that wait for this node to have a lease.
    unleased: Early,
    outbox: Outbox,
    /// What the node says of itself, which may lag behind what it has assessed.
    health: Health,
    /// Where the node stands in memory.
    assessed: Health,
    /// The count of syncs after which its disk stands there too.
    assessed_after: u64,
}

impl Node {
    /// Recovers a node from `store`, which is empty for a new one. A store that cannot be read
    /// shows in [`Node::failure`].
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
            followed: Followed { epoch: Epoch::GENESIS, has_config: false },
            followed_after: 0,
            was_leased: false,
            reported: Vec::new(),
            ms_alarm: Alarm::default(),
            dbqs_alarm: Alarm::default(),
            early: Early::default(),
            unleased: Early::default(),
            outbox: Outbox::default(),
            health: Health::Searching,
            assessed: Health::Searching,
            assessed_after: 0,
        };
        node.label_store();
        node.follow_config();
        node
    }

    /// The node's latest Config, which may not be durable yet.
    pub fn config(&self) -> Option<&Arc<Config>> {
        self.ms.config()
    }

    /// Sets the wall clock. The driver calls this before each run of inputs.
    pub fn set_date(&mut self, date: Stamp) {
        self.env.date = date;
    }

    /// Says whether the disk is down to its reserve. While it is, writes that add data are refused.
    pub fn set_disk_full(&mut self, is_full: bool) {
        self.env.is_disk_full = is_full;
    }

    /// Notes that a long step, or the wait for a slow sync, has kept the node from following its
    /// peers. Otherwise it would count that time against a healthy leader, and start a view change.
    pub fn note_own_work(&mut self, start: Time, end: Time) {
        self.env.own_work.note(start, end);
    }

    /// Says which nodes have stopped in good order. A group that one of them leads changes its view as soon as
    /// it has work, and not a timeout later.
    pub fn set_departed(&mut self, departed: BTreeSet<PublicKey>) {
        self.ms_alarm.ring();
        self.env.departed = departed;
    }

    /// Takes the answer to a ping from [`Node::poll_ping`].
    pub fn handle_echo(&mut self, token: Token) {
        self.ms_alarm.ring();
        self.ms.handle_echo(token);
    }

    /// Takes the result of a job from [`Node::poll_job`].
    pub fn handle_done(&mut self, done: Done, now: Time) {
        self.env.now = now;
        let lease = self.ms.lease(now);
        match done.0 {
            _ if self.fence.is_raised() => {}
            Outcome::Ms(done) => self.run_ms(|ms, io| ms.handle_done(done, io)),
            Outcome::Mode(done) => {
                self.run(|message| message, |node, io| node.modes.handle_done(done, lease, io))
            }
            Outcome::Verdicts(verdicts) => self.dbft.handle_verdicts(verdicts),
            Outcome::Fetched(fetched) => {
                let tickets = self.env.disk.finish_fetch(fetched);
                self.dbft.handle_fetched(&tickets);
                self.dbqs_alarm.ring();
                self.run(Message::Dbqs, |node, io| node.dbqs.handle_fetched(&tickets, lease, io));
            }
        }
    }

    /// Notes that the batch from [`Node::poll_batch`] is durable, which lets out the messages that
    /// waited for it.
    pub fn handle_synced(&mut self) {
        self.env.disk.finish_sync();
        self.outbox.finish_sync();
    }

    /// Runs the protocols until they have nothing more to do at `now`. Returns when to call it
    /// next, unless an input comes first.
    pub fn advance(&mut self, now: Time) -> Option<Time> {
        self.env.now = now;
        // One pass may bring a new Config or lease, or release a message of this node to itself.
        // Any of those gives the protocols more to do, with no input to wake the node for it.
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
        self.env.disk.forget_fetched();
        self.update_health();
        self.env.take_wake()
    }

    /// Advances each protocol once. Storage comes before the membership service, which reports the
    /// arcs that storage holds.
    fn advance_protocols(&mut self, lease: Option<Leased>) {
        if lease.is_some() {
            for Received { peer, envelope, bytes } in self.unleased.take() {
                self.receive(&peer, envelope, bytes);
            }
        }
        if std::mem::replace(&mut self.was_leased, lease.is_some()) != lease.is_some()
            || self.dbqs.has_chores()
        {
            self.dbqs_alarm.ring();
        }
        let mut io = Io::new(&mut self.env);
        io.nest(Message::Dbqs, |io| self.dbqs_alarm.advance(io, |io| self.dbqs.advance(lease, io)));
        io.nest(Message::Dbft, |io| self.dbft.advance(lease, io));
        self.modes.advance(lease, &mut io);
        // A member holds an arc only if both quorum storage and the state machines do.
        let held = self.dbqs.held().filter(|&group| self.dbft.holds(group));
        let held: Vec<_> = held.chain(self.modes.held()).collect();
        if held != std::mem::replace(&mut self.reported, held.clone()) {
            self.ms_alarm.ring();
        }
        while let Some((group, contradiction)) = self.dbft.poll_contradiction() {
            self.ms
                .accuse(Evidence { instance: InstanceName::Group(group), contradiction }, &mut io);
            self.ms_alarm.ring();
        }
        if !io.caught.is_empty() {
            self.ms_alarm.ring();
        }
        io.nest(Message::Ms, |io| self.ms_alarm.advance(io, |io| self.ms.advance(&held, io)));
        io.nest(Message::Mark, |io| self.rollback_guard.advance(io));
        io.nest(Message::Relay, |io| self.proxy.advance(io));
        let sent = io.into_outbox();
        self.hold(sent, |message| message);
        self.follow_config();
    }

    /// Readies the messages that no longer wait for the disk. The node's messages to itself take
    /// the same path, so it counts its own vote only once that is durable.
    fn release(&mut self) {
        if self.rollback_guard.is_cleared() {
            self.outbox.end_quarantine(self.env.disk.syncs_owed());
        }
        while self.failure().is_none()
            && let Some(envelope) = self.outbox.release()
        {
            self.receive(&self.myself.clone(), envelope, 0);
        }
    }

    /// The next frame that may leave.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.outbox.poll_transmit().filter(|_| self.failure().is_none())
    }

    /// The next ping to send, for failure detection.
    pub fn poll_ping(&mut self) -> Option<Ping> {
        self.env.pings.pop()
    }

    /// The next work to run off the protocols' thread.
    pub fn poll_job(&mut self) -> Option<Job> {
        // What is fetched becomes replies, which must not close the bulk lane to other clients.
        let may_fetch = self.outbox.bytes() <= MAX_BACKLOG_BYTES / 4;
        (self.ms.poll_job().map(Job::of_ms))
            .or_else(|| self.modes.poll_job().map(Job::of_a_mode))
            .or_else(|| self.dbft.poll_check().map(Job::of_signatures))
            .or_else(|| may_fetch.then(|| self.env.disk.start_fetch())?.map(Job::of_the_disk))
    }

    /// All writes since the last batch, to be committed atomically. There is no next batch until
    /// [`Node::handle_synced`], so all that is written during one sync shares the next (group
    /// commit).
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

    /// The error that has stopped this node. Once a read has failed, the node sends and writes
    /// nothing more, since it may have acted on a value that it took for absent.
    pub fn failure(&self) -> Option<&StoreError> {
        self.env.disk.failure()
    }

    /// Runs one step of the membership service, which may bring a new Config.
    fn run_ms(&mut self, step: impl FnOnce(&mut Membership, &mut Io<rota_ms::Message>)) {
        self.ms_alarm.ring();
        self.run(Message::Ms, |node, io| step(node.ms, io));
        self.follow_config();
    }

    /// Runs one step of one protocol, and holds what it sends. `wrap` makes its messages the
    /// node's.
    fn run<M>(&mut self, wrap: fn(M) -> Message, step: impl FnOnce(Protocols, &mut Io<M>)) {
        let mut io = Io::new(&mut self.env);
        let Self { ms, dbqs, dbft, rollback_guard, fence, proxy, modes, .. } = self;
        step(Protocols { ms, dbqs, dbft, rollback_guard, fence, proxy, modes }, &mut io);
        let sent = io.into_outbox();
        self.hold(sent, wrap);
    }

    /// Addresses and encodes what a step has sent, and decides what each frame has to wait for.
    fn hold<M>(&mut self, sent: Vec<Outgoing<M>>, wrap: fn(M) -> Message) {
        // The label goes into the same batch as the writes that these messages wait for.
        self.label_store();
        let syncs_owed = self.env.disk.syncs_owed();
        // [S7] Even a message that promises nothing waits for the Config to be durable. Otherwise
        // the node could act in an epoch, crash, and come back in the one before.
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
                    self.outbox.quarantine(transmit);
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

    /// Records in the store which cluster version a binary must support to open it.
    fn label_store(&mut self) {
        // A node that has left knows its epoch, and not that epoch's version.
        let epoch = self.ms.config().map_or(Epoch::GENESIS, |config| config.epoch());
        self.label.follow(self.ms.version_stored(), epoch, &mut self.env.disk);
    }

    /// Hands a new Config to storage, and replays the messages that came before it.
    fn follow_config(&mut self) {
        let current = Followed { epoch: self.ms.epoch(), has_config: self.ms.config().is_some() };
        if std::mem::replace(&mut self.followed, current) != current {
            self.followed_after = self.outbox.synced() + self.env.disk.syncs_owed();
            self.rollback_guard.apply(self.ms.config().map(Arc::as_ref));
            self.dbqs.apply(self.ms.config().cloned());
            self.dbqs_alarm.ring();
            self.dbft.apply(self.ms.config().cloned(), &mut self.env);
            self.modes.apply(self.ms.config(), self.ms.attested_share(), &mut self.env);
            for Received { peer, envelope, bytes } in self.early.take() {
                self.receive(&peer, envelope, bytes);
            }
        }
    }
}
