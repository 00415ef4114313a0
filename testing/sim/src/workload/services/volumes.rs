//! Calls on a volume, with few enough names that they often collide.

use bytes::Bytes;
use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;
use rota_core::codec;
use rota_dbft::Kind;
use rota_fs::{self as fs, Action, Changes, Done, Fault, Id, New, Operation, Place, Query, User};

use super::mirror::Script;

/// All that were ever made, so some are stale.
#[derive(Default)]
pub(super) struct Volumes {
    files: Vec<Id>,
    directories: Vec<Id>,
    now: fs::Time,
}

impl Volumes {
    fn file(&self, rng: &mut ChaCha8Rng) -> Id {
        let among = if rng.random_bool(0.9) { &self.files } else { &self.directories };
        among.choose(rng).copied().unwrap_or(Id::ROOT)
    }

    fn place(&self, rng: &mut ChaCha8Rng) -> Place {
        let directory = match rng.random_range(0..20) {
            0 => self.file(rng),
            1..10 => self.directories.choose(rng).copied().unwrap_or(Id::ROOT),
            _ => Id::ROOT,
        };
        let names =
            if rng.random_bool(0.9) { ["a", "b", "c", "d"] } else { [".", "..", "", "a/b"] };
        Place { directory, name: names[rng.random_range(0..names.len())].into() }
    }

    fn action(&self, rng: &mut ChaCha8Rng) -> Action {
        let (file, place) = (self.file(rng), self.place(rng));
        match rng.random_range(0..12) {
            0..4 => {
                let new = match rng.random_range(0..6) {
                    0 => New::File,
                    1 => New::FileUnlessThere,
                    2 => New::FileWithToken([rng.random_range(0..2); 8]),
                    3 => New::Symlink("elsewhere".into()),
                    _ => New::Directory,
                };
                Action::Create { place, new, changes: self.changes(rng) }
            }
            4 => Action::Link { file, place },
            5 => Action::Remove { place, is_directory: rng.random() },
            6 | 7 => Action::Rename { from: place, to: self.place(rng) },
            8 | 9 => {
                let bytes = vec![rng.random(); rng.random_range(0..300)].into();
                Action::Write { file, offset: offset(rng), bytes }
            }
            _ => {
                let if_changed_at = rng.random_bool(0.1).then_some(self.now);
                Action::Change { file, changes: self.changes(rng), if_changed_at }
            }
        }
    }

    fn changes(&self, rng: &mut ChaCha8Rng) -> Changes {
        let [mode, uid, gid, size, accessed, modified] = [(); 6].map(|()| rng.random_bool(0.15));
        Changes {
            mode: mode.then(|| rng.random_range(0..0o10000)),
            uid: uid.then(|| rng.random_range(0..2)),
            gid: gid.then(|| rng.random_range(0..2)),
            size: size.then(|| offset(rng)),
            accessed: accessed.then_some(self.now),
            modified: modified.then_some(self.now),
        }
    }

    fn query(&self, rng: &mut ChaCha8Rng) -> Query {
        let (file, place) = (self.file(rng), self.place(rng));
        match rng.random_range(0..6) {
            0 => Query::Attributes(file),
            1 => Query::Lookup(place),
            2 => Query::List { directory: place.directory, after: 0, most: rng.random_range(1..5) },
            3 => Query::Read { file, offset: offset(rng), length: 400 },
            4 => Query::Target(file),
            _ => Query::Usage,
        }
    }
}

/// Near the start of a file or the end of a block.
fn offset(rng: &mut ChaCha8Rng) -> u64 {
    (rng.random_range(0..3_u64) << 16).saturating_sub(100) + rng.random_range(0..200)
}

impl Script for Volumes {
    const SERVICE: &str = fs::SERVICE;

    fn choose(&mut self, rng: &mut ChaCha8Rng) -> (Kind, Bytes) {
        if rng.random_bool(0.3) {
            return (Kind::Query, codec::pack(&self.query(rng)));
        }
        self.now.0 += 1;
        let id = u32::from(rng.random_bool(0.2));
        let user = User { uid: id, gid: id, groups: Vec::new() };
        (Kind::Execute, codec::pack(&Operation { now: self.now, user, action: self.action(rng) }))
    }

    fn learn(&mut self, kind: Kind, reply: &[u8]) {
        if kind == Kind::Execute
            && let Ok(Ok(Done { file: Some(file), .. })) = codec::unpack::<Result<_, Fault>>(reply)
        {
            let is_directory = file.kind == fs::Kind::Directory;
            (if is_directory { &mut self.directories } else { &mut self.files }).push(file.id);
        }
    }
}
