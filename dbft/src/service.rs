//! What a service's author writes.

#![warn(missing_docs)]

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use crate::Item;
use crate::executor::Administration;
use crate::fs::{self, FileSystem};
use crate::kv::{self, KeyValueService};
use crate::request::ADMINISTRATION;

/// A deterministic state machine over one [`Item`].
///
/// Every replica runs the same calls and must come to the same bytes. So a service reads nothing but
/// its arguments: no clock, no randomness, no files, no state of its own, and no `HashMap` order.
///
/// A call that returns an error, or panics, changes nothing, and its caller is told.
pub trait Service: Send + Sync + 'static {
    /// Runs an operation of a client with the writer role, at most once. Returns its reply.
    fn execute(&self, item: &mut Item<'_>, operation: &[u8]) -> Result<Vec<u8>, Rejection>;

    /// Answers any client of the cluster, usually in one round trip.
    fn query(&self, item: &Item<'_>, query: &[u8]) -> Result<Vec<u8>, Rejection>;

    /// Runs when the time given to [`Item::wake_at`] has come. After an error it runs again.
    fn wake(&self, item: &mut Item<'_>) -> Result<(), Rejection> {
        let _ = item;
        Ok(())
    }
}

/// Why a service will not do what it was asked.
///
/// Every error converts into one, so `?` works.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rejection(pub(crate) Option<String>);

impl Rejection {
    /// The caller gets the first 1,024 bytes of `message`.
    pub fn new(message: impl fmt::Display) -> Self {
        let mut message = message.to_string();
        message.truncate(message.floor_char_boundary(1024));
        Self(Some(message))
    }

    pub(crate) fn reply_too_large() -> Self {
        Self::new("the reply would be larger than the limit of 6 MiB; ask for less")
    }

    /// Makes a query wait: it is asked again whenever the item has changed.
    pub fn not_yet() -> Self {
        Self(None)
    }
}

impl<E: std::error::Error> From<E> for Rejection {
    fn from(error: E) -> Self {
        Self::new(error)
    }
}

/// The services that a node runs, by name. All nodes of a cluster must have the same.
#[derive(Clone)]
pub struct Services(BTreeMap<String, Arc<dyn Service>>);

impl Default for Services {
    /// The bundled ones.
    fn default() -> Self {
        let mut services = Self(BTreeMap::new());
        services.add(kv::SERVICE, KeyValueService);
        services.add(fs::SERVICE, FileSystem);
        services.add(ADMINISTRATION, Administration);
        services
    }
}

impl Services {
    /// `false`, and no change, if the name is taken.
    pub fn add(&mut self, name: &str, service: impl Service) -> bool {
        let is_free = !self.0.contains_key(name);
        self.0.entry(name.into()).or_insert_with(|| Arc::new(service));
        is_free
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub(crate) fn get(&self, name: &str) -> Result<&dyn Service, Rejection> {
        let unknown = || Rejection::new(format!("the cluster runs no service named {name:?}"));
        self.0.get(name).map(Arc::as_ref).ok_or_else(unknown)
    }
}

impl fmt::Debug for Services {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_set().entries(self.names()).finish()
    }
}
