//! \[S51\] Bundles whose signatures have yet to be checked.
//!
//! A bundle that has come over its author's own connection has a known origin, so a replica may vote for it as it is.
//! Its signature is for the replicas that got no copy. So it is checked only before the bundle is passed on or held
//! against anybody: by a leader before it proposes, and by a follower before it forwards the bundle or times out for
//! it. Otherwise a faulty client could have an honest leader deposed, with a bundle that only some replicas take.
//! This is Aardvark's hybrid of MACs and signatures. Without faults, one replica of a group checks a signature.
//!
//! The signatures of all clients are checked in one batch, at about half the cost. If that fails, each is checked
//! alone. Whoever has sent a bad one is from then on checked on arrival, and so spoils no second batch.
//!
//! A small batch is checked where it is needed, which takes less than a change of threads would. A large one goes to
//! a job, and its bundles stay unchecked until the verdicts are back. So nothing depends on that job: whatever has
//! waited too long for it is checked in place.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use rota_core::{ClusterId, Digest, Env, GroupId, PublicKey, Time, which_are_genuine};

use super::{Arrival, Pool};
use crate::replica::gate::Gate;
use crate::request::Command;

/// A number of bundles or of their bytes. Either makes for work, since a check hashes its bundle.
struct Size {
    bundles: usize,
    bytes: usize,
}

/// A leader leaves this much to a job. It takes over a millisecond.
const LARGE: Size = Size { bundles: 64, bytes: 4 << 20 };
/// A follower starts a job only for this much, since most of its bundles commit unchecked.
const LARGE_FOR_A_FOLLOWER: Size = Size { bundles: 256, bytes: 16 << 20 };
/// Past this much, each further bundle is checked on arrival.
const MAX_UNCHECKED: Size = Size { bundles: 1024, bytes: 32 << 20 };
/// How long a follower waits for a bundle to commit before it checks the signature. It is less than the wait
/// before forwarding, and than any view timeout.
const LONGEST_UNCHECKED: Duration = Duration::from_millis(150);
const MAX_FORGERS: usize = 1024;

#[derive(Default)]
pub(super) struct Unchecked {
    /// When each has arrived and its size, by its place in the pool.
    places: BTreeMap<u64, (Time, usize)>,
    bytes: usize,
    /// The clients that have sent a bad signature.
    forgers: BTreeSet<PublicKey>,
    has_job: bool,
}

/// A job that checks a batch of signatures, on any thread.
pub struct Check {
    group: GroupId,
    cluster: ClusterId,
    bundles: Vec<(Digest, Bytes)>,
}

/// The result of a [`Check`].
pub struct Verdicts {
    pub(crate) group: GroupId,
    verdicts: Vec<Verdict>,
}

/// A verdict holds for good, since a bundle's id is the hash of all its bytes.
struct Verdict {
    id: Digest,
    signer: PublicKey,
    is_genuine: bool,
}

impl Check {
    pub fn run(self) -> Verdicts {
        Verdicts { group: self.group, verdicts: judge(self.cluster, &self.bundles) }
    }
}

fn judge(cluster: ClusterId, encoded: &[(Digest, Bytes)]) -> Vec<Verdict> {
    let decode = |(_, command): &(_, Bytes)| match Gate::decode(command) {
        Some(Command::Bundle(bundle)) => *bundle,
        _ => unreachable!("only a bundle is left unchecked"),
    };
    let bundles: Vec<_> = encoded.iter().map(decode).collect();
    let verdicts = encoded.iter().zip(&bundles).zip(which_are_genuine(cluster, &bundles));
    verdicts
        .map(|((&(id, _), bundle), is_genuine)| Verdict { id, signer: bundle.signer, is_genuine })
        .collect()
}

impl Unchecked {
    fn has(&self, size: Size) -> bool {
        self.places.len() >= size.bundles || self.bytes >= size.bytes
    }

    pub fn remove(&mut self, place: u64) {
        self.bytes -= self.places.remove(&place).map_or(0, |(_, bytes)| bytes);
    }
}

impl Pool {
    /// Whether the check of this client's signature may be put off.
    pub fn may_defer_check(&self, client: PublicKey) -> bool {
        !self.unchecked.forgers.contains(&client)
    }

    /// As [`Pool::insert`], for a bundle that has come from its author, and has passed all of the gate but the check
    /// of its signature.
    pub fn insert_unchecked(&mut self, arrival: Arrival, cluster: ClusterId) {
        let (id, since, bytes) = (arrival.id, arrival.since, arrival.command.len());
        let is_new = !self.contains(id);
        self.insert(arrival);
        if let Some(&place) = self.places.get(&id).filter(|_| is_new) {
            self.unchecked.places.insert(place, (since, bytes));
            self.unchecked.bytes += bytes;
        }
        if self.unchecked.has(MAX_UNCHECKED)
            && let Some(command) = self.get(id).filter(|_| !self.is_checked(id)).cloned()
        {
            self.apply_verdicts(judge(cluster, &[(id, command)]));
        }
    }

    /// Checks all signatures, once any has waited so long that its bundle will soon be overdue.
    pub fn check_signatures_if_slow(&mut self, cluster: ClusterId, env: &mut Env) {
        let oldest = self.unchecked.places.values().next();
        if oldest.is_some_and(|&(since, _)| env.is_due(since + LONGEST_UNCHECKED)) {
            self.check_signatures(cluster);
        }
    }

    /// Checks all signatures for a leader that is about to propose, unless they are for a job.
    pub fn check_signatures_if_few(&mut self, cluster: ClusterId) {
        if !self.unchecked.has_job && !self.unchecked.has(LARGE) {
            self.check_signatures(cluster);
        }
    }

    /// Checks all signatures that have yet to be, and drops the bundles whose signatures are bad.
    pub fn check_signatures(&mut self, cluster: ClusterId) {
        self.apply_verdicts(judge(cluster, &self.unchecked_bundles()));
    }

    /// A job for all signatures that have yet to be checked, if they are many and no job is running.
    pub fn start_check(
        &mut self,
        is_leader: bool,
        group: GroupId,
        cluster: ClusterId,
    ) -> Option<Check> {
        let large = if is_leader { LARGE } else { LARGE_FOR_A_FOLLOWER };
        (!self.unchecked.has_job && self.unchecked.has(large)).then(|| {
            self.unchecked.has_job = true;
            Check { group, cluster, bundles: self.unchecked_bundles() }
        })
    }

    pub fn take_verdicts(&mut self, Verdicts { verdicts, .. }: Verdicts) {
        self.unchecked.has_job = false;
        self.apply_verdicts(verdicts);
    }

    pub(super) fn is_checked(&self, id: Digest) -> bool {
        self.places.get(&id).is_some_and(|place| !self.unchecked.places.contains_key(place))
    }

    fn unchecked_bundles(&self) -> Vec<(Digest, Bytes)> {
        let waiting = self.unchecked.places.keys().filter_map(|place| self.queue.get(place));
        waiting.map(|waiting| (waiting.id, waiting.command.clone())).collect()
    }

    fn apply_verdicts(&mut self, verdicts: Vec<Verdict>) {
        for Verdict { id, signer, is_genuine } in verdicts {
            if !is_genuine {
                self.remove(id);
                if self.unchecked.forgers.len() >= MAX_FORGERS {
                    self.unchecked.forgers.pop_first();
                }
                self.unchecked.forgers.insert(signer);
            } else if let Some(&place) = self.places.get(&id) {
                self.unchecked.remove(place);
            }
        }
    }
}
