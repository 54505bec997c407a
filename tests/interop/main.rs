//! Tests against real brokers and clients. `tests/interop/run` starts those and runs these.

mod peers;
#[path = "../sasl/support/trace.rs"]
mod trace;

mod amqp091;
mod clients;
mod connection;
mod dial;
mod gateway;
mod java_brokers;
mod java_clients;
mod kerberos;
mod listen;
mod login;
mod rabbitmq4;
mod service;
mod tls;
mod tokens;
