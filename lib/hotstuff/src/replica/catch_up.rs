//! Block sync: a replica that has missed blocks fetches them, with their QCs, from its peers.
//!
//! It runs forwards, a page at a time, so a laggard commits as it goes and needs little memory
//! however far behind it is. A laggard whose next block has been truncated needs state transfer,
//! which is the app's job; see [`Replica::needs_state_transfer`].

use rota_core::PublicKey;

use super::{Io, Replica};
use crate::App;
use crate::types::{Block, CatchUp, MAX_PAYLOAD_BYTES, Message, Progress, Qc};

/// How many peers, drawn at random, get each request. Every answer has certificates to verify, so a
/// large group is not asked as a whole.
const ASKED_AT_ONCE: usize = 6;
/// A page ends once it has this many blocks, or `PAGE_BYTES` of payloads.
const PAGE_BLOCKS: usize = 256;
const PAGE_BYTES: usize = MAX_PAYLOAD_BYTES;

impl Replica {
    pub(super) fn progress(&self) -> Progress {
        let high = self.safety.high().clone();
        Progress { view: self.view(), high, height: self.tree.committed_height() }
    }

    /// Starts block sync if the block of the highest QC is missing, or if work has waited for half
    /// of the view timeout. That work may have committed without this replica's hearing of it, and
    /// then a timeout would blame a sound leader.
    pub(super) fn ask_if_behind(&mut self, app: &mut dyn App, io: &mut Io) {
        let pause = self.pacemaker.view_timeout() / 2;
        let lacks_block = self.tree.height_of(self.safety.high().block).is_none();
        let since = self.waiting_since(app).map(|since| self.pacemaker.counted_from(since));
        if lacks_block || since.is_some_and(|since| io.is_due(since + pause)) {
            self.ask_around(io);
        }
    }

    /// Asks some peers for the blocks that this replica lacks, at most twice in a view timeout. An
    /// app calls it for as long as it has its own reason to think that it is behind.
    pub fn ask_around(&mut self, io: &mut Io) {
        if io.every(self.pacemaker.view_timeout() / 2, &mut self.next_sync_request) {
            let mut others: Vec<_> = self.others().collect();
            while others.len() > ASKED_AT_ONCE {
                others.swap_remove(io.entropy.below(others.len()).unwrap_or(0));
            }
            io.broadcast(others, Message::Behind(self.progress()));
        }
    }

    /// Whether the sender of `message` lacks blocks that have been truncated here, so that block
    /// sync from this replica cannot bring it up to date.
    pub fn needs_state_transfer(&self, message: &Message) -> bool {
        let (Message::Behind(theirs) | Message::Timeout { progress: theirs, .. }) = message else {
            return false;
        };
        theirs.height < self.floor()
    }

    pub(super) fn handle_behind(
        &mut self,
        from: PublicKey,
        progress: Progress,
        app: &mut dyn App,
        io: &mut Io,
    ) {
        // The asker's QC may certify a block that we voted for and heard no more of.
        let is_news = progress.high.position > self.safety.high().position;
        if !is_news || self.accept_qc(&progress.high, app, io) {
            self.send_missing(from, &progress, io);
        }
    }

    /// Sends `peer` the next page of certified blocks and this replica's highest certificates, if
    /// any of that is news to it.
    pub(super) fn send_missing(&self, peer: PublicKey, theirs: &Progress, io: &mut Io) {
        let (mut blocks, mut bytes, mut has_more) = (Vec::<(Block, Qc)>::new(), 0, false);
        for (block, qc) in self.tree.certified_after(theirs.height, &io.disk) {
            // The next page starts above the last height of this one, so rivals stay together.
            let is_rival = blocks.last().is_some_and(|(last, _)| last.height == block.height);
            has_more = !is_rival && (blocks.len() >= PAGE_BLOCKS || bytes >= PAGE_BYTES);
            if has_more {
                break;
            }
            bytes += block.payload.len();
            blocks.push((block, qc));
        }
        let is_ahead =
            self.view() > theirs.view || self.safety.high().position > theirs.high.position;
        if is_ahead || !blocks.is_empty() {
            io.send(peer, Message::CatchUp(self.catch_up(blocks, has_more)));
        }
    }

    pub(super) fn catch_up(&self, blocks: Vec<(Block, Qc)>, has_more: bool) -> CatchUp {
        let (high, entry) = (self.safety.high().clone(), self.pacemaker.entry().cloned());
        CatchUp { blocks, has_more, high, entry }
    }

    /// Takes in a page of blocks, committing as it goes, and asks the same peer for the next page.
    pub(super) fn handle_catch_up(
        &mut self,
        from: PublicKey,
        catch_up: CatchUp,
        app: &mut dyn App,
        io: &mut Io,
    ) {
        let mut reached = None;
        for (block, qc) in catch_up.blocks {
            // Several peers answer one request, so a block may have committed here already.
            if !self.tree.can_hold(&block) {
                continue;
            }
            // A certificate shows that honest members checked all else about the block.
            if block.hash() != qc.block || !qc.is_valid(&self.instance, None) {
                return;
            }
            reached = Some(block.height);
            self.tree.insert(qc.block, block, &mut io.disk);
            self.observe_qc(&qc, app, io);
        }
        // The QC goes first, since a TC counts only with a QC as high as its reports.
        self.accept_qc(&catch_up.high, app, io);
        if let Some(entry) = &catch_up.entry {
            self.accept_tc(entry, io);
        }
        // Only a page with a usable block earns another request, so empty pages start no loop.
        if let Some(height) = reached.filter(|_| catch_up.has_more) {
            self.next_sync_request = io.now + self.pacemaker.view_timeout() / 2;
            io.send(from, Message::Behind(Progress { height, ..self.progress() }));
        }
        if let Some(orphan) = self.orphan.take() {
            self.store_and_vote(orphan, app, io);
        }
    }
}
