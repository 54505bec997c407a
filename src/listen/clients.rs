//! The accept loop, and the queue that it fills.

use std::{
    fmt,
    future::poll_fn,
    io,
    net::SocketAddr,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures::{FutureExt, Stream, StreamExt, future::join};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::mpsc,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{
    Client, Counters, Listener,
    gate::{Gate, Slot},
    incoming::Incoming,
    steps,
};
use crate::{socket, sync::Mutex};

/// The pause after an accept error.
const PAUSE: Duration = Duration::from_millis(50);

/// The clients that have logged in, as a [`Stream`] or by [`accept`](Self::accept).
///
/// The stream ends only after [`close`](Self::close), never because of a client or an accept error.
/// Dropping `Clients` closes the port at once, ends the logins under way, and drops the clients that
/// you have not taken.
pub struct Clients {
    logged_in: mpsc::UnboundedReceiver<LoggedIn>,
    address: Result<SocketAddr, io::ErrorKind>,
    port: Arc<Port>,
}

/// A client keeps its slot until the user takes it, so `max_pending` bounds the queue.
type LoggedIn = (Client, Slot);

/// What the tasks of one port share.
struct Port {
    /// The socket is behind a lock, so that `Clients` can close it without waiting for the accept
    /// loop.
    tcp: Mutex<Option<TcpListener>>,
    settings: Arc<Listener>,
    gate: Arc<Gate>,
    stop_accepting: CancellationToken,
    stop_logins: CancellationToken,
}

impl Listener {
    /// Starts to accept on `tcp` in the background, with one task for each login. Each call counts
    /// its own clients and refusals. The backlog of `tcp` is raised to the system's limit.
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime.
    pub fn listen(&self, tcp: TcpListener) -> Clients {
        // If this fails, the port still works with the backlog that it has.
        let _ = socket::maximize_backlog(&tcp);
        let address = tcp.local_addr().map_err(|error| error.kind());
        let port = Arc::new(Port {
            tcp: Mutex::new(Some(tcp)),
            settings: Arc::new(self.clone()),
            gate: Gate::start(self.limits()),
            stop_accepting: CancellationToken::new(),
            stop_logins: CancellationToken::new(),
        });
        let (queue, logged_in) = mpsc::unbounded_channel();
        let accept_loop = port.clone().accept_all(queue);
        tokio::spawn(port.stop_accepting.clone().run_until_cancelled_owned(accept_loop));
        Clients { logged_in, address, port }
    }
}

impl Clients {
    /// Waits for the next client that has logged in. Cancelling this call loses no client.
    ///
    /// # Errors
    ///
    /// After [`close`](Self::close), once every login has ended and every client has been taken.
    /// Also if the listener's runtime has shut down.
    pub async fn accept(&mut self) -> io::Result<Client> {
        self.next().await.ok_or_else(|| io::Error::other("the listener has shut down"))
    }

    /// Starts a graceful stop: closes the port now, and gives the logins under way `limit` to finish.
    ///
    /// To await the stop, keep taking clients. The stream ends, and [`accept`](Self::accept) fails,
    /// as soon as no login is left. A client that overruns `limit` is dropped. If it had chosen a
    /// mechanism, it is told to retry, and is reported to [`on_failure`](Listener::on_failure).
    /// Connections that you have taken are not affected, and can still renew their secrets.
    ///
    /// ```
    /// # async fn f(mut clients: amqp_sasl::listen::Clients) {
    /// clients.close(std::time::Duration::from_secs(5));
    /// while let Ok(client) = clients.accept().await {
    ///     println!("{:?} logged in just in time", client.identity());
    /// }
    /// # }
    /// ```
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime.
    pub fn close(&mut self, limit: Duration) {
        self.port.close();
        let stop_logins = self.port.stop_logins.clone();
        tokio::spawn(async move {
            let _ = timeout(limit, stop_logins.cancelled()).await;
            stop_logins.cancel();
        });
    }

    /// The address that the port is bound to, or was bound to before [`close`](Self::close).
    ///
    /// # Errors
    ///
    /// The same as for [`TcpListener::local_addr`].
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.address?)
    }

    /// A handle on the counters, for another task to read.
    ///
    /// ```
    /// # fn f(clients: amqp_sasl::listen::Clients) {
    /// let monitor = clients.monitor();
    /// println!("{} checks are running", monitor.counters().checking);
    /// # }
    /// ```
    pub fn monitor(&self) -> Monitor {
        Monitor(self.port.gate.clone())
    }
}

impl Drop for Clients {
    fn drop(&mut self) {
        self.port.close();
        self.logged_in.close();
        self.port.stop_logins.cancel();
    }
}

impl Port {
    fn close(&self) {
        self.stop_accepting.cancel();
        *self.tcp.lock() = None;
    }

    /// The user's stream ends when this loop and every login have dropped their `queue`.
    async fn accept_all(self: Arc<Self>, queue: mpsc::UnboundedSender<LoggedIn>) {
        loop {
            let (tcp, peer) = self.accept().await;
            self.gate.room().await;
            let incoming = Incoming::new(self.settings.clone(), self.gate.enter());
            let (stop, queue) = (self.stop_logins.clone(), queue.clone());
            tokio::spawn(async move {
                let client = {
                    let mut login = pin!(steps::serve(&incoming, tcp, peer));
                    stop.run_until_cancelled(login.as_mut()).await.unwrap_or_else(|| {
                        incoming.stop();
                        // Poll the stopped login once more, so that it reports its failure. Skip
                        // that if `Clients` has been dropped.
                        (!queue.is_closed()).then(|| login.now_or_never().flatten())?
                    })
                };
                if let Some(client) = client {
                    let slot = incoming.finish();
                    slot.gate().count(|counters| counters.admitted += 1);
                    // This fails only if `Clients` has been dropped, which drops the client too.
                    let _ = queue.send((client, slot));
                }
            });
        }
    }

    async fn accept(&self) -> (TcpStream, SocketAddr) {
        use io::ErrorKind::{ConnectionAborted, ConnectionReset, Interrupted};

        let mut warned = false;
        loop {
            let next = poll_fn(|cx| {
                self.tcp.lock().as_ref().map_or(Poll::Pending, |it| it.poll_accept(cx))
            });
            let error = match next.await {
                Ok(accepted) => return accepted,
                Err(error) => error,
            };
            if matches!(error.kind(), ConnectionAborted | ConnectionReset | Interrupted) {
                continue;
            }
            if !warned {
                tracing::warn!(%error, "cannot accept, pausing");
                warned = true;
            }
            // Most likely there are no descriptors left, perhaps because idle clients hold them.
            self.gate.note_shortage();
            join(self.gate.room(), sleep(PAUSE)).await;
        }
    }
}

impl Stream for Clients {
    type Item = Client;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Client>> {
        self.logged_in.poll_recv(cx).map(|waiting| waiting.map(|(client, _slot)| client))
    }
}

impl fmt::Debug for Clients {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Clients").field("untaken", &self.logged_in.len()).finish_non_exhaustive()
    }
}

/// Reads a listener's counters. A monitor does not keep the port open.
#[derive(Clone)]
pub struct Monitor(Arc<Gate>);

impl Monitor {
    /// Returns a snapshot of the counters.
    pub fn counters(&self) -> Counters {
        self.0.counters()
    }
}

impl fmt::Debug for Monitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Monitor").field(&self.counters()).finish()
    }
}
