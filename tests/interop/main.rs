//! Tests against real brokers and clients. `tests/interop/run` starts those and runs these.

mod peers;

mod amqp091;
mod connection;
mod login;
mod tls;
