//! The dialer: addresses, several hosts, routes, and the open connection.

#[path = "../support/loopback.rs"]
mod loopback;

mod broker;

mod address;
mod hosts;
mod open;
mod redial;
mod routes;
