//! Counts, and scans past deletions.

use super::*;

const ITEM: Digest = Digest([7; 32]);

fn slot(number: u16) -> Key {
    layout::key(ITEM, Part::Data, &[&[layout::SLOTS][..], &number.to_be_bytes()].concat())
}

fn live() -> Option<Bytes> {
    Some(codec::pack(&(9u64, 0u32, Some(("value", 9u64, 1u64, None::<u64>)))))
}

fn deleted() -> Option<Bytes> {
    Some(codec::pack(&(9u64, 0u32, None::<u8>)))
}

impl Grove {
    fn set(&self, state: &mut Tree, keys: impl Iterator<Item = u16>, value: Option<Bytes>) {
        let changes = keys.map(|key| (slot(key), value.clone())).collect();
        state.apply(changes, &self.forest, &self.env.disk);
    }

    fn is_counted(&self, state: &Tree) -> bool {
        state.is_counted(&self.forest, &self.env.disk)
    }
}

#[test]
fn counts_and_scans_agree_with_a_map_at_every_slice_and_through_a_raise() {
    let (mut grove, mut state) = (Grove::new(), Tree::at(None));
    let mut model = BTreeMap::new();
    for round in 0..600 {
        let entropy = &mut *grove.env.entropy;
        let [first, length, kind, start, span, slices] =
            [3000, 300, 3, 3000, 1500, 4].map(|below| number(entropy, below));
        let (keys, value) =
            (first..first + length, [live(), deleted(), None][kind as usize].clone());
        let keys = keys.step_by(1 + round % 2);
        keys.clone().for_each(|key| _ = model.insert(slot(key), value.clone()));
        grove.set(&mut state, keys, value);
        if grove.write_slices(&mut state, slices.into()) {
            state.freeze(if round < 200 { ClusterVersion::V1 } else { ClusterVersion::V2 });
            if round > 300 {
                state.count_too();
            }
        }

        let (start, end) = (slot(start), slot(start + span));
        let view = state.view(&grove.forest, &grove.env.disk);
        for wanted in [Wanted::All, Wanted::Live] {
            let expected = model
                .range(start.clone()..end.clone())
                .filter(|(_, value)| **value == live() || wanted == Wanted::All && value.is_some());
            let expected: Vec<_> = expected.map(|(key, _)| key.to_vec()).collect();
            let found: Vec<_> = view.select(&start, Some(&end), wanted).map(|it| it.0).collect();
            assert_eq!(found, expected, "round {round}");
            if wanted == Wanted::Live {
                assert_eq!(view.count(&start, &end), expected.len() as i64, "round {round}");
            }
        }
        assert!(round != 199 || !grove.is_counted(&state));
    }
    assert!(grove.is_counted(&state));
}

#[test]
fn a_count_reads_two_paths_of_the_tree_and_an_old_tree_gains_its_counts_in_slices() {
    let (mut grove, mut state) = (Grove::new(), Tree::at(None));
    grove.set(&mut state, 0..20_000, live());
    state.freeze(ClusterVersion::V1);
    grove.write_slices(&mut state, usize::MAX);
    let mut checkpoints = 0;
    while !grove.is_counted(&state) {
        state.freeze(ClusterVersion::V2);
        state.count_too();
        assert!(!grove.write_slices(&mut state, 1));
        grove.write_slices(&mut state, usize::MAX);
        checkpoints += 1;
    }
    assert!(checkpoints > 0);

    // Without the leaves in between, it can have read only those at the two ends.
    let (start, end, root) = (slot(10), slot(19_990), state.root().unwrap());
    for digest in grove.reachable(root) {
        let node = Forest::read(digest, &grove.env.disk).unwrap();
        if node.level() == 0 && node.key(0) > &slot(20)[..] && node.key(0) < &slot(19_980)[..] {
            grove.env.disk.delete(Table::Nodes, &digest.0);
        }
    }
    let cold = Forest::open(&grove.env.disk);
    assert_eq!(state.view(&cold, &grove.env.disk).count(&start, &end), 19_980);
    assert_eq!(grove.env.disk.failure(), None);
}

#[test]
fn a_queue_that_is_read_from_its_front_passes_each_deletion_about_once() {
    for (wanted, gone) in [(Wanted::All, None), (Wanted::Live, deleted())] {
        let (mut grove, mut state) = (Grove::new(), Tree::at(None));
        grove.set(&mut state, 0..5000, live());
        grove.flush(&mut state);
        for taken in 0..5000 {
            let view = state.view(&grove.forest, &grove.env.disk);
            let first = view.select(&slot(0), None, wanted).next().unwrap().0;
            assert_eq!(first, slot(taken)[..]);
            grove.set(&mut state, taken..taken + 1, gone.clone());
        }
        assert!(state.walked.get() < 5000 * 40, "{}", state.walked.get());
    }
}

#[test]
fn a_scan_for_live_keys_passes_over_subtrees_of_deleted_ones() {
    let (mut grove, mut state) = (Grove::new(), Tree::at(None));
    grove.set(&mut state, 0..20_000, deleted());
    grove.set(&mut state, 20_000..20_001, live());
    grove.flush(&mut state);
    let view = state.view(&grove.forest, &grove.env.disk);
    assert_eq!(view.select(&slot(0), None, Wanted::Live).count(), 1);
    assert!(state.walked.get() < 10, "{}", state.walked.get());
}

#[test]
fn a_scan_that_has_missed_a_leaf_records_no_gap_over_it() {
    let (mut grove, mut state) = (Grove::new(), Tree::at(None));
    grove.set(&mut state, 0..200, live());
    grove.flush(&mut state);
    // Every other key is deleted, so without their leaves they look like one run of deletions.
    grove.set(&mut state, (0..200).step_by(2), None);
    let (store, batch) = (fixtures::ColdStore::default(), grove.env.disk.start_sync().unwrap());
    rota_core::Store::commit(&store, &batch).unwrap();
    let disk = Disk::new(Arc::new(store));
    let forest = Forest::open(&disk);
    let scan = |from| state.view(&forest, &disk).range(&slot(from), None).count();
    assert_eq!(disk.attempt(Some(&mut Default::default()), || scan(0)), None);
    // A known gap is used only after a real run of deletions has led into it.
    state.apply((0..40).map(|key| (slot(key), None)).collect(), &forest, &disk);
    assert_eq!(state.view(&forest, &disk).range(&slot(0), None).count(), 80);
}
