//! A keyspace reads in the order of keys, a page at a time. Filters and other orders are applied here.

use std::cmp::Ordering;

use prost::Message;
use rota_client::kv::{Page, Range};

use super::wire::pb::{SortOrder, SortTarget};
use super::wire::{Span, pb, positive};

/// The result of one range request so far, built up page by page.
pub struct Selection<'a> {
    request: &'a pb::RangeRequest,
    /// The entries that pass the filters: up to one more than the limit, which shows that there are
    /// more.
    entries: Vec<pb::Entry>,
    seen: u64,
    /// The number of keys in the range, whatever the filters say, once a page has reported it.
    count: Option<u64>,
}

impl<'a> Selection<'a> {
    pub fn new(request: &'a pb::RangeRequest) -> Self {
        Self { request, entries: Vec::new(), seen: 0, count: None }
    }

    fn limit(&self) -> Option<usize> {
        positive(self.request.limit).map(|limit| limit as usize)
    }

    /// How many entries are enough.
    fn wanted(&self) -> Option<usize> {
        if self.request.count_only { Some(0) } else { self.limit().map(|limit| limit + 1) }
    }

    fn bounds(&self) -> [(i64, i64); 2] {
        let request = self.request;
        [
            (request.min_mod_revision, request.max_mod_revision),
            (request.min_create_revision, request.max_create_revision),
        ]
    }

    fn is_filtered(&self) -> bool {
        !self.request.count_only && self.bounds() != [(0, 0); 2]
    }

    /// Whether the first keys that pass are the answer. Given a target but no order, etcd cuts the
    /// range before it sorts.
    fn takes_first_keys(&self) -> bool {
        let (order, target) = (self.request.sort_order(), self.request.sort_target());
        self.request.count_only
            || order == SortOrder::None && !self.is_filtered()
            || order != SortOrder::Descend && target == SortTarget::Key
    }

    /// The read of every key in the range, without values if none are needed.
    pub fn all(&self) -> Range {
        let request = self.request;
        let mut range = Range::new(Span(&request.key, &request.range_end).keys());
        if let Some(revision) = positive(request.revision) {
            range = range.at(revision);
        }
        let needs_values = !request.keys_only || request.sort_target() == SortTarget::Value;
        if needs_values && !self.is_full() { range } else { range.keys_only() }
    }

    /// The first read. It asks for the count and applies the limit, where that can spare reading
    /// the rest.
    pub fn first(&self) -> Range {
        match self.wanted().filter(|_| self.takes_first_keys()) {
            Some(_) if self.is_filtered() => self.all().count(),
            Some(wanted) => self.all().count().limit(wanted as u64),
            None => self.all(),
        }
    }

    fn is_full(&self) -> bool {
        self.takes_first_keys() && self.wanted().is_some_and(|wanted| self.entries.len() >= wanted)
    }

    pub fn is_complete(&self) -> bool {
        self.is_full() && self.count.is_some()
    }

    pub fn bytes(&self) -> usize {
        self.entries.iter().map(|entry| entry.encoded_len() + size_of::<pb::Entry>()).sum()
    }

    pub fn take(&mut self, page: Page) {
        (self.seen, self.count) =
            (self.seen + page.entries.len() as u64, self.count.or(page.count));
        let [modified, created] = self.bounds();
        let is_within = |revision, (least, most): (i64, i64)| {
            revision >= least && (most == 0 || revision <= most)
        };
        self.entries.extend(page.entries.into_iter().map(pb::Entry::from).filter(|entry| {
            is_within(entry.mod_revision, modified) && is_within(entry.create_revision, created)
        }));
        if let Some(wanted) = self.wanted() {
            if !self.takes_first_keys() {
                self.sort();
            }
            self.entries.truncate(wanted);
        }
    }

    /// Sorts as the request asks. The sort is stable, so equal entries stay in the order of their
    /// keys.
    fn sort(&mut self) {
        let (order, target) = (self.request.sort_order(), self.request.sort_target());
        let ascending = |a: &pb::Entry, b: &pb::Entry| -> Ordering {
            match target {
                SortTarget::Key => a.key.cmp(&b.key),
                SortTarget::Version => a.version.cmp(&b.version),
                SortTarget::Create => a.create_revision.cmp(&b.create_revision),
                SortTarget::Mod => a.mod_revision.cmp(&b.mod_revision),
                SortTarget::Value => a.value.cmp(&b.value),
            }
        };
        self.entries.sort_by(|a, b| {
            if order == SortOrder::Descend { ascending(b, a) } else { ascending(a, b) }
        });
    }

    pub fn finish(mut self, header: Option<pb::Header>) -> pb::RangeResponse {
        self.sort();
        let limit = self.limit().unwrap_or(usize::MAX);
        let more = self.entries.len() > limit;
        self.entries.truncate(limit);
        if self.request.keys_only {
            self.entries.iter_mut().for_each(|entry| entry.value.clear());
        }
        let count = self.count.unwrap_or(self.seen) as i64;
        pb::RangeResponse { header, entries: self.entries, more, count }
    }
}
