//! The SASL layer of AMQP 1.0, with no peer.

mod support;

mod cancel;
mod client;
mod codec;
mod failure;
mod mechanisms;
mod oracle;
mod properties;
mod recorded;
mod rsasl;
mod scram;
mod server;
mod stream;
