//! Lets this crate do the login for a client crate that insists on sending its own `start-ok`.

use std::{
    fmt,
    io::{self, IoSlice},
    pin::Pin,
    task::{self, Poll, ready},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf, duplex},
    task::JoinHandle,
};
use tracing::Instrument;

use super::{
    Connector,
    handshake::{Client, Server, default_properties},
};
use crate::{
    Error, SaslStream,
    login::{ClientLogin, Flight, driver::Driver},
    mechanism::Context,
};

/// The mechanisms that we offer to a client crate, such as lapin, whatever the real server offers.
pub(crate) const CLIENT_CRATE_OFFER: &[&str] = &["PLAIN", "AMQPLAIN", "EXTERNAL", "ANONYMOUS"];

impl Connector {
    /// Makes a stream for a crate that does its own `start-ok`, such as lapin; see [`HandOver`].
    ///
    /// One deadline covers this call, the other crate's `start-ok`, and the login.
    ///
    /// # Errors
    ///
    /// If no `connection.start` arrives. A later failure reaches the other crate when it reads, as
    /// an [`io::Error`] that wraps our [`Error`].
    pub async fn hand_over<T>(&self, io: T, context: Context) -> Result<HandOver<T>, Error>
    where
        T: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    {
        let mut server = self.driver(io);
        ClientLogin::new(&self.sasl, &mut server, context.clone(), Flight::Header)
            .run_to_offer()
            .await?;
        Ok(HandOver::spawn(|client| self.clone().log_in_for(client, server, context)))
    }

    async fn log_in_for<T>(
        self,
        client: DuplexStream,
        mut server: Driver<T, Client>,
        context: Context,
    ) -> Result<SaslStream<T>, Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
    {
        let (start, settings) =
            (server.handshake.start(), self.sasl.settings.within(server.deadline()));
        let mut client = Driver::new(
            client,
            Server::new(CLIENT_CRATE_OFFER, &start.properties, &start.locales, &settings),
            &settings,
        );
        let choice = async {
            // The client crate's credentials are dropped here, unread.
            client.next().await?;
            client.flush().await
        };
        let chosen = server.deadline().bound(choice).await;
        client.close_on_error(chosen).await?;

        let theirs = std::mem::take(&mut client.handshake.start_ok.properties);
        server.handshake.properties = default_properties().merged(theirs).merged(self.properties);
        let flight = Flight::Answered(&start.mechanisms);
        let negotiated = ClientLogin::new(&self.sasl, &mut server, context, flight).run().await?;
        Ok(SaslStream::new(server.finish().0, negotiated))
    }
}

/// A stream that lets another crate run its own AMQP 0-9-1 handshake, while this crate does the
/// real login.
///
/// The other crate sees the real server's `connection.start`, but with a fixed list of mechanisms.
/// We take the client properties from its `start-ok`, discard its credentials, and log in with our
/// own mechanism. From `connection.tune` on, bytes pass through unchanged. The stream can be polled
/// from any thread.
pub struct HandOver<T>(Phase<T>);

enum Phase<T> {
    LoggingIn { pipe: DuplexStream, login: JoinHandle<Result<SaslStream<T>, Error>> },
    HandedOver(SaslStream<T>),
    Failed,
}

impl<T: Send + 'static> HandOver<T> {
    /// Connects the client crate to `login` through a pipe. When `login` finishes, the client crate
    /// goes on with the stream that `login` returns.
    ///
    /// `login` runs in a task, because the client crate may poll us from a thread where Tokio's
    /// timers do not work.
    pub(crate) fn spawn<F>(login: impl FnOnce(DuplexStream) -> F) -> Self
    where
        F: Future<Output = Result<SaslStream<T>, Error>> + Send + 'static,
    {
        let (pipe, client) = duplex(4096);
        Self(Phase::LoggingIn { pipe, login: tokio::spawn(login(client).in_current_span()) })
    }
}

impl<T> HandOver<T> {
    /// The real stream, once the other crate has begun to read `connection.tune`.
    pub fn get_ref(&self) -> Option<&SaslStream<T>> {
        match &self.0 {
            Phase::HandedOver(stream) => Some(stream),
            _ => None,
        }
    }
}

impl<T: AsyncWrite + Unpin> HandOver<T> {
    fn writer(&mut self) -> io::Result<Pin<&mut (dyn AsyncWrite + Unpin)>> {
        match &mut self.0 {
            Phase::LoggingIn { pipe, .. } => Ok(Pin::new(pipe)),
            Phase::HandedOver(stream) => Ok(Pin::new(stream)),
            Phase::Failed => Err(io::ErrorKind::NotConnected.into()),
        }
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for HandOver<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut task::Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if let Phase::LoggingIn { pipe, login } = &mut self.0 {
            let room = buf.remaining();
            ready!(Pin::new(pipe).poll_read(cx, buf))?;
            if room == 0 || buf.remaining() < room {
                return Poll::Ready(Ok(()));
            }
            // The pipe has ended, which means that the login task has finished.
            let result = ready!(Pin::new(login).poll(cx));
            self.0 = Phase::Failed;
            self.0 = Phase::HandedOver(result??);
        }
        match &mut self.0 {
            Phase::HandedOver(stream) => Pin::new(stream).poll_read(cx, buf),
            _ => Poll::Ready(Err(io::ErrorKind::NotConnected.into())),
        }
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for HandOver<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut task::Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.writer()?.poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut task::Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.writer()?.poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        matches!(&self.0, Phase::HandedOver(stream) if stream.is_write_vectored())
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        self.writer()?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        self.writer()?.poll_shutdown(cx)
    }
}

impl<T> Drop for HandOver<T> {
    fn drop(&mut self) {
        if let Phase::LoggingIn { login, .. } = &self.0 {
            login.abort();
        }
    }
}

impl<T> fmt::Debug for HandOver<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HandOver").field("stream", &self.get_ref()).finish_non_exhaustive()
    }
}
