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
