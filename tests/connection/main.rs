//! The connection layer, against a scripted peer on the paused clock.

mod chaos;
mod closing;
mod delivery;
mod edges;
mod endpoints;
mod fields;
mod life;
mod memory;
mod opening;
mod peer;
mod pipe;
mod promises;
mod proxy;
mod relay;
#[path = "../../src/seeded_rng.rs"]
mod seeded_rng;
#[path = "../sasl/support/trace.rs"]
mod trace;
mod values;
mod violations;
mod waiting;
