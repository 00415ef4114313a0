//! One member of an instance: `lead` proposes, `vote` answers, `time_out` replaces a leader, and
//! `catch_up` fetches missed blocks. This file holds their state, and what they all do on seeing a
//! certificate.

mod catch_up;
mod lead;
mod time_out;
mod vote;

use bytes::Bytes;
use rota_core::{
    ClusterVersion, Digest, Disk, Env, PublicKey, Seat, SecretKey, Signature, Table, Time,
};

use self::lead::Ballot;
use crate::pacemaker::Pacemaker;
use crate::safety::{self, Promises};
use crate::tree::{Record, Tree};
use crate::types::{Block, Claim, Height, Message, Position, Qc, Tc, View};
use crate::{App, Instance};

type Io<'a> = rota_core::Io<'a, Message>;

/// `Clone` and `Debug` are for `tests/exploration`, which forks replicas and tells their states apart.
/// Two copies that both run with one key are a faulty member.
#[derive(Clone, Debug)]
pub struct Replica {
    instance: Instance,
    key: SecretKey,
    seat: Seat,
    promises: Promises,
    tree: Tree,
    pacemaker: Pacemaker,
    /// As leader: the block that is gathering votes.
    ballot: Option<Ballot>,
    /// As follower: its last vote, alone.
    own_vote: Option<Qc>,
    /// As leader: the last QC that the others were sent.
    announced: Position,
    /// The latest proposal taken into the tree, so that a leader gets one block per position.
    latest_proposal: Position,
    /// The latest proposal, if its parent is missing.
    orphan: Option<Block>,
    /// Since when certified work has been waiting to commit.
    stalled_since: Option<Time>,
    next_timeout: Time,
    next_question: Time,
}

impl Replica {
    /// Resumes from the disk, or starts afresh. `None` if `key` is not a member.
    pub fn open(instance: Instance, key: SecretKey, env: &Env) -> Option<Self> {
        let stored = env.disk.get(Table::Log, &Record::Promises.key(instance.id, &[]));
        let (promises, entry): (Promises, Option<Tc>) =
            stored.unwrap_or_else(|| (Promises::new(Qc::root(&instance)), None));
        let entered = entry.as_ref().map_or(View::FIRST, |entry| entry.view.next());
        let view = entered.max(promises.timed_out()).max(promises.high().position.view);
        Some(Self {
            seat: instance.seat(key.public())?,
            tree: Tree::open(instance.id, &env.disk),
            pacemaker: Pacemaker::new(instance.members.len(), view, entry, env.now),
            ballot: None,
            own_vote: None,
            announced: Position::default(),
            latest_proposal: Position::default(),
            orphan: None,
            stalled_since: None,
            next_timeout: Time::ZERO,
            next_question: Time::ZERO,
            instance,
            key,
            promises,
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

    /// The blocks up to here are no longer kept.
    pub fn floor(&self) -> Height {
        self.tree.floor()
    }

    /// Drops the committed blocks up to `height`. The app must be able to help those who lack them.
    pub fn truncate(&mut self, height: Height, disk: &mut Disk) {
        self.tree.truncate(height, disk);
    }

    /// Goes on from a block that the app knows to be committed, without those before it.
    pub fn skip_to(&mut self, height: Height, block: Digest, disk: &mut Disk) {
        if height > self.committed_height() {
            self.tree.skip_to(height, block, disk);
            // What it now lacks is worth asking for at once.
            self.next_question = Time::ZERO;
        }
    }

    /// Deletes all that the instance with this id has stored.
    pub fn erase(instance: Digest, disk: &mut Disk) {
        let mut tree = Tree::open(instance, disk);
        // A long log goes by its heights, which reads no block.
        tree.truncate(tree.committed_height(), disk);
        for table in [Table::Log, Table::Blocks] {
            for key in disk.keys(table, &instance.0) {
                disk.delete(table, &key);
            }
        }
    }

    /// The version that this replica's own Config has. It is told before it takes any input under that Config.
    pub fn raise(&mut self, version: ClusterVersion) {
        self.instance.raise(version);
    }

    pub fn view(&self) -> View {
        self.pacemaker.view()
    }

    pub fn leader(&self) -> PublicKey {
        self.instance.leader(self.view())
    }

    /// `from` is the key that the connection authenticated.
    pub fn handle(&mut self, from: PublicKey, message: Message, app: &mut dyn App, io: &mut Io) {
        let Some(seat) = self.instance.seat(from) else { return };
        self.leave_outdated_views(io);
        match message {
            Message::Proposal(block) => self.handle_proposal(from, block, app, io),
            Message::Vote { position, signature } => {
                self.handle_vote(seat, position, signature, app, io);
            }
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

    pub fn advance(&mut self, app: &mut dyn App, io: &mut Io) {
        self.leave_outdated_views(io);
        self.watch_leader(app, io);
        self.lead(app, io);
        self.ask_if_behind(app, io);
    }

    /// Takes in a QC from a peer, and says whether it was valid.
    fn accept_qc(&mut self, qc: &Qc, app: &mut dyn App, io: &mut Io) -> bool {
        let is_valid =
            qc == self.promises.high() || qc.is_valid(&self.instance, self.own_vote.as_ref());
        if is_valid {
            self.observe_qc(qc, app, io);
        }
        is_valid
    }

    fn observe_qc(&mut self, qc: &Qc, app: &mut dyn App, io: &mut Io) {
        if self.promises.observe(qc) {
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
                // Work that was passed over must not teach the pacemaker to wait longer for it.
                let served = oldest.filter(|_| self.waiting_since(app) != oldest);
                self.pacemaker.note_commit(served, io.now);
            }
        }
    }

    /// Takes in a TC from a peer, and says whether it was valid. The QCs that it reports must have
    /// been shown, or a liar's boast would leave the next leader with nothing high enough to extend.
    fn accept_tc(&mut self, tc: &Tc, io: &mut Io) -> bool {
        let is_valid = tc.highest_report() <= self.promises.high().position
            && (Some(tc) == self.pacemaker.entry() || tc.is_valid(&self.instance));
        if is_valid && self.pacemaker.enter_after(tc, io.now) {
            self.persist(io);
        }
        is_valid
    }

    fn waiting_since(&self, app: &dyn App) -> Option<Time> {
        app.waiting_since().into_iter().chain(self.stalled_since).min()
    }

    fn persist(&self, io: &mut Io) {
        let key = Record::Promises.key(self.instance.id, &[]);
        io.disk.put(Table::Log, &key, &(&self.promises, self.pacemaker.entry()));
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
