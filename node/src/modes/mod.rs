//! The optional ways of storing that this build has. The rest of the crate drives them through
//! [`rota_mode::Mode`], and knows no more of one than its place among the messages and the calls.
//!
//! - `wiring`: each mode's place in [`Message`](crate::Message), [`Call`](crate::Call) and [`Answer`](crate::Answer).
//! - `replicas`, `clients`: all the modes of one node, and of one client.

mod clients;
mod replicas;
mod wiring;

use std::any::Any;

#[cfg(feature = "attested")]
pub use rota_attested as attested;
use rota_mode::Job;
#[cfg(feature = "registers")]
pub use rota_registers as registers;

pub(crate) use self::clients::Clients;
pub(crate) use self::replicas::Replicas;
use self::wiring::Wired;
pub use crate::wire::modes::{AttestedMessage, RegistersMessage};

/// The result of a mode's job, on its way back to the mode.
pub(crate) struct ModeDone {
    /// The mode's position among its node's or its client's.
    mode: usize,
    result: Box<dyn Any + Send>,
}

impl ModeDone {
    /// Labels the result of `job` with the position of the mode that has made it.
    fn returning_to<T: Send + 'static>(mode: usize, job: Job<T>) -> Job<Self> {
        Box::new(move || Self { mode, result: Box::new(job()) })
    }
}

/// Each mode of this build, as `$host::<Mode>` makes it.
macro_rules! each_mode {
    ($host:ident $arguments:tt) => {
        vec![
            #[cfg(feature = "attested")]
            $host::<rota_attested::Attested> $arguments,
            #[cfg(feature = "registers")]
            $host::<rota_registers::Registers> $arguments,
        ]
    };
}
use each_mode;
