mod counts;

use std::sync::Arc;

use rota_core::{Entropy, Env, Table, codec, fixtures};

use super::layout::{ITEMS, LOG, Part};
use super::*;

const NODE_BYTES: usize = 256;
const GEOMETRY: Geometry =
    Geometry { node_bytes: NODE_BYTES, slice_keys: 100, ..Geometry::STANDARD };

type Model = BTreeMap<Bytes, Bytes>;

struct Grove {
    env: Env,
    forest: Forest,
}

fn key(number: u16) -> Bytes {
    number.to_be_bytes().to_vec().into()
}

fn number(entropy: &mut dyn Entropy, below: u16) -> u16 {
    u16::from_le_bytes(entropy.array()) % below
}

impl Grove {
    fn new() -> Self {
        let env = fixtures::env(0);
        Self { forest: Forest::open(&env.disk), env }
    }

    fn flush(&mut self, state: &mut Tree) -> Option<Digest> {
        state.freeze(ClusterVersion::V2);
        assert!(self.write_slices(state, usize::MAX));
        state.root()
    }

    /// Whether that was all.
    fn write_slices(&mut self, state: &mut Tree, slices: usize) -> bool {
        state.flush(slices, GEOMETRY, &mut self.forest, &mut self.env.disk);
        state.is_flushed()
    }

    fn grow(&mut self, root: Option<Digest>, keys: std::ops::Range<u16>, value: u8) -> Digest {
        let mut state = Tree::at(root);
        keys.for_each(|n| state.write(key_of(&[&key(n)]), Some(vec![value; 8].into())));
        self.flush(&mut state).unwrap()
    }

    fn contents(&self, root: Option<Digest>) -> Model {
        let contents = Tree::at(root).view(&self.forest, &self.env.disk).range(&[], None).collect();
        assert_eq!(self.env.disk.failure(), None);
        contents
    }

    fn keep_only(&mut self, roots: &[Digest]) {
        self.forest.retain(roots, &mut self.env.disk);
        while self.forest.has_garbage() {
            self.forest.collect(&mut self.env.disk);
        }
    }

    fn stored(&self) -> usize {
        self.env.disk.keys(Table::Nodes, b"").len()
    }

    fn reachable(&self, root: Digest) -> Vec<Digest> {
        let node = Forest::read(root, &self.env.disk).unwrap();
        node.children().flat_map(|child| self.reachable(child)).chain([root]).collect()
    }

    fn join(&mut self, parts: &[(Digest, u16, u16)]) -> Option<Digest> {
        let parts: Vec<_> = parts
            .iter()
            .map(|&(root, start, end)| Cut { root, start: key(start).into(), end: key(end).into() })
            .collect();
        let mut fresh = Fresh::new();
        let root =
            Editor::new(GEOMETRY, ClusterVersion::V2, &self.forest, &self.env.disk, &mut fresh)
                .join(&parts)
                .unwrap();
        root.inspect(|&root| self.forest.store_tree(root, &fresh, &mut self.env.disk))
    }

    /// Fetches at most `most` nodes, and returns how many it did.
    fn download(&mut self, root: Digest, source: &Self, most: usize) -> usize {
        let (mut wanted, mut fetched) = (Vec::new(), 0);
        let mut download =
            Download::start(root, &Fresh::new(), &mut wanted, &mut self.forest, &mut self.env.disk);
        while let Some(digest) = wanted.pop().filter(|_| fetched < most) {
            let node = Arc::new(Forest::read(digest, &source.env.disk).unwrap());
            download.take(digest, node, &mut wanted, &mut self.forest, &mut self.env.disk);
            fetched += 1;
        }
        assert_eq!(download.is_done(), fetched < most);
        fetched
    }
}

#[test]
fn a_state_behaves_as_a_map_while_old_roots_stay_whole_and_garbage_goes() {
    let (mut grove, mut state, mut model) = (Grove::new(), Tree::at(None), Model::new());
    let mut snapshots = Vec::new();
    for round in 0..120 {
        let entropy = &mut *grove.env.entropy;
        let (first, count) = (number(entropy, 2000), number(entropy, 400));
        for n in first..first + count {
            let n = if round % 2 == 0 { n } else { number(entropy, 2400) };
            let size = [None, Some(3), Some(20), Some(600)]
                [usize::from(number(entropy, 4)) * usize::from(round % 3 != 0)];
            let value = size.map(|size| Bytes::from(vec![round; size]));
            state.write(key_of(&[&key(n)]), value.clone());
            match value {
                Some(value) => model.insert(key(n), value),
                None => model.remove(&key(n)),
            };
        }
        let (start, end) = (key(first / 2), key(first + 50));
        let view = state.view(&grove.forest, &grove.env.disk);
        let expected: Vec<_> =
            model.range(start.clone()..end.clone()).map(|(k, v)| (k.clone(), v.clone())).collect();
        assert_eq!(view.range(&start, Some(&end)).collect::<Vec<_>>(), expected);
        assert_eq!(view.get(&start), model.get(&start).cloned());

        snapshots.push((grove.flush(&mut state), model.clone()));
        snapshots.drain(..snapshots.len().saturating_sub(3));
        let roots: Vec<_> = snapshots.iter().filter_map(|(root, _)| *root).collect();
        grove.keep_only(&roots);
        snapshots.iter().for_each(|(root, model)| assert_eq!(&grove.contents(*root), model));
        let reachable: std::collections::BTreeSet<_> =
            roots.iter().flat_map(|&root| grove.reachable(root)).collect();
        assert_eq!(grove.stored(), reachable.len());
    }
    grove.keep_only(&[]);
    assert_eq!(grove.stored(), 0);
}

#[test]
fn a_flush_and_a_cut_cost_what_changed_and_not_the_size_of_the_state() {
    let mut grove = Grove::new();
    let large = grove.grow(None, 0..30_000, 0);
    let before = grove.stored();
    let changed = grove.grow(Some(large), 777..778, 1);
    let half = grove.join(&[(changed, 12_345, 23_456)]);
    assert!(
        before > 2000 && grove.stored() < before + 30,
        "{before} nodes became {}",
        grove.stored()
    );
    assert_eq!(grove.contents(half).len(), 23_456 - 12_345);
}

#[test]
fn large_values_are_written_once_and_freed_a_few_in_each_commit() {
    const LARGE: usize = 1 << 20;
    let store = Arc::new(rota_core::MemoryStore::default());
    let (mut grove, mut state) = (Grove::new(), Tree::default());
    grove.env.disk = Disk::new(store.clone());
    let commit = |disk: &mut Disk| {
        let batch = disk.start_sync().unwrap();
        rota_core::Store::commit(&*store, &batch).unwrap();
        disk.finish_sync();
        batch.bytes()
    };
    for number in 0..40 {
        state.write(key_of(&[&key(number)]), Some(vec![0; LARGE].into()));
        let root = grove.flush(&mut state).unwrap();
        grove.keep_only(&[root]);
        assert_eq!(commit(&mut grove.env.disk) / LARGE, 1);
    }

    grove.forest.retain(&[], &mut grove.env.disk);
    let mut commits = 0;
    while grove.forest.has_garbage() {
        grove.forest.collect(&mut grove.env.disk);
        commit(&mut grove.env.disk);
        commits += 1;
    }
    assert!((8..=11).contains(&commits), "{commits}");
    assert_eq!(grove.stored(), 0);
}

#[test]
fn parts_of_trees_of_any_height_join_into_one() {
    let mut grove = Grove::new();
    let (tall, short) = (grove.grow(None, 0..3000, 0), grove.grow(None, 2990..3010, 1));
    for _ in 0..100 {
        let mut cuts: [u16; 4] =
            std::array::from_fn(|_| 2900 + number(&mut *grove.env.entropy, 130));
        cuts[0] = number(&mut *grove.env.entropy, 3000);
        cuts.sort_unstable();
        let parts = [(tall, cuts[0], cuts[1]), (short, cuts[1], cuts[2]), (tall, cuts[2], cuts[3])];
        let cut = |&(root, start, end)| {
            grove
                .contents(Some(root))
                .into_iter()
                .filter(move |(k, _)| (key(start)..key(end)).contains(k))
        };
        let mut expected: Model = parts.iter().flat_map(cut).collect();
        let joined = grove.join(&parts);
        assert_eq!(grove.contents(joined), expected, "{cuts:?}");

        let written = grove.grow(joined, 2995..2996, 2);
        expected.insert(key(2995), vec![2; 8].into());
        assert_eq!(grove.contents(Some(written)), expected);
    }
}

#[test]
fn a_download_resumes_and_fetches_only_what_differs() {
    let (mut source, mut copy) = (Grove::new(), Grove::new());
    let first = source.grow(None, 0..5000, 0);
    let nodes = source.stored();
    copy.download(first, &source, nodes / 2);
    assert!(copy.download(first, &source, usize::MAX) < nodes / 2 + 10);
    let second = source.grow(Some(first), 100..101, 1);
    assert!(copy.download(second, &source, usize::MAX) < 8);
    copy.keep_only(&[second]);
    assert_eq!(copy.contents(Some(second)), source.contents(Some(second)));
    assert_eq!(copy.stored(), source.reachable(second).len());
}

#[test]
fn an_abandoned_download_is_collected() {
    let (mut source, mut copy) = (Grove::new(), Grove::new());
    let root = source.grow(None, 0..5000, 0);
    copy.download(root, &source, 200);
    assert!(copy.stored() > 100);
    copy.keep_only(&[]);
    assert_eq!(copy.stored(), 0);
}

#[test]
fn a_damaged_node_is_refused_and_never_panics() {
    let entries = [(key(1), Bytes::from(vec![7; 32])), (key(2), Bytes::from(vec![8; 32]))];
    let good = Node::new(1, &entries).bytes().clone();
    assert!(Node::parse(good.clone()).is_some());
    assert!((0..good.len()).all(|length| Node::parse(good.slice(..length)).is_none()));
    for (at, flip) in (0..good.len()).flat_map(|at| [(at, 1), (at, 0x80)]) {
        let mut bytes = good.to_vec();
        bytes[at] ^= flip;
        if let Some(node) = Node::parse(bytes.into()) {
            assert_eq!(node.entries().count(), node.len());
            assert!(node.children().count() <= node.len());
        }
    }
}

#[test]
fn a_flush_in_slices_hides_no_write_and_ends_at_the_same_root_whatever_comes_between() {
    let roots = [false, true].map(|is_interrupted| {
        let mut grove = Grove::new();
        let base = grove.grow(None, 0..1000, 1);
        let (mut state, mut model) = (Tree::at(Some(base)), grove.contents(Some(base)));
        let mut write = |state: &mut Tree, number: u16, value: Option<&'static str>| {
            state.write(key_of(&[&key(number)]), value.map(Bytes::from));
            model.remove(&key(number));
            model.extend(value.map(|value| (key(number), Bytes::from(value))));
            model.clone()
        };
        (0..450).for_each(|n| _ = write(&mut state, 3 * n, (n % 2 == 0).then_some("frozen")));
        state.freeze(ClusterVersion::V2);
        let mut turns = 0;
        while is_interrupted && !grove.write_slices(&mut state, 1) {
            turns += 1;
            write(&mut state, 6 * turns, None);
            let expected = write(&mut state, 1347 - 6 * turns, Some("later"));
            grove.keep_only(&[state.root().unwrap()]);
            let view = state.view(&grove.forest, &grove.env.disk);
            assert_eq!(view.range(&[], None).collect::<Model>(), expected);
            assert!((0..1400).all(|n| view.get(&key(n)) == expected.get(&key(n)).cloned()));
        }
        assert_eq!(turns, if is_interrupted { 4 } else { 0 });
        grove.write_slices(&mut state, usize::MAX);
        state.root()
    });
    assert_eq!(roots[0], roots[1]);
}

#[test]
fn a_search_agrees_with_a_plain_one_however_alike_the_keys() {
    let (long, mut entropy) = ([1; 9], fixtures::SeededEntropy::boxed(0));
    let pieces: [&[u8]; 5] = [&[], &[0], &[1], &[u8::MAX], &long];
    let mut draw = || entropy.array::<4>().map(|n| pieces[usize::from(n % 5)]).concat();
    for (count, shared) in (0..40).flat_map(|count| pieces.map(|shared| (count, shared))) {
        let entries = (0..count).map(|_| ([shared, &draw()].concat().into(), Bytes::new()));
        let entries = Vec::from_iter(entries.collect::<Model>());
        let node = Node::new(0, &entries);
        for sought in (0..50).map(|n| [&shared[..n % 2 * shared.len()], &draw()].concat()) {
            let plain = entries.binary_search_by(|(key, _)| key[..].cmp(&sought));
            assert_eq!(node.search(&sought), plain, "{sought:?} in {entries:?}");
        }
    }
}

fn data_key(item: u8, first: u8, number: u16) -> Key {
    key_of(&[&[ITEMS], &[item; 32], &[Part::Data as u8, first], &key(number)])
}

#[test]
fn a_log_goes_into_the_tree_ahead_of_other_writes_and_in_larger_leaves() {
    let (mut grove, mut state) = (Grove::new(), Tree::at(None));
    for (first, number) in (0..500).flat_map(|number| [(0, number), (LOG, number)]) {
        state.write(data_key(1, first, number), Some(key(number)));
    }
    let all = |state: &Tree, grove: &Grove| -> Model {
        state.view(&grove.forest, &grove.env.disk).range(&[], None).collect()
    };
    let written = all(&state, &grove);
    state.freeze_logs(ClusterVersion::V2);
    while !grove.write_slices(&mut state, 1) {
        assert_eq!(all(&state, &grove), written);
    }
    let stored = grove.contents(state.root());
    assert!(stored.len() == 500 && stored.keys().all(|key| key[34] == LOG));

    let root = grove.flush(&mut state).unwrap();
    assert_eq!(grove.contents(Some(root)), written);
    let read = |digest| Forest::read(digest, &grove.env.disk).unwrap();
    let leaves = grove.reachable(root).into_iter().map(read).filter(|node| node.level() == 0);
    let (logged, others): (Vec<_>, Vec<_>) = leaves.partition(|leaf| leaf.key(0)[34] == LOG);
    assert!(3 * logged.len() < others.len(), "{} and {}", logged.len(), others.len());
}

#[test]
fn writes_to_many_logs_wait_for_the_checkpoint() {
    let mut state = Tree::at(None);
    for item in 0..=MAX_EARLY_LOGS as u8 {
        assert!(state.has_few_logs());
        (0..3).for_each(|number| state.write(data_key(item, LOG, number), None));
    }
    assert!(!state.has_few_logs());
}
