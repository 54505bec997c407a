//! From a host name to a socket.

use std::{io, net::SocketAddr, time::Duration};

use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::{TcpStream, lookup_host},
    time::timeout,
};

use crate::{Error, Step, deadline::Deadline};

const KEEP_ALIVE: Duration = Duration::from_secs(60);

pub(super) async fn resolve(
    host: &str,
    port: u16,
    deadline: Deadline,
) -> Result<Vec<SocketAddr>, Error> {
    let step = Step::Resolve;
    let found = timeout(deadline.left(), lookup_host((host, port)))
        .await
        .map_err(|_| Error::timeout(step, deadline))?;
    Ok(found.map_err(|cause| Error::Io { step, cause })?.collect())
}

/// Tries each address in turn, with an equal share of the time that is left, so that one which
/// never answers does not keep the others from their turn.
pub(super) async fn connect(
    addresses: &[SocketAddr],
    deadline: Deadline,
) -> Result<(TcpStream, SocketAddr), Error> {
    let mut failures = Vec::new();
    for (tried, &address) in addresses.iter().enumerate() {
        let left = (addresses.len() - tried) as u32;
        let cause = match timeout(deadline.left() / left, open(address)).await {
            Ok(Ok(tcp)) => return Ok((tcp, address)),
            Ok(Err(cause)) => cause,
            Err(_) if left == 1 => return Err(Error::timeout(Step::Connect, deadline)),
            Err(_) => io::ErrorKind::TimedOut.into(),
        };
        failures.push((address, cause));
    }
    let Some((_, first)) = failures.first() else {
        let cause = io::Error::other("the host has no address");
        return Err(Error::Io { step: Step::Resolve, cause });
    };
    let all: Vec<_> =
        failures.iter().map(|(address, cause)| format!("{address}: {cause}")).collect();
    Err(Error::Io { step: Step::Connect, cause: io::Error::new(first.kind(), all.join("; ")) })
}

async fn open(address: SocketAddr) -> io::Result<TcpStream> {
    let tcp = TcpStream::connect(address).await?;
    tcp.set_nodelay(true)?;
    SockRef::from(&tcp).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEP_ALIVE))?;
    Ok(tcp)
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpSocket;

    use super::*;

    #[tokio::test]
    async fn addresses_are_tried_in_turn_and_each_failure_is_named() {
        // A socket that is bound and does not listen refuses connections.
        let sockets = [(); 3].map(|()| TcpSocket::new_v4().unwrap());
        let [a, b, c] = sockets.each_ref().map(|socket| {
            socket.bind(([127, 0, 0, 1], 0).into()).and_then(|()| socket.local_addr()).unwrap()
        });
        let [_a, _b, listening] = sockets;
        let (_listener, deadline) = (listening.listen(1).unwrap(), Deadline::after(KEEP_ALIVE));

        assert_eq!(connect(&[a, c, b], deadline).await.unwrap().1, c);
        let error = connect(&[a, b], deadline).await.unwrap_err();
        assert!([a, b].iter().all(|address| error.to_string().contains(&address.to_string())));
        assert_eq!(error.io_kind(), io::ErrorKind::ConnectionRefused);
    }
}
