//! The options of every socket that the dialer or the listener makes.

use std::{io, time::Duration};

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

const KEEP_ALIVE: Duration = Duration::from_secs(60);

pub(crate) fn set_options(tcp: &TcpStream) -> io::Result<()> {
    // A handshake is a series of small writes, and Nagle's algorithm could delay each by 40 ms.
    tcp.set_nodelay(true)?;
    SockRef::from(tcp).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEP_ALIVE))
}

/// Raises the listen backlog to the system's maximum. Tokio asks for only 128, and a client that
/// finds the backlog full retries only after a second or more.
#[cfg(feature = "listen")]
pub(crate) fn maximize_backlog(port: &tokio::net::TcpListener) -> io::Result<()> {
    SockRef::from(port).listen(i32::MAX)
}
