use bytes::Bytes;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rota_core::{ClusterVersion, codec};
use rota_dbft::workbench::Workbench;
use serde::de::DeserializeOwned;

use super::contents::STEP_BLOCKS;
use super::*;

const NOON: Time = Time(1_700_000_000_000_000_000);

struct Bench(Workbench, Time, User);

fn at(directory: Id, name: &str) -> Place {
    Place { directory, name: name.to_owned().into() }
}

fn unpacked<T: DeserializeOwned>(outcome: rota_dbft::Outcome) -> Result<T, Fault> {
    let rota_dbft::Outcome::Done(reply) = outcome else { panic!("{outcome:?}") };
    codec::unpack(&reply).unwrap()
}

impl Bench {
    fn new() -> Self {
        Self(Workbench::of(ClusterVersion::NEWEST, SERVICE, FileSystem), NOON, User::default())
    }

    fn run(&mut self, action: Action) -> Result<Done, Fault> {
        unpacked(self.0.execute(codec::pack(&Operation {
            now: self.1,
            user: self.2.clone(),
            action,
        })))
    }

    fn ask<T: DeserializeOwned>(&mut self, query: Query) -> Result<T, Fault> {
        unpacked(self.0.query(codec::pack(&query)))
    }

    fn create(&mut self, directory: Id, name: &str, new: New) -> Result<Id, Fault> {
        let done = self.run(Action::Create {
            place: at(directory, name),
            new,
            changes: Changes::default(),
        });
        done.map(|done| done.file.unwrap().id)
    }

    fn write(&mut self, file: Id, offset: u64, bytes: impl Into<Bytes>) -> Result<Done, Fault> {
        self.run(Action::Write { file, offset, bytes: bytes.into() })
    }

    fn read(&mut self, file: Id, offset: u64, length: u32) -> Bytes {
        self.ask::<Contents>(Query::Read { file, offset, length }).unwrap().bytes
    }

    fn resize(&mut self, file: Id, size: u64) -> Result<Done, Fault> {
        let changes = Changes { size: Some(size), ..Changes::default() };
        self.run(Action::Change { file, changes, if_changed_at: None })
    }

    fn rename(&mut self, from: Place, to: Place) -> Option<Fault> {
        self.run(Action::Rename { from, to }).err()
    }

    fn remove(&mut self, place: Place, is_directory: bool) -> Option<Fault> {
        self.run(Action::Remove { place, is_directory }).err()
    }

    fn stat(&mut self, id: Id) -> Result<Attributes, Fault> {
        self.ask(Query::Attributes(id))
    }

    fn page(&mut self, directory: Id, after: u64, most: u32) -> (Vec<Bytes>, u64, bool) {
        let Listing { entries, is_last, .. } =
            self.ask(Query::List { directory, after, most }).unwrap();
        let last = entries.last().unwrap().cookie;
        (entries.into_iter().map(|entry| entry.name).collect(), last, is_last)
    }

    /// One byte in each block of more than two steps.
    fn large_file(&mut self) -> Id {
        let file = self.create(Id::ROOT, "large", New::File).unwrap();
        (0..2 * STEP_BLOCKS + 9).for_each(|block| _ = self.write(file, block << 15, "x").unwrap());
        file
    }
}

#[test]
fn a_file_reads_as_a_vector_does_through_writes_holes_and_truncations() {
    let (mut bench, mut rng, mut model) = (Bench::new(), ChaCha8Rng::seed_from_u64(0), Vec::new());
    let file = bench.create(Id::ROOT, "file", New::File).unwrap();
    let mut near_an_edge =
        || (rng.random_range(0..5usize) << 15) + [0, 1, 9000, 32_767][rng.random_range(0..4)];
    for step in 1..=255 {
        let (offset, length) = (near_an_edge(), near_an_edge() / 2);
        if step % 3 == 0 {
            bench.resize(file, offset as u64).unwrap();
            model.resize(offset, 0);
        } else if length > 0 {
            bench.write(file, offset as u64, vec![step; length]).unwrap();
            model.resize(model.len().max(offset + length), 0);
            model[offset..offset + length].fill(step);
        }
        let (offset, length) = (near_an_edge(), near_an_edge());
        let wanted = &model[offset.min(model.len())..model.len().min(offset + length)];
        assert!(bench.read(file, offset as u64, length as u32) == wanted, "step {step}");
        assert!(bench.read(file, 0, u32::MAX) == model, "step {step}");
    }
    assert_eq!(bench.remove(at(Id::ROOT, "file"), false), None);
    assert_eq!(bench.ask(Query::Usage), Ok(Usage::default()));
}

#[test]
fn a_rename_keeps_the_inode_replaces_its_own_kind_and_never_makes_a_loop() {
    let (mut bench, root) = (Bench::new(), Id::ROOT);
    let [a, b] = ["a", "b"].map(|name| bench.create(root, name, New::Directory).unwrap());
    let inner = bench.create(a, "inner", New::Directory).unwrap();
    let [file, old] = ["file", "old"].map(|name| bench.create(root, name, New::File).unwrap());
    for (from, to, fault) in [
        (at(root, "a"), at(inner, "a"), Fault::Invalid),
        (at(root, "a"), at(a, "inner"), Fault::Invalid),
        (at(root, "b"), at(root, "a"), Fault::NotEmpty),
        (at(a, "inner"), at(root, "a"), Fault::NotEmpty),
        (at(root, "b"), at(root, "file"), Fault::NotADirectory),
        (at(root, "file"), at(root, "b"), Fault::IsADirectory),
        (at(root, "none"), at(root, "b"), Fault::NotFound),
        (at(a, ".."), at(root, "c"), Fault::Invalid),
        (at(root, "b"), at(b, "."), Fault::Invalid),
        (at(root, "file"), at(old, "x"), Fault::NotADirectory),
    ] {
        assert_eq!(bench.rename(from.clone(), to.clone()), Some(fault), "{from:?} to {to:?}");
    }
    assert_eq!(bench.rename(at(root, "file"), at(root, "file")), None);
    assert_eq!(bench.rename(at(root, "file"), at(root, "old")), None);
    assert_eq!(bench.rename(at(a, "inner"), at(root, "b")), None);
    let mut look = |place| bench.ask::<Attributes>(Query::Lookup(place)).map(|found| found.id);
    assert_eq!(
        [at(root, "old"), at(root, "b"), at(inner, "..")].map(&mut look),
        [file, inner, root].map(Ok)
    );
    assert_eq!(look(at(root, "file")), Err(Fault::NotFound));
    assert_eq!([old, b].map(|id| bench.stat(id).err()), [Some(Fault::Stale); 2]);
    assert_eq!([root, a].map(|id| bench.stat(id).unwrap().links), [4, 2]);
}

#[test]
fn a_file_lives_until_its_last_name_goes_and_its_number_never_returns() {
    let (mut bench, root) = (Bench::new(), Id::ROOT);
    let file = bench.create(root, "a", New::FileWithToken([1; 8])).unwrap();
    let again =
        [New::FileWithToken([1; 8]), New::FileUnlessThere, New::FileWithToken([2; 8]), New::File];
    assert_eq!(
        again.map(|new| bench.create(root, "a", new)),
        [Ok(file), Ok(file), Err(Fault::Exists), Err(Fault::Exists)]
    );
    bench.write(file, 0, "kept").unwrap();
    bench.run(Action::Link { file, place: at(root, "b") }).unwrap();
    assert_eq!(bench.remove(at(root, "a"), true), Some(Fault::NotADirectory));
    assert_eq!(bench.remove(at(root, "a"), false), None);
    assert_eq!(bench.read(file, 0, 9), "kept");
    assert_eq!(bench.remove(at(root, "b"), false), None);
    assert!(bench.create(root, "a", New::File).unwrap() > file);
    assert_eq!(bench.write(file, 0, "lost").err(), Some(Fault::Stale));
}

#[test]
fn a_listing_goes_on_from_its_cookie_whatever_has_changed_meanwhile() {
    let (mut bench, root) = (Bench::new(), Id::ROOT);
    for name in ["d", "c", "b", "a"] {
        bench.create(root, name, New::File).unwrap();
    }
    let (names, cookie, is_last) = bench.page(root, 0, 4);
    assert!(names == [".", "..", "d", "c"] && !is_last);
    assert_eq!(["d", "c"].map(|name| bench.remove(at(root, name), false)), [None; 2]);
    let (names, _, is_last) = bench.page(root, cookie, 2);
    assert!(names == ["b", "a"] && is_last);
}

#[test]
fn times_come_from_the_callers_rise_with_every_change_and_recover_from_a_bad_clock() {
    let mut bench = Bench::new();
    let file = bench.create(Id::ROOT, "file", New::File).unwrap();
    for (now, expected) in [
        (NOON.0, NOON.0 + 1),
        (NOON.0 - 1000, NOON.0 + 2),
        (u64::MAX, u64::MAX),
        (NOON.0 + 9, NOON.0 + 9),
    ] {
        bench.1 = Time(now);
        let (_, after) = bench.write(file, 0, "x").unwrap().changed[0];
        assert_eq!((after.changed.0, after.modified.0, after.accessed), (expected, expected, NOON));
    }
    let guarded =
        |time| Action::Change { file, changes: Changes::default(), if_changed_at: Some(time) };
    assert_eq!(bench.run(guarded(NOON)).err(), Some(Fault::ChangedMeanwhile));
    assert!(bench.run(guarded(Time(NOON.0 + 9))).is_ok());
}

#[test]
fn what_is_at_a_limit_is_taken_and_one_more_changes_nothing() {
    let (mut bench, root) = (Bench::new(), Id::ROOT);
    let file = bench.create(root, &"n".repeat(MAX_NAME_BYTES), New::File).unwrap();
    let link = |bytes| New::Symlink(vec![b't'; bytes].into());
    bench.create(root, "link", link(MAX_TARGET_BYTES)).unwrap();
    bench.write(file, MAX_FILE_BYTES - 1, "x").unwrap();
    let usage = bench.ask::<Usage>(Query::Usage);
    assert_eq!(
        bench.create(root, &"n".repeat(MAX_NAME_BYTES + 1), New::File),
        Err(Fault::NameTooLong)
    );
    assert_eq!(bench.create(root, "long", link(MAX_TARGET_BYTES + 1)), Err(Fault::NameTooLong));
    assert_eq!(
        ["", "a/b", "a\0"].map(|name| bench.create(root, name, New::File)),
        [Err(Fault::Invalid); 3]
    );
    assert_eq!(
        [MAX_FILE_BYTES, u64::MAX].map(|at| bench.write(file, at, "x").err()),
        [Some(Fault::TooLarge); 2]
    );
    assert_eq!(bench.resize(file, MAX_FILE_BYTES + 1).err(), Some(Fault::TooLarge));
    assert_eq!(bench.resize(root, 0).err(), Some(Fault::IsADirectory));
    assert_eq!(bench.ask(Query::Usage), usage);
    assert_eq!(bench.read(file, u64::MAX, 9), "");
}

#[test]
fn a_large_file_shrinks_in_steps_and_leaves_nothing_behind() {
    let mut bench = Bench::new();
    let file = bench.large_file();
    assert_eq!(
        [(); 3].map(|()| bench.resize(file, 1).unwrap().shrinking),
        [Some(file), Some(file), None]
    );
    bench.resize(file, 1 << 16).unwrap();
    assert_eq!(bench.read(file, 0, 1 << 16).iter().filter(|&&byte| byte > 0).count(), 1);
    assert_eq!(bench.ask(Query::Usage), Ok(Usage { files: 1, bytes: 1 << 15 }));
}

#[test]
fn a_sparse_file_shrinks_in_steps_of_its_data_and_not_of_its_holes() {
    let mut bench = Bench::new();
    let file = bench.large_file();
    bench.write(file, MAX_FILE_BYTES / 2, "x").unwrap();
    bench.resize(file, MAX_FILE_BYTES).unwrap();
    let steps = (1..).find(|_| bench.resize(file, 1).unwrap().shrinking.is_none());
    assert_eq!(steps, Some(4));
    assert_eq!(bench.ask(Query::Usage), Ok(Usage { files: 1, bytes: 1 }));
}

#[test]
fn the_blocks_of_a_large_file_that_has_been_emptied_or_removed_are_swept() {
    let mut bench = Bench::new();
    let file = bench.large_file();
    assert_eq!(bench.resize(file, 0).unwrap().shrinking, None);
    bench.write(file, (STEP_BLOCKS << 15) + 1, "y").unwrap();
    assert!((0..9).any(|_| !bench.0.tick(&[0, 1])) && bench.0.entries() < 50);
    assert_eq!(bench.read(file, STEP_BLOCKS << 15, 9), "\0y");

    assert_eq!(bench.rename(at(Id::ROOT, "large"), at(Id::ROOT, "small")), None);
    bench.large_file();
    assert_eq!(bench.remove(at(Id::ROOT, "large"), false), None);
    assert!(bench.0.entries() > STEP_BLOCKS as usize);
    assert!((0..9).any(|_| !bench.0.tick(&[0, 1])));
    assert!(bench.0.entries() < 50);
}

#[test]
fn a_user_changes_only_what_its_rights_allow() {
    let (mut bench, root) = (Bench::new(), Id::ROOT);
    let set = |bench: &mut Bench, file, changes| {
        bench.run(Action::Change { file, changes, if_changed_at: None }).err()
    };
    let mode = |mode| Changes { mode: Some(mode), ..Changes::default() };
    let [closed, shared] =
        ["closed", "shared"].map(|name| bench.create(root, name, New::Directory).unwrap());
    let [private, tool] =
        ["private", "tool"].map(|name| bench.create(shared, name, New::File).unwrap());
    assert_eq!(
        [(shared, 0o3777), (tool, 0o4777)].map(|(file, bits)| set(&mut bench, file, mode(bits))),
        [None; 2]
    );

    bench.2 = User { uid: 7, gid: 7, groups: Vec::new() };
    assert_eq!(bench.create(closed, "file", New::File), Err(Fault::Denied));
    assert_eq!(
        [bench.write(private, 0, "x").err(), bench.resize(private, 0).err()],
        [Some(Fault::Denied); 2]
    );
    assert_eq!(
        [bench.remove(at(shared, "private"), false), set(&mut bench, private, mode(0o666))],
        [Some(Fault::NotOwner); 2]
    );
    assert_eq!(bench.write(tool, 0, "x").unwrap().changed[0].1.mode, 0o777);
    let touch = |time| Changes { modified: Some(time), ..Changes::default() };
    assert_eq!(
        [NOON, Time(1)].map(|time| set(&mut bench, tool, touch(time))),
        [None, Some(Fault::NotOwner)]
    );

    let own = bench.create(shared, "own", New::File).unwrap();
    assert_eq!(
        set(&mut bench, own, Changes { uid: Some(0), ..Changes::default() }),
        Some(Fault::NotOwner)
    );
    assert_eq!([set(&mut bench, own, mode(0o2444)), bench.write(own, 0, "x").err()], [None; 2]);
    assert_eq!(bench.stat(own).map(|own| (own.uid, own.gid, own.mode)), Ok((7, 0, 0o444)));
    assert_eq!(bench.rename(at(shared, "own"), at(closed, "own")), Some(Fault::Denied));
}

#[test]
fn an_entry_keeps_its_cookie_when_it_is_renamed_or_replaced() {
    let (mut bench, root) = (Bench::new(), Id::ROOT);
    let cookies = |bench: &mut Bench| {
        let query = Query::List { directory: root, after: 2, most: 9 };
        let entries = bench.ask::<Listing>(query).unwrap().entries.into_iter();
        entries.map(|entry| entry.cookie).collect::<Vec<_>>()
    };
    ["a", "b"].iter().for_each(|name| _ = bench.create(root, name, New::File));
    let before = cookies(&mut bench);
    bench.create(root, "edited", New::File).unwrap();
    assert_eq!(bench.rename(at(root, "a"), at(root, "z")), None);
    assert_eq!(bench.rename(at(root, "edited"), at(root, "b")), None);
    assert_eq!(cookies(&mut bench), before);
}

#[test]
fn an_exclusive_creation_is_repeated_only_by_its_user_and_until_the_first_change() {
    let mut bench = Bench::new();
    let create = |bench: &mut Bench, uid| {
        bench.2.uid = uid;
        bench.create(Id::ROOT, "lock", New::FileWithToken([1; 8]))
    };
    let file = create(&mut bench, 7).unwrap();
    assert_eq!([create(&mut bench, 8), create(&mut bench, 7)], [Err(Fault::Exists), Ok(file)]);
    bench.write(file, 0, "x").unwrap();
    assert_eq!(create(&mut bench, 7), Err(Fault::Exists));
}
