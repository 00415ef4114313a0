//! The map that a Config's body is made of.

#![allow(clippy::unwrap_used)]

use std::collections::BTreeMap;

use rota_core::trie::Trie;
use rota_core::{Digest, RingId, codec, fixtures};

type Map = Trie<RingId, u8>;

/// Every third key shares 56 bits with the others of its kind, which makes a long, thin branch.
fn key(n: usize) -> RingId {
    RingId(if n.is_multiple_of(3) { n as u64 } else { Digest::of("key", &n).prefix() })
}

fn full(entries: usize) -> Map {
    (0..entries).map(|n| (key(n), 0)).collect()
}

#[test]
fn edits_in_any_order_give_the_map_and_the_digest_of_their_outcome() {
    let (mut entropy, mut model, mut trie) =
        (fixtures::SeededEntropy::boxed(1), BTreeMap::new(), Map::default());
    for round in 0..200 {
        let (mut before, old) = (model.clone(), trie.clone());
        for _ in 0..entropy.below(30).unwrap() {
            // It grows and shrinks in turn.
            let is_put = entropy.below(10).unwrap() < [9, 0][round / 50 % 2];
            let (key, value) =
                (key(entropy.below(250).unwrap()), is_put.then(|| entropy.array::<1>()[0] % 2));
            trie.edit([(key, value)]);
            model.remove(&key);
            model.extend(value.map(|value| (key, value)));
        }
        assert!(trie.iter().copied().eq(model.clone()));
        assert_eq!(trie.summary(), model.clone().into_iter().collect::<Map>().summary());
        assert_eq!(trie.summary() == old.summary(), model == before);
        for (place, (key, value)) in model.iter().enumerate() {
            assert_eq!((trie.search(key), trie.nth(place)), (Ok((place, Some(value))), Ok(value)));
        }
        for (key, value) in trie.edits_since(&old) {
            assert_ne!(before.remove(&key), value);
            before.extend(value.map(|value| (key, value)));
        }
        assert_eq!(before, model);
    }
}

#[test]
fn parts_have_the_digest_of_the_whole_and_add_up_to_it() {
    let whole = full(700);
    let mut held = whole.around(u64::MAX / 3, 0);
    while let Some(gap) = held.gap() {
        assert!(whole.iter().any(|(key, _)| held.search(key).is_err()));
        assert!(
            whole
                .iter()
                .all(|(key, _)| held.search(key).is_err() || held.search(key) == whole.search(key))
        );
        let part: Map = codec::unpack(&codec::pack(&whole.around(gap.0, 40))).unwrap();
        assert!(part.summary() == whole.summary() && part.held() <= 40);
        let before = held.weight();
        held = held.with(&part);
        assert!(held.weight() > before);
    }
    assert!(held.iter().eq(whole.iter()));
}

#[test]
fn no_changed_byte_leaves_a_part_its_digest() {
    let whole = full(100);
    let bytes = codec::pack(&whole.around(u64::MAX / 3, 0));
    for (at, bit) in (0..bytes.len()).flat_map(|at| [(at, 1), (at, 2), (at, 64)]) {
        let mut changed = bytes.to_vec();
        changed[at] ^= bit;
        assert!(
            codec::unpack::<Map>(&changed)
                .ok()
                .is_none_or(|part| part.summary() != whole.summary())
        );
    }
}

#[test]
fn pieces_that_nest_too_deep_or_hide_an_empty_subtree_are_refused() {
    let (leaf, fork, stub) = ([0, 0], 1, 2);
    let nested = |forks: u8| {
        let pieces = [vec![fork; forks.into()], leaf.repeat(usize::from(forks) + 1)].concat();
        codec::unpack::<Map>(&[&[codec::FORMAT, 2 * forks + 1], &pieces[..]].concat()).is_ok()
    };
    let hiding = |len| {
        codec::unpack::<Map>(
            &[&[codec::FORMAT, 1, stub, len][..], &codec::encode(&Digest([0; 32]))].concat(),
        )
        .is_ok()
    };
    assert_eq!([nested(64), nested(65), hiding(1), hiding(0)], [true, false, true, false]);
}
