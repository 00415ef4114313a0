//! Reads the items of one span from a snapshot, in order, holding one path of its tree.

use bytes::Bytes;
use rota_core::{Digest, Span};

use super::pieces::{Piece, Sorter};
use crate::message::MAX_FETCHED_NODES;
use crate::request::Snapshot;
use crate::service::Services;
use crate::state::Node;
use crate::state::layout::{self, ITEMS};

/// A depth-first walk over a snapshot's tree. Its caller fetches the nodes.
pub struct Walk {
    start: Vec<u8>,
    end: Vec<u8>,
    /// A stack of the nodes to come, and whether each is known to be a leaf.
    unread: Vec<(Digest, bool)>,
    sorter: Sorter,
}

impl Walk {
    /// Each of `services` decides which entries of its own items the backup holds.
    pub fn new(snapshot: &Snapshot, span: Span, services: &Services) -> Self {
        let (start, end) = layout::range(ITEMS, span);
        let unread = snapshot.root.map(|root| (root, false)).into_iter().collect();
        Self { start, end, unread, sorter: Sorter::new(services) }
    }

    /// The next leaves, or the one node above them. `None` at the end.
    pub fn wanted(&self) -> Option<Vec<Digest>> {
        let leaves = self.unread.iter().rev().take_while(|(_, is_leaf)| *is_leaf).count();
        let wanted = self.unread.iter().rev().take(leaves.clamp(1, MAX_FETCHED_NODES));
        self.unread.last().map(|_| wanted.map(|&(digest, _)| digest).collect())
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
        if self.unread.is_empty() { self.sorter.take_all() } else { self.sorter.take_full() }
    }

    fn read(&mut self, node: &Node) {
        let (start, end) = (&self.start[..], &self.end[..]);
        if node.level() == 0 {
            let within = node.entries().filter(|(key, _)| (start..end).contains(&&key[..]));
            return within.for_each(|entry| self.sorter.push(entry));
        }
        let children = (node.child_for(start)..node.len()).rev().filter(|&at| node.key(at) < end);
        self.unread.extend(children.map(|at| (node.child(at), node.level() == 1)));
    }
}
