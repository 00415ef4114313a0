//! \[S1\] Pairings take a millisecond each, so the driver runs them away from other traffic.

use rota_dbqs::attested;

/// A pure computation. Its result goes back to whoever handed it out.
pub struct Job(Box<dyn FnOnce() -> Outcome + Send>);

pub struct Done(pub(crate) Outcome);

pub(crate) enum Outcome {
    Ms(rota_ms::Done),
    Attestor(attested::Done),
    Attested(attested::Verdict),
}

impl Job {
    pub(crate) fn of_ms(job: rota_ms::Job) -> Self {
        Self(Box::new(|| Outcome::Ms(job.run())))
    }

    pub(crate) fn new<T: 'static>(job: attested::Job<T>, wrap: fn(T) -> Outcome) -> Self {
        Self(Box::new(move || wrap(job())))
    }

    pub fn run(self) -> Done {
        Done((self.0)())
    }
}
