//! The options of every socket that the dialer or the listener makes.

use std::{io, time::Duration};

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

const KEEP_ALIVE: Duration = Duration::from_secs(60);

pub(crate) fn set_options(tcp: &TcpStream) -> io::Result<()> {
    // A handshake is small writes in turn, each of which Nagle's algorithm could hold for 40 ms.
    tcp.set_nodelay(true)?;
    SockRef::from(tcp).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEP_ALIVE))
}

/// Makes the kernel's queue as long as the system allows. Tokio asks for 128, and a client that finds
/// no room there tries again only after a second or more, while our checks stand idle.
#[cfg(feature = "listen")]
pub(crate) fn maximize_backlog(port: &tokio::net::TcpListener) -> io::Result<()> {
    SockRef::from(port).listen(i32::MAX)
}
