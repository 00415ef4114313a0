//! The shape of a blob's tree.

#![allow(clippy::unwrap_used)]

use std::collections::BTreeMap;

use bytes::Bytes;
use rota_core::{Digest, codec};
use rota_dbqs::blob::{Builder, Child, FANOUT, Node, empty_leaf};
use rota_dbqs::chunk_key;

/// Returns the depth of the tree.
fn read(key: Digest, chunks: &BTreeMap<Digest, Bytes>, data: &mut Vec<u8>) -> usize {
    let (node, start) = (Node::parse(&chunks[&key]).unwrap(), data.len());
    let depth = match &node {
        Node::Leaf(bytes) => {
            data.extend(bytes);
            0
        }
        Node::Index(children) => {
            1 + children.iter().map(|child| read(child.key, chunks, data)).max().unwrap()
        }
    };
    assert_eq!(node.bytes(), Some((data.len() - start) as u64));
    depth
}

#[test]
fn a_tree_grows_a_level_when_an_index_overflows() {
    for (leaves, depth) in [(0, 0), (1, 0), (2, 1), (FANOUT, 1), (FANOUT + 1, 2), (2 * FANOUT, 2)] {
        let (mut builder, mut chunks, mut written) = (Builder::default(), Vec::new(), Vec::new());
        for leaf in 0..leaves {
            chunks.extend(builder.push([empty_leaf(), leaf.to_be_bytes().into()].concat()));
            written.extend(leaf.to_be_bytes());
        }
        let (last, root) = builder.finish();
        let chunks = chunks
            .into_iter()
            .chain(last)
            .map(|chunk| (chunk_key(chunk.bytes()), chunk.bytes().clone()))
            .collect();
        let mut data = Vec::new();
        assert_eq!(read(root, &chunks, &mut data), depth, "{leaves} leaves");
        assert_eq!(data, written);
    }
}

#[test]
fn a_malformed_index_is_refused() {
    let index = |sizes: &[u64]| {
        Node::parse(&codec::pack(
            &sizes.iter().map(|&bytes| Child { key: Digest([0; 32]), bytes }).collect::<Vec<_>>(),
        ))
    };
    assert_eq!(index(&[1, 2]).unwrap().bytes(), Some(3));
    assert_eq!(index(&[u64::MAX, 1]).unwrap().bytes(), None);
    assert_eq!(
        [index(&[]), index(&[1, 0]), index(&[1; FANOUT + 1]), Node::parse(&Bytes::new())],
        [None, None, None, None]
    );
}
