//! The accept loop, and the queue that it fills.

use std::{
    fmt, io,
    net::SocketAddr,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures::{Stream, StreamExt, future::join};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::mpsc,
    time::sleep,
};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{
    Client, Counters, Listener,
    attempt::Attempt,
    gate::{Gate, Place},
    steps,
};
use crate::socket;

/// The pause after an accept error.
const PAUSE: Duration = Duration::from_millis(50);

/// The clients that have logged in, as a [`Stream`] or by [`accept`](Self::accept).
///
/// No client and no accept error ends it. Dropping it closes the port, and drops the clients that
/// have not been taken.
pub struct Clients {
    logged_in: mpsc::UnboundedReceiver<LoggedIn>,
    port: Arc<Port>,
    _close: DropGuard,
}

/// A client holds its place until it is taken, and that bounds the queue.
type LoggedIn = (Client, Place);

/// What the tasks of one port share.
struct Port {
    tcp: TcpListener,
    settings: Arc<Listener>,
    gate: Arc<Gate>,
    closed: CancellationToken,
}

impl Listener {
    /// Begins to accept on `tcp`, in a task of its own and one for each handshake. Each call has
    /// its own count of clients and refusals. The backlog of `tcp` is raised to the system's limit.
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime.
    pub fn listen(&self, tcp: TcpListener) -> Clients {
        // A system that will not do this still serves, with the queue that it has.
        let _ = socket::lengthen_queue(&tcp);
        let (settings, gate) = (Arc::new(self.clone()), Gate::new(self.limits()));
        let port = Arc::new(Port { tcp, settings, gate, closed: CancellationToken::new() });
        let (queue, logged_in) = mpsc::unbounded_channel();
        tokio::spawn(port.clone().run(queue));
        Clients { logged_in, _close: port.closed.clone().drop_guard(), port }
    }
}

impl Clients {
    /// The next client that has logged in. If cancelled, it has lost none.
    ///
    /// # Errors
    ///
    /// Only if the runtime that the listener runs on has shut down.
    pub async fn accept(&mut self) -> io::Result<Client> {
        self.next().await.ok_or_else(|| io::Error::other("the listener's runtime has shut down"))
    }

    /// The address that the port is bound to.
    ///
    /// # Errors
    ///
    /// As [`TcpListener::local_addr`].
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.port.tcp.local_addr()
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

impl Port {
    async fn run(self: Arc<Self>, queue: mpsc::UnboundedSender<LoggedIn>) {
        self.closed.run_until_cancelled(join(self.accept_all(queue), self.gate.keep_time())).await;
    }

    async fn accept_all(&self, queue: mpsc::UnboundedSender<LoggedIn>) {
        loop {
            let (tcp, peer) = self.accept().await;
            self.gate.room().await;
            let attempt = Attempt::new(self.settings.clone(), self.gate.enter());
            let (closed, queue) = (self.closed.clone(), queue.clone());
            tokio::spawn(async move {
                let served = closed.run_until_cancelled(steps::serve(&attempt, tcp, peer)).await;
                if let Some(Some(client)) = served {
                    attempt.place.note_login();
                    // It fails only if the listener has been dropped, and the client goes with it.
                    let _ = queue.send((client, attempt.place));
                }
            });
        }
    }

    async fn accept(&self) -> (TcpStream, SocketAddr) {
        use io::ErrorKind::{ConnectionAborted, ConnectionReset, Interrupted};

        let mut warned = false;
        loop {
            let error = match self.tcp.accept().await {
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
            // Most likely there are no descriptors left, and strangers may be what holds them.
            self.gate.note_shortage();
            join(self.gate.room(), sleep(PAUSE)).await;
        }
    }
}

impl Stream for Clients {
    type Item = Client;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Client>> {
        self.logged_in.poll_recv(cx).map(|waiting| waiting.map(|(client, _place)| client))
    }
}

impl fmt::Debug for Clients {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Clients").field("untaken", &self.logged_in.len()).finish_non_exhaustive()
    }
}

/// Reads a listener's counters. It does not keep the port open.
#[derive(Clone)]
pub struct Monitor(Arc<Gate>);

impl Monitor {
    /// The counters of this moment.
    pub fn counters(&self) -> Counters {
        self.0.counters()
    }
}

impl fmt::Debug for Monitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Monitor").field(&self.counters()).finish()
    }
}
