//! The calls that import one item: `begin`, then `add`, then `finish`. Their parts are the service's, which also says
//! how often `begin` is repeated and which parts may run together.

use bytes::Bytes;
use rota_core::{Digest, codec};

use crate::client::{Call, Kind};
use crate::executor::{NO_STEP, RestoreStep};
use crate::request::{self, InvalidCall, item_key};

#[derive(Clone, Debug)]
pub struct ImportCalls {
    service: String,
    key: Digest,
    run: u64,
}

impl ImportCalls {
    /// The text with which a group at version 1 rejects each of these calls.
    pub const UNKNOWN_TO_VERSION_1: &str = NO_STEP;

    /// `run` is random. It tells this import's steps from those of another that takes over.
    pub fn new(service: &str, item: &str, run: u64) -> Result<Self, InvalidCall> {
        request::check(service, item, &[])?;
        Ok(Self { service: service.into(), key: item_key(service, item), run })
    }

    fn call(&self, step: RestoreStep) -> Call {
        Call::by_key(self.key, Kind::Execute, codec::pack(&(self.run, step)))
    }

    pub fn begin(&self, part: Bytes) -> Call {
        self.call(RestoreStep::BeginImport { service: self.service.clone(), part })
    }

    pub fn add(&self, part: Bytes) -> Call {
        self.call(RestoreStep::Import(part))
    }

    pub fn finish(&self, part: Bytes) -> Call {
        self.call(RestoreStep::FinishImport(part))
    }
}
