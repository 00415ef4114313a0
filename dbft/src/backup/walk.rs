//! Reads the items of one span from a snapshot, in order, holding one path of its tree.

use bytes::Bytes;
use rota_core::{Digest, Span};

use super::pieces::{Piece, Sorter};
use crate::message::MAX_FETCHED_NODES;
use crate::request::Snapshot;
use crate::service::Services;
use crate::state::Node;
use crate::state::layout::{self, ITEMS, LOG, Part};

/// A depth-first walk over a snapshot's tree. Its caller fetches the nodes.
pub struct Walk {
    start: Vec<u8>,
    end: Vec<u8>,
    /// A stack of the nodes to come.
    unread: Vec<Unread>,
    /// The service whose logs need not be fetched.
    unlogged: Option<&'static str>,
    sorter: Sorter,
}

struct Unread {
    digest: Digest,
    /// Whether the node is known to be a leaf.
    is_leaf: bool,
    /// The item in whose service's log all of the node's entries are known to lie.
    log_of: Option<Digest>,
}

fn log_of(key: &[u8]) -> Option<Digest> {
    match layout::split(key)? {
        (item, part, [LOG, ..]) if part == Part::Data as u8 => Some(item),
        _ => None,
    }
}

impl Walk {
    /// Each of `services` decides which entries of its own items the backup holds.
    pub fn new(snapshot: &Snapshot, span: Span, services: &Services) -> Self {
        let (start, end) = layout::range(ITEMS, span);
        let root = snapshot.root.map(|digest| Unread { digest, is_leaf: false, log_of: None });
        let unread = root.into_iter().collect();
        Self { start, end, unread, unlogged: None, sorter: Sorter::new(services) }
    }

    /// Passes over the nodes that hold only [log](crate::State::LOG_PREFIX) entries of `service`, whose filter has
    /// to leave all of those out. Otherwise a backup of a small keyspace could fetch gigabytes of history.
    #[must_use]
    pub fn skipping_logs_of(self, service: &'static str) -> Self {
        Self { unlogged: Some(service), ..self }
    }

    /// The next leaves, or the one node above them. `None` at the end.
    pub fn wanted(&self) -> Option<Vec<Digest>> {
        let leaves = self.unread.iter().rev().take_while(|node| node.is_leaf).count();
        let wanted = self.unread.iter().rev().take(leaves.clamp(1, MAX_FETCHED_NODES));
        self.unread.last().map(|_| wanted.map(|node| node.digest).collect())
    }

    /// `nodes` are the first so many of those that were wanted.
    pub fn take(&mut self, nodes: Vec<Bytes>) -> Vec<Piece> {
        for node in nodes {
            self.unread.pop();
            match Node::parse(node) {
                Some(node) => self.read(&node),
                None => self.sorter.push_undecodable(),
            }
        }
        // An item's service is known only once its first entry has been read, so its log is dropped as it comes up.
        while let Some((item, service)) =
            self.unread.last().and_then(|next| next.log_of).zip(self.unlogged)
            && self.sorter.is_within(item, service)
        {
            self.unread.pop();
        }
        if self.unread.is_empty() { self.sorter.take_all() } else { self.sorter.take_full() }
    }

    fn read(&mut self, node: &Node) {
        let (start, end) = (&self.start[..], &self.end[..]);
        if node.level() == 0 {
            let within = node.entries().filter(|(key, _)| (start..end).contains(&&key[..]));
            return within.for_each(|entry| self.sorter.push(entry));
        }
        let children = (node.child_for(start)..node.len()).rev().filter(|&at| node.key(at) < end);
        self.unread.extend(children.map(|at| {
            let ends_in =
                |item: &Digest| at + 1 < node.len() && log_of(node.key(at + 1)) == Some(*item);
            let log_of = log_of(node.key(at)).filter(ends_in);
            Unread { digest: node.child(at), is_leaf: node.level() == 1, log_of }
        }));
    }
}
