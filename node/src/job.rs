//! \[S1\] Pairings take a millisecond each, so the driver runs them away from other traffic.

use crate::modes::ModeDone;

/// A pure computation. Its result goes back to whoever handed it out.
pub struct Job(Box<dyn FnOnce() -> Outcome + Send>);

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
