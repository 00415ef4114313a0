//! `rota client key`, and what the commands that take `--encryption-key` share.

use std::cmp::Ordering;
use std::fs::{File, TryLockError};
use std::io::Write;
use std::path::Path;

use rota_client::Keyring;
use rota_client::kv::Keyspace;
use zeroize::Zeroizing;

use super::{note, print_line};
use crate::cli::{KeyringArgs, KeyringCommand};
use crate::failure::{Failure, Result};
use crate::files::{self, Access, Replacement};

pub fn run(args: KeyringArgs) -> Result {
    match (args.command, args.out) {
        (Some(KeyringCommand::Add { file }), _) => add(&file),
        (Some(KeyringCommand::Promote { file }), _) => promote(&file),
        (Some(KeyringCommand::Retire { file, archive }), _) => retire(&file, &archive),
        (Some(KeyringCommand::List { file }), _) => list(&read(&file)?),
        (None, Some(out)) => create(&out, &Keyring::generate()),
        (None, None) => unreachable!("--out is required without a subcommand"),
    }
}

pub fn read(path: &Path) -> Result<Keyring> {
    Ok(Keyring::parse(&Zeroizing::new(files::read_bytes(path)?), path.display())?)
}

pub fn read_if_given(path: Option<&Path>) -> Result<Option<Keyring>> {
    path.map(read).transpose()
}

pub fn apply(keyspace: Keyspace, keyring: Option<&Keyring>) -> Keyspace {
    keyring.map(|keyring| keyspace.encrypted(keyring)).unwrap_or(keyspace)
}

/// Each key's id, and where it stands in a change of key.
fn stages(keyring: &Keyring) -> Vec<(String, &'static str)> {
    let ids = keyring.ids();
    let current = ids.iter().position(|id| *id == keyring.current());
    let stage = |index| match Some(index).cmp(&current) {
        Ordering::Less => "old",
        Ordering::Equal => "current",
        Ordering::Greater => "new",
    };
    ids.into_iter().enumerate().map(|(index, id)| (id, stage(index))).collect()
}

/// The keys in one line, for a log.
pub fn describe(keyring: &Keyring) -> String {
    let keys: Vec<_> =
        stages(keyring).iter().map(|(id, stage)| format!("{id} ({stage})")).collect();
    keys.join(", ")
}

fn list(keyring: &Keyring) -> Result {
    stages(keyring).iter().try_for_each(|(id, stage)| print_line(format!("{id}\t{stage}")))
}

fn has(keyring: &Keyring, stage: &str) -> bool {
    stages(keyring).iter().any(|(_, its)| *its == stage)
}

fn create(path: &Path, keyring: &Keyring) -> Result {
    files::write_text(path, keyring.to_toml().as_ref(), Access::Secret, || false)
}

fn add(path: &Path) -> Result {
    // A second new key would let `promote` pick one that some gateway has not read yet.
    change(path, |old| if has(old, "new") { Ok(old.clone()) } else { Ok(old.with_new_key()?) })?;
    note(
        "renew your safe copy of the file, and give it to every gateway and program; once all have the new key, run `rota client key promote`",
    );
    Ok(())
}

fn promote(path: &Path) -> Result {
    change(path, |old| match has(old, "new") || has(old, "old") {
        true => Ok(old.promoted()),
        false => Err(Failure::bad_input("there is no new key; run `rota client key add` first")),
    })?;
    note(
        "give the file to every gateway and program; once all have it, run `rota kv reencrypt` on each keyspace",
    );
    Ok(())
}

fn retire(path: &Path, archive: &Path) -> Result {
    if files::is_stream(archive) {
        return Err(Failure::bad_input(
            "--archive takes a file, since the old keys must not be lost",
        ));
    }
    change(path, |old| {
        if !has(old, "old") {
            return Err(Failure::bad_input(
                "no key is older than the current one; nothing was changed",
            ));
        }
        create(archive, old).map(|()| old.without_old_keys())
    })?;
    note(format!(
        "{} has all the keys. If a value turns out to need an old one, copy that file back, and run `rota kv reencrypt`",
        archive.display()
    ));
    Ok(())
}

/// Replaces the file whole, and prints its keys.
fn change(path: &Path, edit: impl FnOnce(&Keyring) -> Result<Keyring>) -> Result {
    if files::is_stream(path) {
        let path = path.display();
        return Err(Failure::bad_input(format!(
            "{path} is no regular file, and so cannot be changed"
        )));
    }
    // Of two changes at once, the later would drop a key that gateways may have taken from the earlier. A file
    // system without locks is no reason to refuse.
    let lock = File::open(path).map_err(Failure::cannot("read", path))?;
    if matches!(lock.try_lock(), Err(TryLockError::WouldBlock)) {
        return Err(Failure::bad_input(format!("another process is changing {}", path.display())));
    }
    let new = edit(&read(path)?)?;
    let mut file = Replacement::begin(path, Access::Secret)?;
    file.keep_owner(&lock.metadata().map_err(Failure::cannot("read", path))?);
    file.write_all(new.to_toml().as_ref().as_bytes()).map_err(Failure::cannot("write", path))?;
    file.finish()?;
    list(&new)
}
