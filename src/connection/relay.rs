//! A proxy's work: every session of one connection carried over another.

use std::sync::Arc;

use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};

use super::{
    Connection, ConnectionError, Endpoint, ErrorCondition,
    condition::{FORCED, INTERNAL_ERROR, RESOURCE_LIMIT_EXCEEDED},
    endpoint::Parting,
    performative,
};

/// Carries every session that either peer begins over the other connection, until both are closed.
///
/// When one peer closes, the other gets the frames that came first, and then a close with the same
/// error. When one fails, the other is closed with `amqp:connection:forced`. Once one connection
/// is over, the other has its [`timeout`](super::ConnectionOptions::timeout) to take what is left.
///
/// Make each connection with options that [`mirror`](super::ConnectionOptions::mirror) the other
/// peer's open, so that all frames fit.
///
/// ```no_run
/// use amqp_sasl::connection::{ConnectionOptions, relay};
///
/// # use tokio::net::TcpStream;
/// # async fn f(from_client: TcpStream, to_broker: TcpStream) -> std::io::Result<()> {
/// let options = ConnectionOptions::new("proxy");
/// let client = options.read_open(from_client).await?;
/// let broker = options.clone().mirror(client.peer_open()).open(to_broker).await?;
/// let client = client.answer(&options.mirror(&*broker.opened().await?))?;
/// relay(client, broker).await?;
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// With the first thing that went wrong on either connection, a peer's error included. `Ok` means
/// that every frame was passed on.
pub async fn relay(one: Connection, other: Connection) -> Result<(), ConnectionError> {
    let mut relay = Relay {
        sides: [&one, &other],
        jobs: FuturesUnordered::new(),
        sources: [0; 2],
        failure: None,
        dropped: false,
    };
    for side in [0, 1] {
        // A peer's close is answered once the other peer has answered it.
        relay.sides[side].0.update(|machine| machine.settings.defer_close = true);
        relay.accept(side);
        relay.watch(side);
    }
    while relay.sources != [0, 0]
        && let Some((side, event)) = relay.jobs.next().await
    {
        relay.handle(side, event);
    }
    let (first, second) = (one.monitor().closed().await, other.monitor().closed().await);
    relay.failure.map_or(first.and(second), Err)?;
    if relay.dropped {
        return Err(ConnectionError::FramesDropped);
    }
    Ok(())
}

struct Relay<'a> {
    sides: [&'a Connection; 2],
    /// Each job attends to one side, which it names in its result.
    jobs: FuturesUnordered<BoxFuture<'a, (usize, Event)>>,
    /// How many jobs read from each side.
    sources: [usize; 2],
    failure: Option<ConnectionError>,
    dropped: bool,
}

enum Event {
    Accepted(Result<Endpoint, ConnectionError>),
    /// One direction of a session is over.
    Carried(Result<(), ConnectionError>),
    /// The connection ended a whole time-out ago.
    Overdue,
}

impl<'a> Relay<'a> {
    fn start(&mut self, side: usize, job: impl Future<Output = Event> + Send + 'a) {
        self.sources[side] += 1;
        self.jobs.push(job.map(move |event| (side, event)).boxed());
    }

    fn accept(&mut self, side: usize) {
        self.start(side, self.sides[side].accept().map(Event::Accepted));
    }

    /// A peer that has stopped reading must not keep the relay for ever, once the other has gone.
    fn watch(&mut self, side: usize) {
        let monitor = self.sides[side].monitor();
        let timeout = self.sides[1 - side].0.update(|machine| machine.settings.timeout);
        self.jobs.push(Box::pin(async move {
            let _ = monitor.closed().await;
            tokio::time::sleep(timeout).await;
            (side, Event::Overdue)
        }));
    }

    fn handle(&mut self, side: usize, event: Event) {
        match event {
            Event::Overdue if self.sources[side] == 0 => return,
            Event::Overdue => {
                return self.pass_on_ending(side, Some(ConnectionError::FramesDropped));
            }
            Event::Accepted(Ok(near)) => {
                self.join(side, near);
                self.accept(side);
            }
            Event::Carried(Err(error @ ConnectionError::Unsendable(_))) => {
                let condition = ErrorCondition::new(INTERNAL_ERROR)
                    .with_description(format!("cannot relay a frame: {error}"));
                for connection in self.sides {
                    connection.start_closing(Some(&condition));
                }
                self.failure.get_or_insert(error);
            }
            Event::Carried(Err(_)) | Event::Accepted(Err(ConnectionError::FramesDropped)) => {
                self.dropped = true;
            }
            Event::Carried(Ok(())) | Event::Accepted(Err(_)) => {}
        }
        self.sources[side] -= 1;
        if self.sources[side] == 0 {
            self.pass_on_ending(side, None);
        }
    }

    /// Gives a session that `side` has begun its other half.
    fn join(&mut self, side: usize, near: Endpoint) {
        // A session ends when its peers end it, or with their connections.
        let near = near.parting_with(Parting::Nothing);
        match self.sides[1 - side].endpoint() {
            Ok(far) => {
                let (near, far) = (Arc::new(near), Arc::new(far.parting_with(Parting::Nothing)));
                let answers = near.incoming_channel();
                self.start(side, carry(near.clone(), far.clone(), None).map(Event::Carried));
                self.start(1 - side, carry(far, near, answers).map(Event::Carried));
            }
            Err(ConnectionError::NoFreeChannel) => {
                let error = ErrorCondition::new(RESOURCE_LIMIT_EXCEEDED)
                    .with_description("no channel is free behind the proxy");
                drop(near.parting_with(Parting::Error(error.into())));
            }
            Err(_) => self.dropped = true,
        }
    }

    /// Closes the other side, with the failure of `side` or else with `loss`.
    fn pass_on_ending(&mut self, side: usize, loss: Option<ConnectionError>) {
        let failure = self.sides[side].0.update(|machine| machine.failure.clone()).or(loss);
        let error = failure.as_ref().map(|failure| match failure {
            ConnectionError::Peer(error) => ErrorCondition::clone(error),
            _ => ErrorCondition::new(FORCED)
                .with_description(format!("the proxy's other connection failed: {failure}")),
        });
        self.sides[1 - side].start_closing(error.as_ref());
        self.failure = self.failure.take().or(failure);
    }
}

/// Passes on one direction of a session, and fails if it leaves a frame out. If its begin is an
/// answer, `remote_channel` is what the peer behind `to` knows the session by.
async fn carry(
    from: Arc<Endpoint>,
    to: Arc<Endpoint>,
    mut remote_channel: Option<u16>,
) -> Result<(), ConnectionError> {
    loop {
        let mut frame = match from.recv().await {
            Ok(Some(frame)) => frame,
            Err(error @ ConnectionError::FramesDropped) => return Err(error),
            Ok(None) | Err(_) => return Ok(()),
        };
        if let Some(channel) = remote_channel.take() {
            frame.performative = performative::with_remote_channel(&frame.performative, channel)
                .map_err(ConnectionError::Unsendable)?;
        }
        match to.send(frame).await {
            Ok(()) => {}
            Err(error @ ConnectionError::Unsendable(_)) => return Err(error),
            Err(error) => {
                // A queue that nobody reads would hold up the frames that go the other way.
                while let Ok(Some(_)) = from.recv().await {}
                return Err(error);
            }
        }
    }
}
