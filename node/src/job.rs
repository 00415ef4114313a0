//! Work that the driver runs off the protocols' thread. Pairings take a millisecond each, and would
//! hold up all other traffic.
//!
//! \[S1\] A job is a pure computation. It sends and writes nothing; its result comes back as an
//! input.

use crate::modes::ModeDone;

/// A computation to run on any thread.
pub struct Job(Box<dyn FnOnce() -> Outcome + Send>);

/// A job's result, to be passed back to the node or client that handed the job out.
pub struct Done(pub(crate) Outcome);

pub(crate) enum Outcome {
    Ms(rota_ms::Done),
    Mode(ModeDone),
}

impl Job {
    pub(crate) fn of_ms(job: rota_ms::Job) -> Self {
        Self(Box::new(|| Outcome::Ms(job.run())))
    }

    pub(crate) fn of_a_mode(job: rota_mode::Job<ModeDone>) -> Self {
        Self(Box::new(|| Outcome::Mode(job())))
    }

    pub fn run(self) -> Done {
        Done((self.0)())
    }
}
