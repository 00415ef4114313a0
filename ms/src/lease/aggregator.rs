//! Lease aggregation: batches many holders' nonces into a Merkle tree, so that one threshold
//! signature serves them all and the committee's load does not grow with the number of clients.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::{
    Config, Digest, Epoch, LinkId, Observation, Recipient, Seat, ServiceSignature, Time, merkle,
};

use super::MAX_ROOTS_PER_NODE;
use crate::job::{Job, Subject};
use crate::lease_terms::{Grant, Nonce, Terms};
use crate::message::{EpochMessage, Message};
use crate::{Io, RESEND};
use rota_threshold::Gathering;

/// How long nonces are gathered for one root.
const GATHER: Duration = Duration::from_millis(2);
/// The same while another root is being signed. Each root costs the committee milliseconds, however
/// few holders it serves.
const GATHER_WHILE_BUSY: Duration = Duration::from_millis(50);
/// When an unsigned batch is dropped. Its holders repeat their nonces anyway.
const GIVE_UP: Duration = Duration::from_secs(5);
const MAX_GATHERED: usize = 8192;

/// The nonces under one root, while the committee signs it.
struct Batch {
    /// The holders, in the order of the tree's leaves.
    links: Vec<LinkId>,
    tree: merkle::Tree,
    expires: Time,
    /// The epoch whose committee is being asked.
    epoch: Option<Epoch>,
    partials: Gathering,
    next_send: Time,
}

#[derive(Default)]
pub(crate) struct Aggregator {
    /// The nonces for the next batch. A link has one place, so it can crowd out no other.
    gathered: BTreeMap<LinkId, Nonce>,
    gathering_since: Time,
    batches: BTreeMap<Digest, Batch>,
}

impl Aggregator {
    pub fn handle_nonce(&mut self, link: LinkId, nonce: Nonce, now: Time) {
        if self.gathered.is_empty() {
            self.gathering_since = now;
        }
        if self.gathered.len() < MAX_GATHERED {
            self.gathered.insert(link, nonce);
        }
    }

    pub fn advance(&mut self, config: &Config, io: &mut Io) {
        self.batches.retain(|_, batch| io.now < batch.expires);
        let has_room = self.batches.len() < MAX_ROOTS_PER_NODE;
        let gather = if self.batches.is_empty() { GATHER } else { GATHER_WHILE_BUSY };
        if !self.gathered.is_empty() && has_room && io.is_due(self.gathering_since + gather) {
            let (links, nonces): (_, Vec<_>) =
                std::mem::take(&mut self.gathered).into_iter().unzip();
            let (tree, partials) = (merkle::Tree::new(&nonces), Gathering::default());
            let (expires, next_send) = (io.now + GIVE_UP, Time::ZERO);
            let batch = Batch { links, tree, expires, epoch: None, partials, next_send };
            self.batches.insert(batch.tree.root(), batch);
        }
        for (&root, batch) in &mut self.batches {
            // Partial signatures of two committees do not combine, so a new epoch starts the batch
            // again.
            if batch.epoch.replace(config.epoch()) != Some(config.epoch()) {
                (batch.partials, batch.next_send) = (Gathering::default(), Time::ZERO);
            }
            if io.every(RESEND, &mut batch.next_send) {
                let message = Message::InEpoch(config.epoch(), EpochMessage::SignLease { root });
                io.broadcast(config.header().committee_keys(), message);
            }
        }
    }

    fn batch(&mut self, epoch: Epoch, root: Digest) -> Option<&mut Batch> {
        self.batches.get_mut(&root).filter(|batch| batch.epoch == Some(epoch))
    }

    pub fn handle_share(
        &mut self,
        epoch: Epoch,
        root: Digest,
        seat: Seat,
        partial: ServiceSignature,
    ) {
        if let Some(batch) = self.batch(epoch, root) {
            batch.partials.add(seat, partial);
        }
    }

    pub fn poll_job(&mut self, config: &Config) -> Option<Job> {
        let mut current = self.batches.iter_mut().filter(|(_, b)| b.epoch == Some(config.epoch()));
        current.find_map(|(&root, batch)| {
            let message = || Terms::message(config, root);
            Job::combining(
                &mut batch.partials,
                config.epoch(),
                Subject::Lease { root },
                config.header(),
                message,
            )
        })
    }

    /// Sends each holder in the batch its grant, if the partial signatures did combine. `config` is
    /// the one that the signature is for.
    pub fn handle_combined(
        &mut self,
        config: &Config,
        root: Digest,
        result: Result<ServiceSignature, Vec<Seat>>,
        io: &mut Io,
    ) {
        let Some(batch) = self.batch(config.epoch(), root) else { return };
        batch.partials.handle_combined(result);
        let Some(signature) = batch.partials.signature() else { return };
        for (index, &link) in batch.links.iter().enumerate() {
            let proof = batch.tree.prove(index);
            let grant = Grant { epoch: config.epoch(), config: config.digest(), proof, signature };
            io.send(Recipient::Link(link), Message::Lease(Box::new(grant)));
        }
        let granted = batch.links.len();
        io.observe(Observation::LeasesGranted(granted));
        self.batches.remove(&root);
    }
}
