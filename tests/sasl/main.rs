//! The SASL layer of AMQP 1.0, with no peer.

mod support;

mod admission;
mod cancel;
mod client;
mod codec;
mod failure;
mod identity;
mod limits;
mod mechanisms;
mod oracle;
mod password_cache;
mod properties;
mod recorded;
mod rsasl;
mod scram;
mod server;
mod shown;
mod stream;
