//! What it costs to keep data on machines that come and go.
//!
//! - `model`: redundancy, bandwidth and probes, by the thesis's chapter 8 and §9.2.1.
//! - `advice`: `f` and `f_ms`, by Rota's own quorums. `takeover` has the chances that liars come together.
//! - `trace`: availability and lifetime, from when machines were up. `sheet` reads that from a CSV file.

mod advice;
mod model;
mod sheet;
mod takeover;
mod trace;

pub use advice::{Advice, Choice, Domains, Threat};
pub use model::{Churn, Deployment};
pub use sheet::{BadSheet, MAX_SHEET_BYTES};
pub use trace::{Observed, Trace};
