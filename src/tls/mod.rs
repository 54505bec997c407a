//! The `tls` feature.
