//! Has the code in the README and the manual compiled as doctests.

#![cfg(doctest)]

#[doc = include_str!("../../README.md")]
struct Readme;

#[doc = include_str!("../../docs/amqp091.md")]
struct Amqp091;

#[doc = include_str!("../../docs/client.md")]
struct Client;

#[doc = include_str!("../../docs/connection.md")]
struct Connection;

#[doc = include_str!("../../docs/dialer.md")]
struct Dialer;

#[doc = include_str!("../../docs/listener.md")]
struct Listener;

#[doc = include_str!("../../docs/mechanisms.md")]
struct Mechanisms;

#[doc = include_str!("../../docs/server.md")]
struct Server;

#[doc = include_str!("../../docs/service.md")]
struct Service;

#[doc = include_str!("../../docs/tls.md")]
struct Tls;
