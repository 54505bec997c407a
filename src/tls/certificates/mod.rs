//! Certificates and keys, in the forms in which people get them.
