//! A program's services by name, and what they say of requests that have yet to be ordered.

use std::collections::BTreeMap;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::contract::{BackupFilter, Service};
use super::handle::State;
use super::rejection::Rejection;
use crate::request::{ADMINISTRATION, Action, Command, MAX_REQUESTS, Request};

/// Services by the names that clients call them by. All nodes of a cluster must have the same.
#[derive(Clone)]
pub struct Services(Arc<BTreeMap<String, Arc<dyn Service>>>);

impl Default for Services {
    /// None but `rota.admin`, the framework's own for backups and restores.
    fn default() -> Self {
        let mut services = Self(Arc::default());
        services.add(ADMINISTRATION, Administration);
        services
    }
}

impl Services {
    /// Adds `service`. Returns `false`, and changes nothing, if the name is taken.
    pub fn add(&mut self, name: &str, service: impl Service) -> bool {
        let is_free = !self.0.contains_key(name);
        Arc::make_mut(&mut self.0).entry(name.into()).or_insert_with(|| Arc::new(service));
        is_free
    }

    /// Adds those of `others` whose names are free.
    pub fn add_all(&mut self, others: &Self) {
        for (name, service) in others.0.iter() {
            Arc::make_mut(&mut self.0).entry(name.clone()).or_insert_with(|| service.clone());
        }
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub(crate) fn find(&self, name: &str) -> Option<&Arc<dyn Service>> {
        self.0.get(name)
    }

    pub(crate) fn get(&self, name: &str) -> Result<&dyn Service, Rejection> {
        let unknown = || Rejection::new(format!("the cluster runs no service named {name:?}"));
        self.find(name).map(Arc::as_ref).ok_or_else(unknown)
    }

    /// `None` if there is no such service, or it panics.
    fn ask<T>(&self, name: &str, question: impl FnOnce(&dyn Service) -> T) -> Option<T> {
        let service = self.find(name)?.as_ref();
        unless_it_panics(|| question(service))
    }

    /// About how much work `command` is to execute, in requests.
    pub(crate) fn weight(&self, command: &Command) -> usize {
        command.weight_by(|request| {
            let Action::Execute { operation, .. } = &request.action else { return 1 };
            let weight = self.ask(&request.name.service, |service| service.weight(operation));
            weight.unwrap_or(1).clamp(1, MAX_REQUESTS)
        })
    }

    /// Whether a full disk has to refuse `request`. Every step of a restore is refused, since a restore that could
    /// only clear would leave its item empty.
    pub(crate) fn may_add_data(&self, request: &Request) -> bool {
        let Action::Execute { operation, .. } = &request.action else { return false };
        self.ask(&request.name.service, |service| service.may_add_data(operation)).unwrap_or(true)
    }

    pub(crate) fn works_in_slices(&self, name: &str) -> bool {
        self.ask(name, |service| service.works_in_slices()).unwrap_or(false)
    }

    pub(crate) fn bears_trial_queries(&self, name: &str) -> bool {
        self.ask(name, |service| service.bears_trial_queries()).unwrap_or(false)
    }

    pub(crate) fn backup_filter(&self, name: &str) -> Option<BackupFilter> {
        self.find(name)?.backup_filter()
    }
}

impl fmt::Debug for Services {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_set().entries(self.names()).finish()
    }
}

/// Runs one of a service's optional methods. Those see a client's bytes too, so a panic in one must not take
/// every replica down. The caller goes on with the method's default.
pub(crate) fn unless_it_panics<T>(method: impl FnOnce() -> T) -> Option<T> {
    let result = catch_unwind(AssertUnwindSafe(method));
    result.inspect_err(|_| tracing::error!("a service panicked; the method's default is used")).ok()
}

/// Holds the name [`ADMINISTRATION`], so that no other service takes it. The steps of a restore need the item's
/// `Meta`, so the executor runs them itself.
struct Administration;

impl Service for Administration {
    fn execute(&self, state: &mut State, operation: &[u8]) -> Result<Vec<u8>, Rejection> {
        self.query(state, operation)
    }

    fn query(&self, _: &State, _: &[u8]) -> Result<Vec<u8>, Rejection> {
        Err(Rejection::new("this service is only for backups and restores"))
    }
}
