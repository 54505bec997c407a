//! The `connection` feature.
