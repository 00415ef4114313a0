//! An admin who keeps taking a snapshot of one group and reading it to the end.

use rand_chacha::ChaCha8Rng;
use rota_core::{ClusterVersion, Digest, Span, codec};
use rota_dbft::backup::{Piece, Snapshot, Walk};
use rota_dbft::{Kind, item_key};
use rota_kv as kv;
use rota_node::{Answer, Call, Failure};

use super::{Outcome, Traffic, keys};
use crate::checks::ensure;
use crate::{Host, Verdict};

#[derive(Debug)]
pub(super) enum Intent {
    Snapshot,
    Download(Snapshot, Vec<Digest>),
}

#[derive(Default)]
pub(super) struct Backups {
    /// No group has been at an earlier version.
    founded_at: ClusterVersion,
    reading: Option<(Snapshot, Walk)>,
    /// The version that it asks for, which rises when a group rejects the call.
    version: ClusterVersion,
    /// Of the keyspace, in the last snapshot that had it.
    sequence: u64,
}

impl Backups {
    pub fn new(founded_at: ClusterVersion) -> Self {
        Self { founded_at, ..Self::default() }
    }
}

fn keyspace() -> Digest {
    item_key(kv::SERVICE, &keys::name(0))
}

impl Traffic for Backups {
    type Intent = Intent;

    fn choose(&mut self, _: Host, _: &mut ChaCha8Rng) -> Intent {
        let next = |(snapshot, walk): &(Snapshot, Walk)| {
            Some(Intent::Download(snapshot.clone(), walk.wanted()?))
        };
        self.reading.as_ref().and_then(next).unwrap_or(Intent::Snapshot)
    }

    fn call(&self, intent: &Intent) -> Call {
        match intent {
            Intent::Snapshot => {
                let kind = Kind::Snapshot(self.version);
                Call::Dbft(rota_dbft::Call::by_key(keyspace(), kind, Default::default()))
            }
            Intent::Download(snapshot, nodes) => Call::Download(snapshot.clone(), nodes.clone()),
        }
    }

    fn record(&mut self, intent: Intent, _: (i64, i64), outcome: Outcome) -> Verdict {
        match (outcome, &mut self.reading) {
            (Ok(Answer::Response(response)), _) => {
                // [S36]
                ensure(self.version >= self.founded_at, || {
                    "a client gets a snapshot that it cannot read".into()
                })?;
                let snapshot: Snapshot =
                    codec::unpack(&response.reply).map_err(|error| error.to_string())?;
                let walk =
                    Walk::new(&snapshot, Span::at(keyspace()), &rota_node::bundled_services());
                self.reading = Some((snapshot, walk));
            }
            (Ok(Answer::Nodes(nodes)), Some((_, walk))) => {
                for piece in walk.take(nodes) {
                    match piece {
                        Piece::Item(head) => {
                            let last = std::mem::replace(&mut self.sequence, head.sequence);
                            ensure(last <= head.sequence, || "a snapshot goes back in time".into())?
                        }
                        Piece::Entries(_) => {}
                        other => return Err(format!("a snapshot has {other:?}")),
                    }
                }
            }
            (Err(Failure::Rejected(_)), _) if self.version < ClusterVersion::NEWEST => {
                self.version = ClusterVersion::NEWEST
            }
            (Err(Failure::TimedOut { .. } | Failure::OutcomeUnknown), _) => self.reading = None,
            (other, _) => return Err(format!("{intent:?} ended with {other:?}")),
        }
        Ok(())
    }
}
