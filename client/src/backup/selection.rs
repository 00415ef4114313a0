//! The keyspaces that a backup or a restore is limited to.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use rota_core::Digest;
use rota_dbft::{Call, Kind, item_key};
use rota_kv::SERVICE;
use rota_node::backup::BackupEntry;

use crate::Error;

const MAX_KEYSPACES: usize = 1000;

/// Keyspaces' names by their items' keys, and so in the order of a backup.
pub(super) fn by_key(names: &[impl AsRef<str>]) -> Result<BTreeMap<Digest, String>, Error> {
    if !(1..=MAX_KEYSPACES).contains(&names.len()) {
        return Err(Error::invalid(format!("name from 1 to {MAX_KEYSPACES} keyspaces")));
    }
    let keyed = names.iter().map(AsRef::as_ref).map(|name| {
        // Only to check the name.
        Call::new(SERVICE, name, Kind::Query, Bytes::new()).map_err(Error::invalid)?;
        Ok((item_key(SERVICE, name), name.to_owned()))
    });
    keyed.collect()
}

/// Picks some keyspaces' records out of a backup, and notes what else passes.
pub(super) struct Selection {
    /// The wanted keyspaces that have not come yet.
    missing: BTreeMap<Digest, String>,
    /// Whether the last record belongs to a wanted keyspace.
    pub is_inside: bool,
    /// How many keyspaces have passed, wanted or not.
    passed: u64,
    /// Those of them whose names can be told: the wanted ones, and `default`.
    recognised: BTreeSet<String>,
}

impl Selection {
    pub fn of(names: &[impl AsRef<str>]) -> Result<Self, Error> {
        Ok(Self {
            missing: by_key(names)?,
            is_inside: false,
            passed: 0,
            recognised: BTreeSet::new(),
        })
    }

    /// Is shown each record in turn, and says whether that is wanted.
    pub fn admits(&mut self, record: &BackupEntry) -> bool {
        match record {
            BackupEntry::Entries(_) => {}
            BackupEntry::Item(head) if head.service == SERVICE => {
                let name = self.missing.remove(&head.key);
                (self.is_inside, self.passed) = (name.is_some(), self.passed + 1);
                let is_default = head.key == item_key(SERVICE, "default");
                self.recognised.extend(name.or_else(|| is_default.then(|| "default".into())));
            }
            _ => self.is_inside = false,
        }
        self.is_inside
    }

    /// Fails unless every wanted keyspace is among `held`, which is all that the backup has.
    pub fn check_among(&self, held: &[String]) -> Result<(), Error> {
        refuse(self.missing.values().filter(|name| !held.contains(name)), || list(held))
    }

    /// Fails unless every wanted keyspace has come.
    pub fn check_complete(&self) -> Result<(), Error> {
        refuse(self.missing.values(), || {
            let Self { passed, recognised, .. } = self;
            let known = list(recognised);
            match passed - recognised.len() as u64 {
                0 if recognised.is_empty() => "none".into(),
                0 => known,
                others => format!(
                    "{known}{}{others} whose names it knows only as hashes; check the spelling, and that the backup is late enough",
                    if recognised.is_empty() { "" } else { " and " }
                ),
            }
        })
    }
}

fn list<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    names.into_iter().map(|name| format!("{name:?}")).collect::<Vec<_>>().join(", ")
}

fn refuse<'a>(
    missing: impl Iterator<Item = &'a String>,
    held: impl FnOnce() -> String,
) -> Result<(), Error> {
    match list(missing) {
        missing if missing.is_empty() => Ok(()),
        missing => {
            Err(Error::invalid(format!("the backup has no keyspace {missing}; it has {}", held())))
        }
    }
}
