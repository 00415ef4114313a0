//! Block sync. It runs forwards, a page at a time, so a laggard commits as it goes and needs
//! little memory however far behind it is.

use rota_core::PublicKey;

use super::{Io, Replica};
use crate::App;
use crate::types::{Block, CatchUp, MAX_PAYLOAD_BYTES, Message, Progress, Qc};

/// Each answer has certificates to check.
const ASKED_AT_ONCE: usize = 6;
const PAGE_BLOCKS: usize = 256;
const PAGE_BYTES: usize = MAX_PAYLOAD_BYTES;

impl Replica {
    pub(super) fn progress(&self) -> Progress {
        let high = self.promises.high().clone();
        Progress { view: self.view(), high, height: self.tree.committed_height() }
    }

    /// Asks when a certified block is missing, and before it blames the leader for a wait.
    pub(super) fn ask_if_behind(&mut self, app: &mut dyn App, io: &mut Io) {
        let pause = self.pacemaker.view_timeout() / 2;
        let lacks_block = self.tree.height_of(self.promises.high().block).is_none();
        let since = self.waiting_since(app).map(|since| self.pacemaker.counted_from(since));
        if lacks_block || since.is_some_and(|since| io.is_due(since + pause)) {
            self.ask_around(io);
        }
    }

    /// Asks some others what they have committed, and again after a pause for as long as it is
    /// called. It is for an app that has its own reason to think that it is behind.
    pub fn ask_around(&mut self, io: &mut Io) {
        if io.every(self.pacemaker.view_timeout() / 2, &mut self.next_question) {
            let mut others: Vec<_> = self.others().collect();
            while others.len() > ASKED_AT_ONCE {
                others.swap_remove(io.entropy.below(others.len()).unwrap_or(0));
            }
            io.broadcast(others, Message::Behind(self.progress()));
        }
    }

    /// Whether the sender of `message` lacks blocks that have been truncated here.
    pub fn cannot_help(&self, message: &Message) -> bool {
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
        let is_news = progress.high.position > self.promises.high().position;
        if !is_news || self.accept_qc(&progress.high, app, io) {
            self.help(from, &progress, io);
        }
    }

    pub(super) fn help(&self, peer: PublicKey, theirs: &Progress, io: &mut Io) {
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
            self.view() > theirs.view || self.promises.high().position > theirs.high.position;
        if is_ahead || !blocks.is_empty() {
            io.send(peer, Message::CatchUp(self.catch_up(blocks, has_more)));
        }
    }

    pub(super) fn catch_up(&self, blocks: Vec<(Block, Qc)>, has_more: bool) -> CatchUp {
        let (high, entry) = (self.promises.high().clone(), self.pacemaker.entry().cloned());
        CatchUp { blocks, has_more, high, entry }
    }

    pub(super) fn handle_catch_up(
        &mut self,
        from: PublicKey,
        catch_up: CatchUp,
        app: &mut dyn App,
        io: &mut Io,
    ) {
        let mut reached = None;
        for (block, qc) in catch_up.blocks {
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
        self.accept_qc(&catch_up.high, app, io);
        if let Some(entry) = &catch_up.entry {
            self.accept_tc(entry, io);
        }
        if let Some(height) = reached.filter(|_| catch_up.has_more) {
            self.next_question = io.now + self.pacemaker.view_timeout() / 2;
            io.send(from, Message::Behind(Progress { height, ..self.progress() }));
        }
        if let Some(orphan) = self.orphan.take() {
            self.consider(orphan, app, io);
        }
    }
}
