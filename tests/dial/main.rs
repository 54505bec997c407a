//! The dialer: addresses, several hosts, routes, and the open connection.

#[path = "../support/loopback.rs"]
mod loopback;

mod broker;

mod address;
mod advice;
mod hosts;
mod limits;
mod open;
mod redial;
mod routes;
mod source;
mod web;
mod with_lapin;
