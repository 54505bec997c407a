use std::{
    io::{self, IoSlice},
    rc::Rc,
};

use amqp_sasl::{Error, SaslAcceptor, SaslConnector, SaslStream};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream, duplex, join, sink};

use crate::support::{wire::*, *};

fn success_then(rest: &[u8]) -> Vec<u8> {
    [&offer(&["PLAIN"]), &outcome(0), rest].concat()
}

#[tokio::test]
async fn into_parts_returns_what_is_still_unread() {
    let mut stream =
        alice().connect(Mock::new([&success_then(b"abc")[..], b"def"]).0).await.unwrap();
    assert_eq!(stream.read(&mut []).await.unwrap(), 0);
    assert_eq!(stream.read_u8().await.unwrap(), b'a');
    let (mut io, unread) = stream.into_parts();
    assert_eq!((&unread[..], io.read_u8().await.unwrap()), (&b"bc"[..], b'd'));
}

#[tokio::test]
async fn flush_shutdown_and_errors_go_straight_through() {
    let (io, log) = Mock::new([success_then(b"")]);
    let mut stream = alice().connect(io).await.unwrap();
    stream.write_all(b"hello").await.unwrap();
    assert_eq!(log.get().flights.len(), 2);
    stream.flush().await.unwrap();
    assert_eq!(log.get().flights[2], b"hello");
    assert!(!stream.is_write_vectored());

    stream.get_mut().fail_at = Some((0, io::ErrorKind::ConnectionReset));
    for error in [stream.read_u8().await.unwrap_err(), stream.write(b"x").await.unwrap_err()] {
        assert!(error.kind() == io::ErrorKind::ConnectionReset && error.get_ref().is_none());
    }
    stream.shutdown().await.unwrap();
    assert!(log.get().shut_down);
}

#[tokio::test]
async fn vectored_writes_stay_vectored() {
    let (client, server) = meet(&alice(), &acceptor()).await;
    let (mut client, mut server) = (client.unwrap(), server.unwrap());
    assert!(client.get_ref().is_write_vectored() && client.is_write_vectored());
    assert_eq!(
        client.write_vectored(&[IoSlice::new(b"ab"), IoSlice::new(b"cd")]).await.unwrap(),
        4
    );
    assert_eq!(server.read_u32().await.unwrap().to_be_bytes(), *b"abcd");
}

#[tokio::test]
async fn a_transport_need_be_neither_send_nor_debug() {
    struct Local(Rc<[u8]>);
    impl AsRef<[u8]> for Local {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }
    let io = join(io::Cursor::new(Local(success_then(b"").into())), sink());
    assert_says(format!("{:?}", alice().connect(io).await.unwrap()), "PLAIN");
}

#[tokio::test]
async fn streams_and_futures_cross_threads() {
    fn shareable<T: Send + Sync + Unpin + 'static>() {}
    shareable::<(SaslStream<DuplexStream>, SaslConnector, SaslAcceptor, Error)>();

    let (client, server) = duplex(64);
    let client = tokio::spawn(async move { alice().connect(client).await });
    let server = tokio::spawn(async move { acceptor().accept(server).await });
    assert!(client.await.unwrap().is_ok() && server.await.unwrap().is_ok());
}
