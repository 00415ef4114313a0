//! The sans-I/O interface: how a protocol reaches its timers, the disk and the network, and reports
//! what it sees.

pub(crate) mod io;
pub(crate) mod observation;
pub(crate) mod own_work;
