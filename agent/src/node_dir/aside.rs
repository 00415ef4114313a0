//! Moves a store out of the way, so that a new one can begin in the same `data/`.
//!
//! `data/` may be a mount point or a link to another disk, so it is never renamed. Its entries move into
//! a directory inside it, which is named `NAME.unfinished` until all have arrived. After a crash that name
//! shows that the rest of the store is not to be opened, and [`resume`] finishes the move.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

/// A directory that is never moved, since it belongs to the file system, and often to root.
const LOST_AND_FOUND: &str = "lost+found";

/// Why a store is given up, which decides where it goes.
#[derive(Clone, Copy)]
pub enum Aside {
    /// The store has failed a check. Its files stay until an operator removes them.
    Damaged,
    /// The node no longer needs the store. Its files are removed at the next start, when nothing
    /// has them open.
    Retired,
}

impl Aside {
    const ALL: [Self; 2] = [Self::Damaged, Self::Retired];

    fn name(self) -> &'static str {
        match self {
            Self::Damaged => "damaged",
            Self::Retired => "retired",
        }
    }

    /// The directory inside `dir` that holds a store which was set aside for this reason.
    pub fn within(self, dir: &Path) -> PathBuf {
        dir.join(self.name())
    }

    fn unfinished(self, data: &Path) -> PathBuf {
        self.within(data).with_extension("unfinished")
    }

    /// Sets the store in `data` aside, in place of any that was set aside for the same reason
    /// before.
    pub fn take(self, data: &Path) -> io::Result<()> {
        self.remove(data)?;
        self.finish(data)
    }

    fn finish(self, data: &Path) -> io::Result<()> {
        let unfinished = self.unfinished(data);
        self.move_entries(data, &unfinished)?;
        fs::rename(unfinished, self.within(data))?;
        sync(data)
    }

    fn move_entries(self, from: &Path, into: &Path) -> io::Result<()> {
        fs::create_dir_all(into)?;
        // The `.unfinished` name has to be durable before any entry moves. Otherwise a crash could
        // leave half a store with nothing to say so.
        sync(from)?;
        for name in parts_of_store(from)? {
            let part = from.join(&name);
            match fs::rename(&part, into.join(&name)) {
                // A part that is a mount point stays, and its own entries move within it.
                Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                    self.move_entries(&part, &self.within(&part))?;
                }
                moved => moved?,
            }
        }
        sync(into).and_then(|()| sync(from))
    }

    /// Deletes what was set aside for this reason, also inside parts that are mount points.
    pub fn remove(self, data: &Path) -> io::Result<()> {
        let parts = parts_of_store(data)?.into_iter().map(|name| data.join(name));
        let places = parts.chain([data.into()]).map(|dir| self.within(&dir));
        places.filter(|place| place.exists()).try_for_each(fs::remove_dir_all)
    }
}

/// Finishes any move that a crash has interrupted.
pub fn resume(data: &Path) -> io::Result<()> {
    let mut interrupted = Aside::ALL.into_iter().filter(|aside| aside.unfinished(data).exists());
    interrupted.try_for_each(|aside| aside.finish(data))
}

/// The entries of `dir` that belong to the present store.
fn parts_of_store(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = match fs::read_dir(dir) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?,
    };
    let stays = [LOST_AND_FOUND, Aside::Damaged.name(), Aside::Retired.name()].map(OsStr::new);
    let names = entries.map(|entry| Ok(PathBuf::from(entry?.file_name())));
    let mut names = names.collect::<io::Result<Vec<_>>>()?;
    names.retain(|name| name.file_stem().is_none_or(|stem| !stays.contains(&stem)));
    Ok(names)
}

fn sync(dir: &Path) -> io::Result<()> {
    File::open(dir)?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(dir: &Path) -> String {
        let entries = fs::read_dir(dir).expect("it exists").flatten();
        let mut names: Vec<_> = entries.map(|it| it.file_name().display().to_string()).collect();
        names.sort();
        names.join(" ")
    }

    #[test]
    fn a_move_that_was_interrupted_is_finished_and_spares_what_is_no_part_of_the_store() {
        let dir = tempfile::tempdir().expect("there is room");
        let data = dir.path();
        for made in ["lost+found", "damaged/fjall", "retired.unfinished/fjall", "packs", "values"] {
            fs::create_dir_all(data.join(made)).expect("there is room");
        }
        resume(data).expect("it can be finished");
        assert_eq!(names(data), "damaged lost+found retired");
        assert_eq!(names(&data.join("retired")), "fjall packs values");

        fs::create_dir(data.join("fjall")).expect("there is room");
        resume(data).and_then(|()| Aside::Retired.remove(data)).expect("it can be removed");
        assert_eq!(names(data), "damaged fjall lost+found");
    }
}
