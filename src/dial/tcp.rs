//! Resolves a host name, and connects to the address that answers first.

use std::{io, net::SocketAddr, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use tokio::{
    net::{TcpStream, lookup_host},
    time::timeout,
};

use crate::{Error, Step, deadline::Deadline, socket};

/// How long to wait for one address before also trying the next (RFC 8305, section 5).
const HEAD_START: Duration = Duration::from_millis(250);

pub(super) async fn resolve(
    host: &str,
    port: u16,
    deadline: Deadline,
) -> Result<Vec<SocketAddr>, Error> {
    let step = Step::Resolve;
    match deadline.bound(lookup_host((host, port))).await {
        Ok(Ok(found)) => Ok(alternate(found.collect())),
        Ok(Err(cause)) => Err(Error::Io { step, cause }),
        Err(_) => Err(Error::timeout(step, deadline)),
    }
}

/// Interleaves IPv4 and IPv6 addresses, starting with the family that the resolver listed first
/// (RFC 8305, section 4).
fn alternate(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let favourite = addresses.first().map(SocketAddr::is_ipv6);
    let (first, second): (Vec<_>, Vec<_>) =
        addresses.iter().partition(|address| Some(address.is_ipv6()) == favourite);
    (0..addresses.len()).flat_map(|i| [first.get(i), second.get(i)]).flatten().copied().collect()
}

pub(super) async fn connect(
    addresses: &[SocketAddr],
    deadline: Deadline,
) -> Result<(TcpStream, SocketAddr), Error> {
    let open = |address| async move {
        let tcp = TcpStream::connect(address).await?;
        socket::set_options(&tcp).map(|()| tcp)
    };
    let failures = match deadline.bound(race(addresses, open)).await {
        Ok(Ok(connected)) => return Ok(connected),
        Ok(Err(failures)) => failures,
        Err(_) => return Err(Error::timeout(Step::Connect, deadline)),
    };
    let Some((_, first)) = failures.first() else {
        let cause = io::Error::other("the host has no address");
        return Err(Error::Io { step: Step::Resolve, cause });
    };
    let all: Vec<_> =
        failures.iter().map(|(address, cause)| format!("{address}: {cause}")).collect();
    Err(Error::Io { step: Step::Connect, cause: io::Error::new(first.kind(), all.join("; ")) })
}

/// Returns the first connection that succeeds. The next address is tried when an earlier one fails,
/// or after `HEAD_START`.
async fn race<T, F: Future<Output = io::Result<T>>>(
    addresses: &[SocketAddr],
    open: impl Fn(SocketAddr) -> F,
) -> Result<(T, SocketAddr), Vec<(SocketAddr, io::Error)>> {
    let (mut untried, mut failures) = (addresses.iter(), Vec::new());
    let mut running = FuturesUnordered::new();
    loop {
        if let Some(&address) = untried.next() {
            let opening = open(address);
            running.push(async move { (address, opening.await) });
        }
        let ended = match untried.len() {
            0 => Ok(running.next().await),
            _ => timeout(HEAD_START, running.next()).await,
        };
        match ended {
            Ok(Some((address, Ok(socket)))) => return Ok((socket, address)),
            Ok(Some((address, Err(cause)))) => failures.push((address, cause)),
            Ok(None) => return Err(failures),
            Err(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpSocket;

    use super::*;

    #[test]
    fn the_families_take_turns() {
        let parse = |list: &str| list.split(' ').map(|a| a.parse().unwrap()).collect::<Vec<_>>();
        let resolved = parse("[::1]:1 [::1]:2 [::1]:3 127.0.0.1:4");
        assert_eq!(alternate(resolved), parse("[::1]:1 127.0.0.1:4 [::1]:2 [::1]:3"));
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_address_costs_its_head_start_and_may_still_win() {
        // The port says after how many milliseconds the address answers.
        let answer = |address: SocketAddr| async move {
            tokio::time::sleep(Duration::from_millis(address.port().into())).await;
            Ok(())
        };
        for (delays, winner, millis) in [([60_000, 10], 10, 260), ([300, 100], 300, 300)] {
            let addresses = delays.map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
            let start = tokio::time::Instant::now();
            let ((), address) = race(&addresses, answer).await.unwrap();
            assert_eq!((address.port(), start.elapsed().as_millis()), (winner, millis));
        }
    }

    #[tokio::test]
    async fn addresses_are_tried_in_turn_and_each_failure_is_named() {
        // A socket that is bound and does not listen refuses connections.
        let sockets = std::array::from_fn::<_, 3, _>(|_| TcpSocket::new_v4().unwrap());
        let [a, b, c] = sockets.each_ref().map(|socket| {
            socket.bind(([127, 0, 0, 1], 0).into()).and_then(|()| socket.local_addr()).unwrap()
        });
        let [_a, _b, listening] = sockets;
        let (_listener, deadline) = (listening.listen(1).unwrap(), Deadline::after(Duration::MAX));

        assert_eq!(connect(&[a, c, b], deadline).await.unwrap().1, c);
        let error = connect(&[a, b], deadline).await.unwrap_err();
        assert!([a, b].iter().all(|address| error.to_string().contains(&address.to_string())));
        assert_eq!(error.io_kind(), io::ErrorKind::ConnectionRefused);
    }
}
