//! A peer that costs next to nothing: it plays recorded bytes and drops what it is sent.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
};

use amqp_sasl::{
    SaslAcceptor, SaslConnector,
    mechanism::{Identity, MechanismError, Plain, PlainServer},
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub const SASL: &[u8] = b"AMQP\x03\x01\0\0";
/// RabbitMQ's header and offer.
pub const OFFER: &[u8] =
    b"AMQP\x03\x01\0\0\0\0\0\x39\x02\x01\0\0\0\x53\x40\xc0\x2c\x01\xe0\x29\x03\xb3\
    \0\0\0\x05PLAIN\0\0\0\x0eRABBIT-CR-DEMO\0\0\0\x08AMQPLAIN";
pub const INIT: &[u8] =
    b"\0\0\0\x24\x02\x01\0\0\0\x53\x41\xc0\x17\x02\xa3\x05PLAIN\xa0\x0d\0alice\0secret";
pub const OUTCOME: &[u8] = b"\0\0\0\x11\x02\x01\0\0\0\x53\x44\xc0\x04\x02\x50\0\x40";

pub fn connector() -> SaslConnector {
    SaslConnector::new(Plain::new("alice", "secret"))
}

pub fn acceptor() -> SaslAcceptor {
    SaslAcceptor::new(PlainServer::new(|login| async move {
        let right = login.user() == "alice" && login.secret() == "secret";
        right.then(|| Identity::new("alice")).ok_or_else(MechanismError::wrong_credentials)
    }))
}

/// Gives one of its reads at a time, and then stays silent.
#[derive(Debug)]
pub struct Script {
    current: &'static [u8],
    rest: &'static [&'static [u8]],
}

impl Script {
    pub fn new(reads: &'static [&'static [u8]]) -> Self {
        Self { current: &[], rest: reads }
    }
}

impl AsyncRead for Script {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.current.is_empty() {
            let Some(next) = self.rest.split_off_first() else { return Poll::Pending };
            self.current = next;
        }
        Pin::new(&mut self.current).poll_read(cx, buf)
    }
}

impl AsyncWrite for Script {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Poll::Ready(Ok(std::hint::black_box(buf).len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
