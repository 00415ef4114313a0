//! A lease's own record, under `l | lease`.

use std::time::Duration;

use rota_dbft::State;
use serde::{Deserialize, Serialize};

use crate::records::load;
use crate::types::LeaseId;

/// The first byte of a term's key.
pub(crate) const TERMS: u8 = b'l';

/// A lease's record. A revoked lease has the deadline zero until its keys are gone.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Term {
    pub ttl: Duration,
    pub deadline: Duration,
}

pub(crate) fn term_key(id: LeaseId) -> Vec<u8> {
    [&[TERMS][..], &id.0.to_be_bytes()].concat()
}

pub(crate) fn term(state: &State, id: LeaseId) -> Option<Term> {
    load(state, &term_key(id))
}
