//! Work that the driver runs off the protocols' thread, where it would hold up all other traffic: pairings, which
//! take a millisecond each, large batches of signatures, and reads that wait for the device.
//!
//! \[S1\] A job sends and writes nothing; its result comes back as an input.

use rota_core::{Fetch, Fetched};

use crate::modes::ModeDone;

/// Work to run on any thread.
pub struct Job(Box<dyn FnOnce() -> Outcome + Send>);

/// A job's result, to be passed back to the node or client that handed the job out.
pub struct Done(pub(crate) Outcome);

pub(crate) enum Outcome {
    Ms(rota_ms::Done),
    Mode(ModeDone),
    Verdicts(rota_dbft::Verdicts),
    Fetched(Fetched),
}

impl Job {
    pub(crate) fn of_ms(job: rota_ms::Job) -> Self {
        Self(Box::new(|| Outcome::Ms(job.run())))
    }

    pub(crate) fn of_a_mode(job: rota_mode::Job<ModeDone>) -> Self {
        Self(Box::new(|| Outcome::Mode(job())))
    }

    pub(crate) fn of_signatures(check: rota_dbft::Check) -> Self {
        Self(Box::new(|| Outcome::Verdicts(check.run())))
    }

    pub(crate) fn of_the_disk(fetch: Fetch) -> Self {
        Self(Box::new(|| Outcome::Fetched(fetch.run())))
    }

    pub fn run(self) -> Done {
        Done((self.0)())
    }
}
