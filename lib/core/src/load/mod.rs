//! Sharing out time and memory: whom a client asks, how long it waits, and who gets room in a queue.

pub(crate) mod cache;
pub(crate) mod fairness;
pub(crate) mod latency;
pub(crate) mod read_quorum;
