//! A directory of backups, which `rota backup --keep` adds to and prunes.
//!
//! A backup is written and read back in a subdirectory, so every file that gets a backup's name is
//! whole. Older ones are deleted only after that, and only those of the same cluster: a cluster
//! that was founded anew, and is still empty, must not push out the backups that it is waiting for.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use rota_node::backup::Heading;

use super::destination::heading;
use super::note;
use crate::failure::{Failure, Result};
use crate::files;

const UNFINISHED: &str = ".unfinished";

/// The last second of the year 9999, past which a time has no name.
const MAX_UNIX_SECONDS: u64 = 253_402_300_799;

pub struct BackupDir {
    path: PathBuf,
    _lock: File,
}

impl BackupDir {
    /// Makes the directory if need be, and drops what a backup that was killed has left in it.
    pub fn lock(path: &Path) -> Result<Self> {
        if files::is_standard_stream(path) || path.is_file() {
            let path = path.display();
            return Err(Failure::bad_input(format!(
                "--keep takes a directory, and {path} is none"
            )));
        }
        files::create_dir(path)?;
        let (lock, unfinished) = (files::lock(path)?, path.join(UNFINISHED));
        match fs::remove_dir_all(&unfinished) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                return Err(Failure::cannot("delete", &unfinished)(error));
            }
            _ => files::create_dir(&unfinished)?,
        }
        Ok(Self { path: path.into(), _lock: lock })
    }

    /// Where to write the new backup, and to read it back from, before `add`.
    pub fn unchecked(&self) -> PathBuf {
        self.path.join(UNFINISHED).join("backup")
    }

    /// Names the new backup, and deletes the oldest of its cluster until `keep` are left. The new
    /// one stays even if a clock that was set back makes it look oldest.
    pub fn add(self, keep: NonZeroUsize) -> Result<PathBuf> {
        let unchecked = self.unchecked();
        let (new, _) = heading(&unchecked)
            .ok_or_else(|| Failure::bad_input(format!("cannot read {}", unchecked.display())))?;
        let path = self.path.join(file_name(&new));
        fs::rename(&unchecked, &path)
            .and_then(|()| File::open(&self.path)?.sync_all())
            .map_err(Failure::cannot("write", &path))?;

        let ours = by_cluster(&self.path)?.remove(&new.cluster.0).unwrap_or_default();
        for old in ours.iter().rev().filter(|old| **old != path).skip(keep.get() - 1) {
            fs::remove_file(old).map_err(Failure::cannot("delete", old))?;
            note(format!("deleted {}", old.display()));
        }
        Ok(path)
    }
}

impl Drop for BackupDir {
    fn drop(&mut self) {
        // If this fails, the next backup tries again and says so.
        let _ = fs::remove_dir_all(self.path.join(UNFINISHED));
    }
}

/// The newest backup in the directory. Between clusters only the user can choose.
pub fn newest(dir: &Path) -> Result<PathBuf> {
    let newest: Vec<_> = by_cluster(dir)?.into_values().filter_map(|mut its| its.pop()).collect();
    let problem = match &newest[..] {
        [] => "has no backup that `rota backup --keep` made; name a file".into(),
        [only] => {
            // A name of ours that sorts later has a heading that cannot be read. Going on would
            // silently restore an older state than the user expects.
            let is_later = |path: &PathBuf| path > only && is_named_alike(path, only);
            match list(dir)?.into_iter().rfind(is_later) {
                None => return Ok(only.clone()),
                Some(later) => format!(
                    "has {}, which is damaged; name the one before it, {}",
                    later.display(),
                    only.display()
                ),
            }
        }
        several => {
            let names: Vec<_> = several.iter().map(|path| path.display().to_string()).collect();
            let names = names.join("\n");
            format!("has backups of several clusters; name a file. The newest of each are\n{names}")
        }
    };
    Err(Failure::bad_input(format!("the directory {} {problem}", dir.display())))
}

/// Whether the names differ only in the digits of their times.
fn is_named_alike(one: &Path, other: &Path) -> bool {
    let shape = |path: &Path| {
        let (time, cluster) = path.file_name()?.to_str()?.split_once('Z')?;
        Some((time.replace(|c: char| c.is_ascii_digit(), "0"), cluster.to_owned()))
    };
    shape(one) == shape(other)
}

/// Such as `20270102T031700Z-1f2e3d4c.rota`. Those of one cluster sort by time.
fn file_name(heading: &Heading) -> String {
    let begun = UNIX_EPOCH + Duration::from_secs(heading.unix_seconds.min(MAX_UNIX_SECONDS));
    let time = humantime::format_rfc3339_seconds(begun).to_string().replace(['-', ':'], "");
    format!("{time}-{}.rota", hex::encode(&heading.cluster.0[..4]))
}

/// Each cluster's backups, oldest first. A file that has been renamed is its user's, and is left out.
fn by_cluster(dir: &Path) -> Result<BTreeMap<[u8; 32], Vec<PathBuf>>> {
    let mut clusters = BTreeMap::<_, Vec<_>>::new();
    for path in list(dir)? {
        if let Some((heading, None)) = heading(&path)
            && heading.survivor.is_none()
            && path.ends_with(file_name(&heading))
        {
            clusters.entry(heading.cluster.0).or_default().push(path);
        }
    }
    Ok(clusters)
}

/// The regular files, by name. Opening a pipe would block.
fn list(dir: &Path) -> Result<Vec<PathBuf>> {
    let mut paths: Vec<_> = fs::read_dir(dir)
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
        .map_err(Failure::cannot("read", dir))?;
    paths.retain(|path| path.is_file());
    paths.sort();
    Ok(paths)
}
