//! Access control: what a Config allows the other end of a connection to do, and why it may be
//! refused.

pub(crate) mod lease;
pub(crate) mod peer;
pub(crate) mod refusal;
