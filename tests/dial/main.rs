//! The dialer: addresses, several hosts, routes, and the open connection.

#[path = "../support/loopback.rs"]
mod loopback;

mod broker;
mod scripted_rabbit;

mod address;
mod advice;
mod closing;
mod hosts;
mod java_brokers;
mod limits;
mod open;
mod reconnect;
mod reconnect_lapin;
mod redial;
mod routes;
mod source;
mod web;
mod with_lapin;
