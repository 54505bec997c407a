//! From a host name to a socket.

use std::{io, net::SocketAddr, time::Duration};

use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::{TcpStream, lookup_host},
    time::timeout,
};

use crate::{Error, Step, tls::Deadline};

const KEEP_ALIVE: Duration = Duration::from_secs(60);

pub(super) async fn resolve(
    host: &str,
    port: u16,
    deadline: Deadline,
) -> Result<Vec<SocketAddr>, Error> {
    let step = Step::Resolve;
    let found = timeout(deadline.left(), lookup_host((host, port)))
        .await
        .map_err(|_| deadline.passed(step))?;
    Ok(found.map_err(|cause| Error::Io { step, cause })?.collect())
}

/// Tries each address in turn, with an equal share of the time that is left, so that one which
/// never answers does not keep the others from their turn.
pub(super) async fn connect(
    addresses: &[SocketAddr],
    deadline: Deadline,
) -> Result<(TcpStream, SocketAddr), Error> {
    let step = Step::Connect;
    let mut error =
        Error::Io { step: Step::Resolve, cause: io::Error::other("the host has no address") };
    for (tried, &address) in addresses.iter().enumerate() {
        let share = deadline.left() / (addresses.len() - tried) as u32;
        error = match timeout(share, open(address)).await {
            Ok(Ok(tcp)) => return Ok((tcp, address)),
            Ok(Err(cause)) => Error::Io {
                step,
                cause: io::Error::new(cause.kind(), format!("{address}: {cause}")),
            },
            Err(_) => deadline.passed(step),
        };
    }
    Err(error)
}

async fn open(address: SocketAddr) -> io::Result<TcpStream> {
    let tcp = TcpStream::connect(address).await?;
    tcp.set_nodelay(true)?;
    SockRef::from(&tcp).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEP_ALIVE))?;
    Ok(tcp)
}
