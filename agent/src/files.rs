//! Reads and writes the files that people handle.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use rota_core::document::{self, Document, MAX_DOCUMENT_BYTES};
use tempfile::NamedTempFile;

use crate::failure::{Failure, Result};

#[derive(Clone, Copy)]
pub enum Access {
    /// It replaces an older document of its kind.
    Public,
    /// Public, but nothing could make it again, so it replaces nothing.
    Unique,
    Secret,
}

pub fn is_standard_stream(path: &Path) -> bool {
    path == Path::new("-")
}

/// Whether something other than a regular file is there, such as a pipe or a device.
pub fn is_stream(path: &Path) -> bool {
    is_standard_stream(path) || fs::metadata(path).is_ok_and(|file| !file.is_file())
}

/// Reads one byte past `limit` at most, which is enough to tell that the file is too large.
pub fn read_up_to(path: &Path, limit: usize) -> Result<Vec<u8>> {
    let cannot_read = Failure::cannot("read", path);
    let source: Box<dyn Read> = if is_standard_stream(path) {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(path).map_err(&cannot_read)?)
    };
    let mut bytes = Vec::new();
    source.take(limit as u64 + 1).read_to_end(&mut bytes).map_err(cannot_read)?;
    Ok(bytes)
}

pub fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    read_up_to(path, MAX_DOCUMENT_BYTES)
}

pub fn read<T: Document>(path: &Path) -> Result<T> {
    document::parse(&read_bytes(path)?).map_err(invalid(path))
}

pub fn read_text(path: &Path) -> Result<String> {
    document::text(&read_bytes(path)?).map_err(invalid(path))
}

/// For `map_err`, where the error completes the sentence "FILE …".
pub fn invalid<E: std::error::Error>(path: &Path) -> impl FnOnce(E) -> Failure {
    move |error| Failure::bad_input(format!("{} {error}", path.display()))
}

/// An empty file is always replaced.
pub fn write<T: Document>(path: &Path, document: &T, access: Access) -> Result {
    let is_replaceable = || matches!(access, Access::Public) && read::<T>(path).is_ok();
    write_text(path, &document::render(document), access, is_replaceable)
}

/// As [`write()`], for any text. `is_replaceable` judges a file that is there already.
pub fn write_text(
    path: &Path,
    text: &str,
    access: Access,
    is_replaceable: impl Fn() -> bool,
) -> Result {
    if is_standard_stream(path) {
        return io::stdout().write_all(text.as_bytes()).map_err(Failure::writing_output);
    }
    if fs::metadata(path).is_ok_and(|file| file.len() > 0) && !is_replaceable() {
        let path = path.display();
        return Err(Failure::bad_input(format!(
            "{path} already exists, and may be irreplaceable; choose another name"
        )));
    }
    replace(path, text, access)
}

pub fn replace(path: &Path, text: &str, access: Access) -> Result {
    let mut file = Replacement::begin(path, access)?;
    file.write_all(text.as_bytes()).map_err(Failure::cannot("write", path))?;
    file.finish()
}

/// A file that appears under its name whole or not at all.
pub struct Replacement {
    /// With any link followed.
    path: PathBuf,
    file: Target,
}

enum Target {
    Temporary(NamedTempFile),
    /// A device or a pipe, which is written through and not replaced.
    Direct(File),
}

impl Replacement {
    pub fn begin(path: &Path, access: Access) -> Result<Self> {
        let path = &follow_links(path);
        let file = match fs::symlink_metadata(path) {
            Ok(existing) if !existing.is_file() => File::create(path).map(Target::Direct),
            existing => {
                let kept = existing.ok().filter(|_| matches!(access, Access::Public));
                let mode = kept.map_or(
                    Permissions::from_mode(if matches!(access, Access::Secret) {
                        0o600
                    } else {
                        0o666
                    }),
                    |file| file.permissions(),
                );
                let temporary =
                    tempfile::Builder::new().permissions(mode).tempfile_in(parent(path));
                // The temporary file's name would only confuse the message.
                temporary.map(Target::Temporary).map_err(|error| match error.kind() {
                    io::ErrorKind::NotFound => io::Error::other("its directory does not exist"),
                    kind => kind.into(),
                })
            }
        };
        Ok(Self { path: path.clone(), file: file.map_err(Failure::cannot("write", path))? })
    }

    /// Gives the new file the owner and the group of the old, with their rights, if this user may. So a secret that
    /// root changes stays readable to the service that it is for.
    pub fn keep_owner(&mut self, old: &fs::Metadata) {
        let (file, mode) = (&*self.file(), Permissions::from_mode(old.mode() & 0o660));
        _ = fchown(file, Some(old.uid()), Some(old.gid()))
            .and_then(|()| file.set_permissions(mode));
    }

    pub fn finish(self) -> Result {
        let Target::Temporary(file) = self.file else { return Ok(()) };
        let persist = || {
            file.as_file().sync_all()?;
            file.persist(&self.path)?;
            File::open(parent(&self.path))?.sync_all()
        };
        persist().map_err(Failure::cannot("write", &self.path))
    }

    fn file(&mut self) -> &mut File {
        match &mut self.file {
            Target::Temporary(file) => file.as_file_mut(),
            Target::Direct(file) => file,
        }
    }
}

impl Write for Replacement {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file().flush()
    }
}

/// Also one that leads nowhere yet, but not the system's links to open files.
fn follow_links(path: &Path) -> PathBuf {
    const MAX_LINKS: usize = 40;
    let follow = |path: &PathBuf| {
        let is_special = path.starts_with("/dev/fd") || path.starts_with("/proc");
        Some(parent(path).join(fs::read_link(path).ok().filter(|_| !is_special)?))
    };
    std::iter::successors(Some(path.into()), follow).take(MAX_LINKS).last().unwrap_or_default()
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Durably, or a power cut could take the directory with all that has been synced in it.
pub fn create_dir(path: &Path) -> Result {
    let is_missing = |dir: &&Path| !dir.as_os_str().is_empty() && !dir.exists();
    let missing: Vec<_> = path.ancestors().take_while(is_missing).collect();
    let sync_parent = |dir: &&Path| match File::open(parent(dir)) {
        // A directory may let a user write and not read.
        Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => Ok(()),
        opened => opened?.sync_all(),
    };
    let created = fs::create_dir_all(path).and_then(|()| missing.iter().try_for_each(sync_parent));
    created.map_err(Failure::cannot("create the directory", path))
}

/// Holds `dir` for this process until the result is dropped. It creates nothing.
pub fn lock(dir: &Path) -> Result<File> {
    let file = File::open(dir).map_err(Failure::cannot("open", dir))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Failure::bad_input(format!(
            "the directory {} is in use by another rota process; stop that one first",
            dir.display()
        ))),
        Err(TryLockError::Error(error)) => Err(Failure::cannot("lock", dir)(error)),
    }
}

/// A private key, in the directory of the node or the authority that owns it.
#[derive(serde::Serialize, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeyFile {
    public_key: rota_core::PublicKey,
    pub secret_key: rota_core::SecretKey,
}

impl KeyFile {
    pub fn generate() -> Self {
        let secret_key = rota_core::SecretKey::from_seed(rota_net::OsEntropy::array());
        Self { public_key: secret_key.public(), secret_key }
    }
}

impl Document for KeyFile {
    const KIND: &'static str = "key";

    fn check(&self) -> std::result::Result<(), String> {
        let is_pair = self.secret_key.public() == self.public_key;
        is_pair.then_some(()).ok_or_else(|| "its two keys do not belong together".into())
    }
}
