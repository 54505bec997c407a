//! The connection layer, against a scripted peer on the paused clock.

mod endpoints;
mod life;
mod peer;
mod values;
mod violations;
