//! Data placement by consistent hashing: where a key lives on the ring, which group holds it, and
//! how its members are reached.

pub(crate) mod address;
pub(crate) mod caps;
pub(crate) mod domain;
pub(crate) mod group;
pub(crate) mod instance;
pub(crate) mod ring;
