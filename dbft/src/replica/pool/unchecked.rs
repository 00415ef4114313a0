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

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rota_core::{ClusterId, Digest, Env, PublicKey, Time, which_are_genuine};

use super::{Arrival, Pool};
use crate::replica::gate::Gate;
use crate::request::Command;

/// So many signatures are checked at once, which takes a few milliseconds.
const MAX_UNCHECKED: usize = 256;
/// So are those of so many bytes, since a check hashes its bundle.
const MAX_UNCHECKED_BYTES: usize = 16 << 20;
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
}

impl Unchecked {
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
        let Unchecked { places, bytes, .. } = &self.unchecked;
        if places.len() >= MAX_UNCHECKED || *bytes >= MAX_UNCHECKED_BYTES {
            self.check_signatures(cluster);
        }
    }

    /// Checks all signatures, once any has waited so long that its bundle will soon be overdue.
    pub fn check_signatures_if_slow(&mut self, cluster: ClusterId, env: &mut Env) {
        let oldest = self.unchecked.places.values().next();
        if oldest.is_some_and(|&(since, _)| env.is_due(since + LONGEST_UNCHECKED)) {
            self.check_signatures(cluster);
        }
    }

    /// Checks all signatures that have yet to be, and drops the bundles whose signatures are bad.
    pub fn check_signatures(&mut self, cluster: ClusterId) {
        let places = std::mem::take(&mut self.unchecked.places);
        self.unchecked.bytes = 0;
        let decoded = places.keys().filter_map(|place| {
            let waiting = self.queue.get(place)?;
            let Some(Command::Bundle(bundle)) = Gate::decode(&waiting.command) else {
                unreachable!("only a bundle is left unchecked")
            };
            Some((waiting.id, *bundle))
        });
        let (ids, bundles): (Vec<Digest>, Vec<_>) = decoded.unzip();
        let verdicts = which_are_genuine(cluster, &bundles);
        for ((id, bundle), is_genuine) in ids.into_iter().zip(bundles).zip(verdicts) {
            if !is_genuine {
                self.remove(id);
                if self.unchecked.forgers.len() >= MAX_FORGERS {
                    self.unchecked.forgers.pop_first();
                }
                self.unchecked.forgers.insert(bundle.signer);
            }
        }
    }
}
