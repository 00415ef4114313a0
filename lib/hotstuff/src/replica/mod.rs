//! One member of an instance. `lead` proposes, `vote` answers proposals, `view_change` replaces a
//! leader, `catch_up` is block sync, `feed` pushes blocks to a follower that the leader leaves out,
//! and `fast_path` serves tentative replies. This file holds their state, and what they all do on
//! seeing a certificate: lock on it, enter its view, and commit.
//!
//! ```text
//! leader:    propose (v,0) -> QC -> propose (v,1) -> QC, commit (v,0) -> Certified
//! follower:  vote (v,0)    ------>  vote (v,1)    ---------------------> commit (v,0)
//! ```

mod catch_up;
mod fast_path;
mod feed;
mod lead;
mod pace;
mod view_change;
mod vote;

use std::collections::BTreeMap;

use bytes::Bytes;
use rota_core::{
    ClusterVersion, Digest, Disk, Env, PublicKey, Seat, SecretKey, Signature, Table, Time,
};

use self::fast_path::FastPath;
pub use self::fast_path::Tentative;
use self::feed::Feed;
use self::lead::PendingQc;
use crate::pacemaker::Pacemaker;
use crate::safety::{self, SafetyState};
use crate::tree::{Record, Tree};
use crate::types::{Block, Claim, Height, Message, Position, Qc, Tc, View};
use crate::watch::Watch;
use crate::{App, Contradiction, Instance};

type Io<'a> = rota_core::Io<'a, Message>;

/// One member's state in one instance. Call [`Replica::handle`] for each message, and
/// [`Replica::advance`] after messages, when the app has new work, and when a wake-up is due.
///
/// `Clone` and `Debug` are for `tests/exploration`, which forks replicas and tells their states
/// apart. Two copies that both run with one key are a faulty member.
#[derive(Clone, Debug)]
pub struct Replica {
    instance: Instance,
    key: SecretKey,
    seat: Seat,
    safety: SafetyState,
    tree: Tree,
    pacemaker: Pacemaker,
    fast_path: FastPath,
    /// As leader: the block that is gathering votes.
    pending_qc: Option<PendingQc>,
    /// As follower: its last vote, as a QC of one signature. That signature comes back in the next
    /// QC, and need not be verified.
    own_vote: Option<Qc>,
    /// As leader: the position of the last QC that it broadcast by itself.
    announced: Position,
    /// The position of the latest proposal taken into the tree. An equivocating leader gets only
    /// its first block for a position stored, so it cannot fill the disk with rivals.
    latest_proposal: Position,
    /// The latest proposal whose parent is missing. It is tried again after block sync.
    orphan: Option<Block>,
    /// Since when a certified payload has been waiting to commit. This runs the view timer even if
    /// the app has no work of its own, as when the leader alone had the request and then crashed.
    stalled_since: Option<Time>,
    /// When to retransmit this replica's timeout.
    next_timeout: Time,
    /// The earliest time for the next block sync request.
    next_sync_request: Time,
    /// The followers that get each certified block from this replica.
    feeds: BTreeMap<PublicKey, Feed>,
    watch: Watch,
}

impl Replica {
    /// Resumes from the disk, or starts afresh. `None` if `key` is not a member.
    pub fn open(instance: Instance, key: SecretKey, env: &Env) -> Option<Self> {
        let stored = env.disk.get(Table::Log, &Record::SafetyState.key(instance.id, &[]));
        let (safety, entry): (SafetyState, Option<Tc>) =
            stored.unwrap_or_else(|| (SafetyState::new(Qc::root(&instance)), None));
        // The view is not stored. It is the highest that the stored TC, timeout and QC show.
        let entered = entry.as_ref().map_or(View::FIRST, |entry| entry.view.next());
        let view = entered.max(safety.timed_out()).max(safety.high().position.view);
        let seat = instance.seat(key.public())?;
        Some(Self {
            seat,
            watch: Watch::new(seat),
            tree: Tree::open(instance.id, &env.disk),
            pacemaker: Pacemaker::new(instance.members.len(), view, entry, env.now),
            fast_path: FastPath::default(),
            pending_qc: None,
            own_vote: None,
            announced: Position::default(),
            latest_proposal: Position::default(),
            orphan: None,
            stalled_since: None,
            next_timeout: Time::ZERO,
            next_sync_request: Time::ZERO,
            feeds: BTreeMap::new(),
            instance,
            key,
            safety,
        })
    }

    /// Executes the committed payloads again, for an app that keeps its state only in memory.
    pub fn replay(&self, app: &mut dyn App, env: &mut Env) {
        let mut height = Height::default();
        while let Some((_, payload)) = self.committed(height.next(), &env.disk) {
            if !payload.is_empty() {
                app.execute(&payload, env);
            }
            height = height.next();
        }
    }

    /// The hash and the payload of a committed block that is still kept.
    pub fn committed(&self, height: Height, disk: &Disk) -> Option<(Digest, Bytes)> {
        self.tree.committed(height, disk).map(|(block, qc)| (qc.block, block.payload))
    }

    pub fn committed_height(&self) -> Height {
        self.tree.committed_height()
    }

    /// The height up to which the log has been truncated.
    pub fn floor(&self) -> Height {
        self.tree.floor()
    }

    /// Drops the committed blocks up to `height`. The app must be able to bring a peer that lacks
    /// them up to date by state transfer.
    pub fn truncate(&mut self, height: Height, disk: &mut Disk) {
        self.tree.truncate(height, disk);
    }

    /// Goes on from a block that the app knows to be committed, as from a certified checkpoint,
    /// without the blocks before it. Does nothing if the log has reached `height`.
    pub fn skip_to(&mut self, height: Height, block: Digest, disk: &mut Disk) {
        if height > self.committed_height() {
            self.tree.skip_to(height, block, disk);
            // The blocks after the new tip are worth asking for at once.
            self.next_sync_request = Time::ZERO;
        }
    }

    /// Deletes all that the instance with this id has stored.
    pub fn erase(instance: Digest, disk: &mut Disk) {
        let mut tree = Tree::open(instance, disk);
        // The committed log may be long. Deleting it by height reads none of its blocks.
        tree.truncate(tree.committed_height(), disk);
        for table in [Table::Log, Table::Blocks] {
            for key in disk.keys(table, &instance.0) {
                disk.delete(table, &key);
            }
        }
    }

    /// Sets the cluster version of this replica's own Config. Call it before passing in any input
    /// under that Config.
    pub fn raise(&mut self, version: ClusterVersion) {
        self.instance.raise(version);
    }

    pub fn view(&self) -> View {
        self.pacemaker.view()
    }

    pub fn leader(&self) -> PublicKey {
        self.instance.leader(self.view())
    }

    /// The contradictions that other members have been found in since the last call.
    pub fn take_contradictions(&mut self) -> impl Iterator<Item = Contradiction> + '_ {
        self.watch.found.drain(..)
    }

    /// Handles one message. `from` is the key that the connection authenticated, and messages from
    /// outside the instance are ignored.
    pub fn handle(&mut self, from: PublicKey, message: Message, app: &mut dyn App, io: &mut Io) {
        let Some(seat) = self.instance.seat(from) else { return };
        self.leave_outdated_views(io);
        match message {
            Message::Proposal(block) => self.handle_proposal(from, block, app, io),
            Message::Vote { position, signature } => {
                self.watch.note_vote(seat, (position, signature), &self.instance, io);
                if seat == self.seat {
                    self.fast_path.note_durable(position, io.now);
                }
                match self.instance.leader(position.view) == self.key.public() {
                    true => self.handle_vote(seat, position, signature, app, io),
                    false => self.overhear_vote(seat, position, signature, app, io),
                }
            }
            // A follower that has formed the QC itself needs no second one for the block.
            Message::Certified(qc) if qc.block == self.safety.high().block => {}
            Message::Certified(qc) => {
                self.accept_qc(&qc, app, io);
            }
            Message::Timeout { progress, signature } => {
                self.handle_timeout(from, seat, progress, signature, app, io);
            }
            Message::Behind(progress) => self.handle_behind(from, progress, app, io),
            Message::CatchUp(catch_up) => self.handle_catch_up(from, catch_up, app, io),
        }
    }

    /// Does all that no message triggers: runs the view timer, proposes, asks for missing
    /// blocks, and passes new ones on.
    pub fn advance(&mut self, app: &mut dyn App, io: &mut Io) {
        self.leave_outdated_views(io);
        self.run_view_timer(app, io);
        self.lead(app, io);
        self.ask_if_behind(app, io);
        self.run_feeds(io);
    }

    /// Verifies a QC from a peer and acts on it. Returns whether it was valid.
    fn accept_qc(&mut self, qc: &Qc, app: &mut dyn App, io: &mut Io) -> bool {
        let high = self.safety.high();
        let known = if qc.block == high.block { Some(high) } else { self.own_vote.as_ref() };
        let is_valid = qc == high || qc.is_valid(&self.instance, known);
        if is_valid {
            self.observe_qc(qc, app, io);
        }
        is_valid
    }

    /// Acts on a verified QC: raises the highest QC, enters the QC's view, applies the commit rule,
    /// and hands the app whatever commits.
    fn observe_qc(&mut self, qc: &Qc, app: &mut dyn App, io: &mut Io) {
        self.watch.note_qc(qc, &self.instance);
        if self.safety.observe(qc) {
            self.fast_path.note_qc(qc.position, io.now);
            self.persist(io);
        }
        self.pacemaker.enter(qc.position.view, io.now);
        let certified = self.tree.certify(qc, &mut io.disk);
        if let Some(child) = certified.filter(|block| safety::commits_parent(block)) {
            let parent = child.justify.clone();
            let committed = self.tree.commit(&parent, &mut io.disk);
            if !committed.is_empty() {
                let oldest = self.waiting_since(app);
                self.stalled_since = None;
                for block in committed.iter().filter(|block| !block.payload.is_empty()) {
                    app.execute(&block.payload, io);
                }
                // Only a commit that served the oldest work is a sample of latency. Otherwise a
                // leader that censors one request would raise the timeout as that request aged.
                let served = oldest.filter(|_| self.waiting_since(app) != oldest);
                self.pacemaker.note_commit(served, io.now);
            }
        }
    }

    /// Verifies a TC and enters the view after it. Returns whether it was valid.
    ///
    /// The TC counts only once this replica has a QC as high as any that it reports. Otherwise a
    /// liar could report a QC that does not exist, and leave the next leader with nothing high
    /// enough to extend.
    fn accept_tc(&mut self, tc: &Tc, io: &mut Io) -> bool {
        let is_valid = tc.highest_report() <= self.safety.high().position
            && (Some(tc) == self.pacemaker.entry() || tc.is_valid(&self.instance));
        for (&seat, &(high, signature)) in tc.reports.iter().filter(|_| is_valid) {
            self.watch.note_timeout(seat, (tc.view, high, signature), &self.instance);
        }
        if is_valid && self.pacemaker.enter_after(tc, io.now) {
            self.persist(io);
        }
        is_valid
    }

    /// When the oldest work began to wait, whether in the app or in a certified block.
    fn waiting_since(&self, app: &dyn App) -> Option<Time> {
        app.waiting_since().into_iter().chain(self.stalled_since).min()
    }

    /// Writes the safety state and the highest TC. The driver syncs them before later messages
    /// leave.
    fn persist(&self, io: &mut Env) {
        let key = Record::SafetyState.key(self.instance.id, &[]);
        io.disk.put(Table::Log, &key, &(&self.safety, self.pacemaker.entry()));
    }

    fn sign(&self, claim: Claim) -> Signature {
        self.instance.sign(&self.key, claim)
    }

    fn others(&self) -> impl Iterator<Item = PublicKey> + '_ {
        let me = self.key.public();
        self.instance.members.iter().copied().filter(move |&member| member != me)
    }
}

#[cfg(test)]
mod tests;
