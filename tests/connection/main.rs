//! The connection layer, against a scripted peer on the paused clock.

mod endpoints;
mod life;
mod peer;
#[path = "../sasl/support/trace.rs"]
mod trace;
mod values;
mod violations;
