//! Models of the protocols that are Rota's own invention, which [`stateright`] checks exhaustively.
//!
//! A model shares no code with the implementation. It shows that the rules are enough, and the
//! simulator shows that the code follows them. Each model can run without any one of its rules, and a
//! test then expects a counterexample, which shows that the model can see what the rule prevents.
//!
//! ```text
//! cargo test -p rota-models -- --nocapture             # the short forms, and each counterexample
//! cargo test -p rota-models -- --nocapture --ignored   # the long forms
//! ```

#[cfg(test)]
mod check;
pub mod epoch_end;
pub mod horizons;
