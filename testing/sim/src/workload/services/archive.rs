//! A keyspace, an object and a blob that are stored before the storm. An admin keeps backing them up and
//! restoring them, and must always find them whole.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use rand_chacha::ChaCha8Rng;
use rota_core::{Digest, Span, codec};
use rota_dbft::backup::{Piece, Restoration, Snapshot, Walk};
use rota_dbft::{Kind, item_key};
use rota_dbqs::{Call as Storage, Found, ObjectName, Record, blob};
use rota_kv::{self as kv, Keys, Operation, Put, Query, Range, Reply, Txn};
use rota_node::backup::BackupEntry;
use rota_node::{Answer, Call, Failure};

use crate::checks::ensure;
use crate::workload::crowd::{Outcome, Traffic};
use crate::workload::keys;
use crate::{Host, Verdict, World};

/// Keyspaces that no other caller uses.
const ORIGINAL: usize = 101;
const COPY: usize = 102;
const KEYS: u8 = 20;
const VALUE: &[u8] = b"a value that was stored before the storm";

fn key_of(keyspace: usize) -> Digest {
    item_key(kv::SERVICE, &keys::name(keyspace))
}

#[derive(Clone, Debug)]
pub(super) enum Intent {
    Snapshot,
    Download(Snapshot, Vec<Digest>),
    Restore(rota_dbft::Call),
    ReadCopy,
    List,
    CopyObject,
    RestoreObject(Record),
    GetChunk(Digest),
    Status,
    RollCall,
}

pub(super) struct Archive {
    genesis: rota_core::Genesis,
    object: Digest,
    blob: Digest,
    /// What is left of this round. A call that fails ends the round.
    agenda: VecDeque<Intent>,
    walk: Option<(Walk, Vec<Piece>)>,
    rounds: u64,
}

impl Archive {
    pub fn fill(world: &mut World, admin: Host) -> Verdict<Self> {
        let name = ObjectName::new("archive".into(), [world.member(admin).key].into());
        let name = name.map_err(|error| error.to_string())?;
        let mut builder = blob::Builder::default();
        let leaf = || [&blob::empty_leaf(), VALUE].concat();
        let leaves = [builder.push(leaf()), builder.push(leaf())].concat();
        let (indexes, blob) = builder.finish();
        let puts = (0..KEYS).fold(Txn::new(), |txn, key| txn.then(Put::new([key], VALUE)));
        let (object, chunks) = (name.key(), leaves.into_iter().chain(indexes));
        let stores =
            chunks.map(Storage::PutChunk).chain([Storage::PutObject(name, Some(VALUE.into()))]);
        for call in stores.map(Call::Dbqs).chain([keys::execute(ORIGINAL, &Operation::Txn(puts))]) {
            let outcome = world.call(admin, call, Duration::from_mins(1))?;
            outcome.map_err(|failure| format!("filling the archive ended with {failure:?}"))?;
        }
        let (genesis, agenda) = (world.genesis.clone(), VecDeque::new());
        Ok(Self { genesis, object, blob, agenda, walk: None, rounds: 0 })
    }

    /// Asks for more of the snapshot, or restores it as the copy.
    fn go_on_reading(&mut self, snapshot: Snapshot, walk: Walk, pieces: Vec<Piece>) -> Verdict {
        if let Some(wanted) = walk.wanted() {
            self.agenda.push_back(Intent::Download(snapshot, wanted));
            self.walk = Some((walk, pieces));
            return Ok(());
        }
        let mut pieces = pieces.into_iter();
        let Some(Piece::Item(mut head)) = pieces.next() else {
            return Err("a snapshot lacks the archive".into());
        };
        head.key = key_of(COPY);
        let restoration = Restoration::new(head, self.rounds);
        let mut steps = vec![restoration.clear()];
        for piece in pieces {
            let Piece::Entries(entries) = piece else {
                return Err(format!("a snapshot of the archive has {piece:?}"));
            };
            steps.extend(restoration.append(entries));
        }
        steps.push(restoration.finish());
        self.agenda.extend(steps.into_iter().map(Intent::Restore).chain([Intent::ReadCopy]));
        Ok(())
    }

    fn judge(&mut self, intent: Intent, answer: Answer) -> Verdict {
        let is_whole = match (&intent, answer) {
            (Intent::Snapshot, Answer::Response(response)) => {
                let snapshot = codec::unpack(&response.reply).map_err(|it| it.to_string())?;
                let walk = Walk::new(
                    &snapshot,
                    Span::at(key_of(ORIGINAL)),
                    &rota_node::bundled_services(),
                );
                return self.go_on_reading(snapshot, walk, Vec::new());
            }
            (Intent::Download(snapshot, _), Answer::Nodes(nodes)) => {
                let (mut walk, mut pieces) = self.walk.take().ok_or("no walk is under way")?;
                pieces.extend(walk.take(nodes));
                return self.go_on_reading(snapshot.clone(), walk, pieces);
            }
            (Intent::ReadCopy, answer) => {
                let Ok(Reply::Page(page)) = keys::reply(answer)?.0 else {
                    return Err("a restored keyspace cannot be listed".into());
                };
                let found = page.entries.into_iter().map(|entry| (entry.key[0], entry.value));
                found.eq((0..KEYS).map(|key| (key, Bytes::from(VALUE))))
            }
            (Intent::List, Answer::Found(Found::Keys(_, Some(keys)))) => {
                keys.objects.contains(&self.object)
            }
            (Intent::CopyObject, Answer::Found(Found::Object(item))) => {
                self.agenda.push_front(Intent::RestoreObject(item.clone()));
                item.value().is_some_and(|value| value == VALUE)
            }
            (Intent::GetChunk(_), Answer::Value(Some(chunk))) => match blob::Node::parse(&chunk) {
                Some(blob::Node::Index(children)) => {
                    children.iter().for_each(|it| self.agenda.push_front(Intent::GetChunk(it.key)));
                    children.len() == 2
                }
                leaf => leaf == Some(blob::Node::Leaf(VALUE.into())),
            },
            (Intent::Restore(_) | Intent::RestoreObject(_), _)
            | (Intent::Status, Answer::Status { .. })
            | (Intent::RollCall, Answer::Roll(_)) => true,
            _ => false,
        };
        ensure(is_whole, || format!("{intent:?} does not find the archive whole"))
    }
}

impl Traffic for Archive {
    type Intent = Intent;

    fn choose(&mut self, _: Host, _: &mut ChaCha8Rng) -> Intent {
        self.agenda.pop_front().unwrap_or_else(|| {
            self.rounds += 1;
            let blob = Intent::GetChunk(self.blob);
            self.agenda.extend([Intent::CopyObject, blob, Intent::Status, Intent::RollCall]);
            self.agenda.push_back(Intent::Snapshot);
            Intent::List
        })
    }

    fn call(&self, intent: &Intent) -> Call {
        match intent.clone() {
            Intent::Snapshot => {
                let kind = Kind::Snapshot(self.genesis.version);
                Call::Dbft(rota_dbft::Call::by_key(key_of(ORIGINAL), kind, Bytes::new()))
            }
            Intent::Download(snapshot, nodes) => Call::Download(snapshot, nodes),
            Intent::Restore(step) => Call::Dbft(step),
            Intent::ReadCopy => keys::query(COPY, &Query::Range(Range::new(Keys::prefix("")))),
            Intent::List => Call::Dbqs(Storage::List(Span::at(self.object))),
            Intent::RestoreObject(Record::Object(head, value)) => {
                Call::Dbqs(Storage::RestoreObject(self.genesis.cluster(), head, value))
            }
            Intent::CopyObject | Intent::RestoreObject(_) => {
                Call::Dbqs(Storage::CopyObject(self.object))
            }
            Intent::GetChunk(key) => Call::Dbqs(Storage::GetChunk(key)),
            Intent::Status => Call::Status,
            Intent::RollCall => Call::RollCall,
        }
    }

    fn record(&mut self, intent: Intent, _: (i64, i64), outcome: Outcome) -> Verdict {
        match (&intent, outcome) {
            (_, Ok(answer)) => return self.judge(intent, answer),
            // A step of an earlier round can come late, and take this one's place.
            (Intent::Restore(_), Err(Failure::Rejected(_)))
            | (Intent::ReadCopy, Err(Failure::Restoring))
            | (_, Err(Failure::TimedOut { .. } | Failure::OutcomeUnknown)) => self.agenda.clear(),
            (_, Err(other)) => return Err(format!("{intent:?} ended with {other:?}")),
        }
        Ok(())
    }
}

/// In a calm cluster, f+1 honest members can each salvage the archive's keyspace by themselves.
pub(crate) fn check_salvage(world: &World) -> Verdict {
    let config = world.latest().ok_or("there is no Config")?;
    let group = config.group_for(key_of(ORIGINAL)).ok_or("the archive has no group")?;
    let hosts = group.keys().filter_map(|key| world.host_of(key));
    let mut survivors = 0;
    for node in hosts.filter(|&host| !world.is_liar(host)).filter_map(|host| world.node(host)) {
        let (mut item, mut entries) = (None, BTreeMap::new());
        node.salvage(0, |record| {
            match record {
                BackupEntry::Item(head) => item = Some(head.key),
                BackupEntry::Entries(some) => {
                    *entries.entry(item).or_insert(0) += codec::pack(&some).len()
                }
                _ => {}
            }
            Verdict::Ok(())
        })?;
        let bytes = entries.get(&Some(key_of(ORIGINAL))).copied().unwrap_or(0);
        survivors += usize::from(bytes >= usize::from(KEYS) * VALUE.len());
    }
    ensure(survivors >= group.quorums().witnesses(), || {
        format!("only {survivors} members can salvage the archive")
    })
}
