//! How a protocol reaches the clock and the network without doing I/O, and reports what it sees.

pub(crate) mod io;
pub(crate) mod observation;
pub(crate) mod own_work;
pub(crate) mod time;
