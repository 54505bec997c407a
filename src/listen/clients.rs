//! The accept loop, and the queue that it fills.

use std::{
    fmt, io,
    net::SocketAddr,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures::{Stream, StreamExt};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    task::JoinHandle,
    time::sleep,
};

use super::{Client, Listener, gate::Gate, throttle::Throttle, visit};

/// The pause after an accept error.
const PAUSE: Duration = Duration::from_millis(50);

/// The clients that have logged in, as a [`Stream`] or by [`accept`](Self::accept).
///
/// No client and no accept error ends it. Dropping it closes the port, and drops the clients that
/// have not been taken.
pub struct Clients {
    logged_in: mpsc::UnboundedReceiver<Waiting>,
    shared: Arc<Shared>,
    accepting: JoinHandle<()>,
}

/// A client holds its permit until it is taken, and that bounds the queue.
type Waiting = (Client, OwnedSemaphorePermit);

/// What the handshakes on one port share.
pub(super) struct Shared {
    pub(super) settings: Listener,
    pub(super) gate: Arc<Gate>,
    pub(super) throttle: Throttle,
}

impl Clients {
    pub(super) fn spawn(settings: Listener, tcp: TcpListener) -> Self {
        let gate = Gate::new(settings.max_pending, settings.max_pending_per_source);
        let throttle = Throttle::new(settings.max_refusal_delay.min(settings.timeout / 2));
        let shared = Arc::new(Shared { settings, gate, throttle });
        let (queue, logged_in) = mpsc::unbounded_channel();
        let accepting = tokio::spawn(accept_all(tcp, shared.clone(), queue));
        Self { logged_in, shared, accepting }
    }

    /// The next client that has logged in. If cancelled, it has lost none.
    ///
    /// # Errors
    ///
    /// Only if the runtime that the listener runs on has shut down.
    pub async fn accept(&mut self) -> io::Result<Client> {
        self.next().await.ok_or_else(|| io::Error::other("the listener's runtime has shut down"))
    }
}

async fn accept_all(port: TcpListener, shared: Arc<Shared>, queue: mpsc::UnboundedSender<Waiting>) {
    let room = Arc::new(Semaphore::new(shared.settings.max_pending));
    loop {
        let (tcp, peer) = accept(&port, &shared.gate).await;
        let ticket = shared.gate.enter().await;
        // If that has turned a client away, this waits until its socket is closed.
        let Ok(permit) = room.clone().acquire_owned().await else { return };
        let (shared, queue) = (shared.clone(), queue.clone());
        tokio::spawn(async move {
            if let Some(client) = visit::run(shared, tcp, peer, ticket).await {
                // It fails only if the listener has been dropped, and the client goes with it.
                let _ = queue.send((client, permit));
            }
        });
    }
}

async fn accept(port: &TcpListener, gate: &Gate) -> (TcpStream, SocketAddr) {
    use io::ErrorKind::{ConnectionAborted, ConnectionReset, Interrupted};

    let mut warned = false;
    loop {
        let error = match port.accept().await {
            Ok(accepted) => return accepted,
            Err(error) => error,
        };
        if matches!(error.kind(), ConnectionAborted | ConnectionReset | Interrupted) {
            continue;
        }
        // Most likely there are no descriptors left, and strangers may be what holds them.
        gate.note_shortage();
        if !warned {
            tracing::warn!(%error, "cannot accept, pausing");
            warned = true;
        }
        sleep(PAUSE).await;
    }
}

impl Stream for Clients {
    type Item = Client;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Client>> {
        self.logged_in.poll_recv(cx).map(|waiting| waiting.map(|(client, _permit)| client))
    }
}

impl Drop for Clients {
    fn drop(&mut self) {
        self.accepting.abort();
        self.shared.gate.close();
    }
}

impl fmt::Debug for Clients {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Clients").field("waiting", &self.logged_in.len()).finish_non_exhaustive()
    }
}
