//! What one node holds against others, until a Config shows that it has been answered for.
//!
//! Evidence goes to the committee from whoever has found it. A lie that leaves no signature is only
//! remembered, and the node vouches for it whenever it has a seat. Neither is stored: after a restart
//! a liar has to be caught again.

use std::collections::BTreeMap;
use std::time::Duration;

use rota_core::{
    ClusterVersion, Config, Env, Epoch, MAX_SUSPENDED, Misbehaviour, Observation, PublicKey, Time,
};

use crate::Io;
use crate::applicant::Applicant;
use crate::epoch_state::Operation;
use crate::evidence::Evidence;
use crate::identity::Identity;

/// How many members a node accuses at a time. All of it fits the node's room in a seat's pool.
const MAX_ACCUSED: usize = 16;
/// How long a node waits before it vouches for a lie. The same act may be about to yield evidence, and a
/// suspension that anyone can check is worth more than one on the committee's word.
const WAIT_FOR_EVIDENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Accuser {
    evidence: BTreeMap<PublicKey, (Evidence, Applicant)>,
    /// The members that have lied to this node, each with when it first did.
    lies: BTreeMap<PublicKey, (Epoch, Time)>,
}

impl Accuser {
    /// Takes evidence that this node has verified. One piece against a member is enough, and that from
    /// the latest instance is the least likely to have been pardoned.
    pub fn add(&mut self, evidence: Evidence, env: &mut Env) {
        let accused = evidence.accused();
        env.observe(Observation::Misbehaviour(Misbehaviour::Equivocation, accused));
        let is_wanted = match self.evidence.get(&accused) {
            Some((known, _)) => known.instance.birth() < evidence.instance.birth(),
            None => self.evidence.len() < MAX_ACCUSED,
        };
        if is_wanted {
            self.evidence.insert(accused, (evidence, Applicant::default()));
        }
    }

    /// The members that this node's seat is to vouch against.
    pub fn liars(&self, env: &mut Env) -> impl Iterator<Item = PublicKey> {
        let due = self.lies.iter().filter(|(_, (_, since))| env.is_due(*since + WAIT_FOR_EVIDENCE));
        due.map(|(&key, _)| key).filter(|key| !self.evidence.contains_key(key))
    }

    /// Notes the lies that the node has caught, forgets what `config` has answered, and repeats the
    /// evidence to the committee.
    pub fn advance(&mut self, me: &Identity, config: &Config, io: &mut Io) {
        // [S31] At version 1 a peer may run release 1, whose mistakes are not lies.
        let caught = std::mem::take(&mut io.caught);
        for liar in caught.into_iter().filter(|_| config.version() > ClusterVersion::V1) {
            if self.lies.len() < MAX_SUSPENDED {
                self.lies.entry(liar).or_insert((config.epoch(), io.now));
            }
        }
        if self.lies.is_empty() && self.evidence.is_empty() {
            return;
        }
        let suspensions = config.header().suspensions();
        let counts =
            |key, epoch| config.member(key).is_some() && suspensions.is_unanswered(key, epoch);
        // [S70] A lie from before a pardon is not vouched for after it.
        self.lies.retain(|&key, &mut (epoch, _)| counts(key, epoch));
        self.evidence.retain(|&key, (evidence, _)| counts(key, evidence.instance.birth()));
        for (evidence, applicant) in self.evidence.values_mut().filter(|_| suspensions.has_room()) {
            let operation = Operation::Evidence(Box::new(evidence.clone()));
            applicant.advance(me, config, Some(operation), io);
        }
    }
}
