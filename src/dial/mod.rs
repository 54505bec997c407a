//! The `dial` feature.
