//! The watchers of one stream, and what each is to be told. Nothing here waits.
//!
//! Each knows the next revision that it needs, and takes only a stretch that holds it. So it can be
//! offered any stretch, in any order, and still misses, repeats and reorders nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use prost::Message;
use rota_client::Bytes;
use rota_client::kv::{MAX_KEY_BYTES, MAX_REQUEST_BYTES};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::errors::warn_of_undecryptable;
use super::feed::{Change, Decrypted, Stretch};
use super::wire::pb::{EventKind, WatchResponse};
use super::wire::{Identity, Span, pb, positive};

/// The watch id of a response that is for no watcher, or for all.
const NO_ID: i64 = -1;
const MAX_ENDED: usize = 1024;
/// Of one gateway, over all its streams. Observers of elections count too.
pub const MAX_WATCHERS: usize = 100_000;
pub const TOO_MANY_WATCHERS: &str = "the gateway has its limit of 100,000 watchers";

struct Watcher {
    request: pb::WatchCreate,
    next: u64,
    is_quiet: bool,
    /// Why it cannot go on: the revision `next` has a value for it that does not decrypt.
    failure: Option<String>,
    _room: OwnedSemaphorePermit,
}

pub struct Watchers {
    identity: Identity,
    room: Arc<Semaphore>,
    by_id: BTreeMap<i64, Watcher>,
    /// The ids of watchers that the gateway has ended. As in etcd, they stay taken until they are
    /// cancelled.
    ended: BTreeSet<i64>,
    next_id: i64,
    /// The first revision that the feed has yet to bring. No watcher has been told of it.
    pub live: u64,
    /// How many requests for progress wait, and the revision that was current at the last.
    progress_owed: usize,
    progress_asked_at: u64,
}

fn response(identity: Identity, watch_id: i64, revision: u64) -> WatchResponse {
    WatchResponse { header: identity.header(revision), watch_id, ..WatchResponse::default() }
}

impl Watchers {
    pub fn new(identity: Identity, room: Arc<Semaphore>) -> Self {
        Self {
            identity,
            room,
            by_id: BTreeMap::new(),
            ended: BTreeSet::new(),
            next_id: 0,
            live: 0,
            progress_owed: 0,
            progress_asked_at: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    /// Handles one request of the stream. `current` is a revision that was read after the request
    /// had arrived, so a watcher "from now" gets no event that came before its request.
    pub fn handle(&mut self, request: pb::WatchRequest, current: u64) -> Option<WatchResponse> {
        match request.request? {
            pb::watch_request::Request::Create(request) => {
                let outcome = self.create(request, current);
                Some(WatchResponse {
                    created: true,
                    canceled: outcome.is_err(),
                    cancel_reason: outcome.err().unwrap_or_default().into(),
                    ..response(self.identity, outcome.unwrap_or(NO_ID), current)
                })
            }
            pb::watch_request::Request::Cancel(pb::WatchCancel { watch_id }) => {
                let was_taken =
                    self.by_id.remove(&watch_id).is_some() || self.ended.remove(&watch_id);
                was_taken.then(|| WatchResponse {
                    canceled: true,
                    ..response(self.identity, watch_id, current)
                })
            }
            pb::watch_request::Request::Progress(_) => {
                (self.progress_owed, self.progress_asked_at) = (self.progress_owed + 1, current);
                None
            }
        }
    }

    fn create(&mut self, mut request: pb::WatchCreate, current: u64) -> Result<i64, &'static str> {
        if request.key.len().max(request.range_end.len()) > MAX_KEY_BYTES + 1 {
            return Err("a key has at most 4096 bytes");
        }
        // The keys are copied, since slices would keep the connection's whole buffer alive.
        request.key =
            Bytes::copy_from_slice(if request.key.is_empty() { &[0] } else { &request.key });
        request.range_end = Bytes::copy_from_slice(&request.range_end);
        request.left_out = [EventKind::Put, EventKind::Delete]
            .map(i32::from)
            .into_iter()
            .filter(|kind| request.left_out.contains(kind))
            .collect();
        if !Span(&request.key, &request.range_end).contains(&request.key) {
            return Err("mvcc: watcher range is empty");
        }
        if request.start_revision < 0 {
            return Err("etcdserver: mvcc: required revision has been compacted");
        }
        if request.watch_id != 0 && self.is_taken(request.watch_id) {
            return Err("mvcc: duplicate watch ID provided on the WatchStream");
        }
        let room = self.room.clone().try_acquire_owned();
        let room = room.map_err(|_| TOO_MANY_WATCHERS)?;
        let id = if request.watch_id == 0 { self.unused_id() } else { request.watch_id };
        let next = positive(request.start_revision).unwrap_or(current + 1);
        self.by_id
            .insert(id, Watcher { request, next, is_quiet: true, failure: None, _room: room });
        Ok(id)
    }

    fn is_taken(&self, id: i64) -> bool {
        self.by_id.contains_key(&id) || self.ended.contains(&id)
    }

    fn unused_id(&mut self) -> i64 {
        while self.is_taken(self.next_id) {
            self.next_id += 1;
        }
        self.next_id += 1;
        self.next_id - 1
    }

    /// The oldest revision that some watcher needs and that the feed has passed.
    pub fn behind(&self) -> Option<u64> {
        self.by_id.values().map(|watcher| watcher.next).min().filter(|&next| next < self.live)
    }

    /// The responses that a stretch causes. The iterator has to be run to its end, since each
    /// watcher advances only as the iterator reaches it.
    pub fn deliver<'a>(
        &'a mut self,
        stretch: &'a Stretch,
    ) -> impl Iterator<Item = WatchResponse> + Send {
        let (identity, to) = (self.identity, stretch.to.min(self.live));
        self.by_id.iter_mut().flat_map(move |(&id, watcher)| {
            let parts = watcher.take(stretch, to);
            let (last, through) = (parts.len().saturating_sub(1), watcher.next - 1);
            parts.into_iter().enumerate().map(move |(index, events)| WatchResponse {
                events,
                is_continued: index < last,
                ..response(identity, id, through)
            })
        })
    }

    /// Ends the watchers that need a revision before `oldest`, and returns their notices.
    pub fn compacted(&mut self, oldest: u64) -> Vec<WatchResponse> {
        let compact_revision = oldest as i64;
        self.end(
            |watcher| watcher.next < oldest,
            |_| WatchResponse { compact_revision, ..WatchResponse::default() },
        )
    }

    /// Ends the watchers that have met a value that does not decrypt, and returns their notices. To skip the event
    /// would leave a watcher with a stale value that it takes for the current one.
    pub fn failed(&mut self) -> Vec<WatchResponse> {
        self.end(
            |watcher| watcher.failure.is_some(),
            |watcher| {
                let cancel_reason = watcher.failure.unwrap_or_default();
                warn_of_undecryptable(&cancel_reason);
                WatchResponse { cancel_reason, ..WatchResponse::default() }
            },
        )
    }

    fn end(
        &mut self,
        is_due: impl Fn(&Watcher) -> bool,
        cause: impl Fn(Watcher) -> WatchResponse,
    ) -> Vec<WatchResponse> {
        let ended = self.by_id.extract_if(.., |_, watcher| is_due(watcher));
        let notice = |(id, watcher)| {
            if self.ended.len() >= MAX_ENDED {
                self.ended.pop_first();
            }
            self.ended.insert(id);
            let header = self.identity.header(0);
            WatchResponse { header, watch_id: id, canceled: true, ..cause(watcher) }
        };
        ended.map(notice).collect()
    }

    /// The answers to requests for progress. A client resumes every watcher from such an answer's
    /// revision, so it is held back until all have caught up. Otherwise one that was behind would
    /// skip events.
    pub fn asked_progress(&mut self) -> impl Iterator<Item = WatchResponse> + use<> {
        let is_level = || self.by_id.values().all(|watcher| watcher.next == self.live);
        let is_due = self.progress_owed > 0
            && (self.is_empty() || self.live > self.progress_asked_at && is_level());
        let revision = self.progress_asked_at.max(self.live.saturating_sub(1));
        let count = if is_due { std::mem::take(&mut self.progress_owed) } else { 0 };
        std::iter::repeat_n(response(self.identity, NO_ID, revision), count)
    }

    /// Progress notifications, for the watchers that asked for them and have had no event since the
    /// last tick.
    pub fn periodic_progress(&mut self) -> Vec<WatchResponse> {
        let due = self.by_id.iter_mut().filter_map(|(&id, watcher)| {
            let was_quiet = std::mem::replace(&mut watcher.is_quiet, true);
            (was_quiet && watcher.request.with_progress && watcher.next == self.live)
                .then(|| response(self.identity, id, self.live - 1))
        });
        due.collect()
    }
}

impl Watcher {
    /// Advances the watcher to the revision `to`, and returns its events as the fragments of one
    /// response. It stops short of a revision that has a value for it that does not decrypt.
    fn take(&mut self, stretch: &Stretch, to: u64) -> Vec<Vec<pb::Event>> {
        if !(stretch.from..to).contains(&self.next) {
            return Vec::new();
        }
        let (request, wanted) = (&self.request, std::mem::replace(&mut self.next, to)..to);
        let events = stretch.within(Span(&request.key, &request.range_end));
        let events = events.filter(|event| wanted.contains(&event.revision));
        let events = events.filter(|event| !request.left_out.contains(&kind(event).into()));
        let mut translated = Vec::new();
        for event in events {
            match translate(event, request.with_previous) {
                Ok(it) => translated.push((event.revision, it)),
                Err(cause) => {
                    (self.next, self.failure) = (event.revision, Some(cause));
                    break;
                }
            }
        }
        let events = translated.into_iter().filter(|(at, _)| *at < self.next).map(|(_, it)| it);
        let limit = if request.takes_fragments { MAX_REQUEST_BYTES } else { usize::MAX };
        let parts = rota_core::in_runs(events, usize::MAX, limit, pb::Event::encoded_len);
        self.is_quiet &= parts.is_empty();
        parts
    }
}

fn kind(change: &Change) -> EventKind {
    if change.current.is_some() { EventKind::Put } else { EventKind::Delete }
}

fn translate(change: &Change, with_previous: bool) -> Result<pb::Event, String> {
    let entry = |entry: &Decrypted| entry.clone().map(pb::Entry::from);
    let current = change.current.as_ref().map(entry).transpose()?.unwrap_or_else(|| {
        let (key, mod_revision) = (change.key.clone(), change.revision as i64);
        pb::Entry { key, mod_revision, ..pb::Entry::default() }
    });
    let previous = change.previous.as_ref().filter(|_| with_previous).map(entry).transpose()?;
    Ok(pb::Event { kind: kind(change).into(), entry: Some(current), previous })
}
