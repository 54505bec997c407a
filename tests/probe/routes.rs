//! The flags for hosts, routes and virtual hosts.

use amqp_sasl::{
    SaslAcceptor,
    connection::{
        ConnectionError, ConnectionOptions, ErrorCondition, Frame, PendingConnection, Value,
    },
    listen::Listener,
    mechanism::AnonymousServer,
};
use tokio::net::{TcpListener, TcpSocket};

use crate::probe;

/// Lets anyone in, with or without SASL, and leaves each open to `serve`. Gives its port.
async fn broker<F>(serve: impl Fn(PendingConnection) -> F + Send + 'static) -> u16
where
    F: Future<Output = Result<(), ConnectionError>> + Send,
{
    let tcp = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = tcp.local_addr().unwrap().port();
    let listener = Listener::new(SaslAcceptor::new(AnonymousServer::new())).require_sasl(false);
    let mut clients = listener.listen(tcp);
    tokio::spawn(async move {
        while let Ok(client) = clients.accept().await {
            let open = ConnectionOptions::new("x").read_open(client.into_stream()).await;
            let _ = serve(open.unwrap()).await;
        }
    });
    port
}

/// Gives the hostname that it is asked for as its container id.
async fn echoing_broker() -> u16 {
    broker(async |client: PendingConnection| {
        let options = ConnectionOptions::new(client.peer_open().hostname().unwrap());
        client.answer(&options)?.monitor().closed().await
    })
    .await
}

#[tokio::test]
async fn a_hostname_can_be_chosen_and_sasl_left_out() {
    let url = format!("amqp://127.0.0.1:{}", echoing_broker().await);
    let (status, said) = probe(&[&url, "--no-sasl", "--hostname", "heron"], "").await;
    assert!(status == 0 && said.contains("container=heron") && !said.contains("offer"), "{said}");
}

#[tokio::test]
async fn a_redirect_is_named_and_followed_on_request() {
    let target = echoing_broker().await;
    let redirect = ErrorCondition::new("amqp:connection:redirect")
        .with_info("network-host", "127.0.0.1")
        .with_info("port", Value::Ushort(target));
    let url =
        format!("amqp://127.0.0.1:{}", broker(move |client| client.refuse(redirect.clone())).await);
    for (flags, expected) in [(&[&*url][..], 4), (&[&url, "--follow-redirects"], 0)] {
        let (status, said) = probe(flags, "").await;
        assert!(status == expected && said.contains(&format!("127.0.0.1:{target}")), "{said}");
    }
}

#[tokio::test]
async fn a_virtual_host_is_tried_with_a_session() {
    let port = broker(async |client: PendingConnection| {
        let connection = client.answer(&ConnectionOptions::new("x"))?;
        let session = connection.accept().await?;
        session.send(Frame::new(&b"\0\x53\x11\xc0\x07\x04\x60\0\0\x43\x43\x43"[..])).await?;
        let end = b"\0\x53\x17\xc0\x11\x01\0\x53\x1d\xc0\x0b\x02\xa3\x04x:no\xa1\x02ha";
        session.send(Frame::new(&end[..])).await?;
        connection.monitor().closed().await
    });
    let url = format!("amqp://127.0.0.1:{}", port.await);
    assert_eq!(probe(&[&url], "").await.0, 0);
    let (status, said) = probe(&[&format!("{url}/heron")], "").await;
    assert!(status == 4 && said.contains("x:no"), "{said}");
}

#[tokio::test]
async fn the_hosts_get_one_pass_and_no_secret_is_shown() {
    let closed = TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let down = closed.local_addr().unwrap();
    let url = format!("failover:(amqp://{down},amqp://{down})?failover.maxReconnectAttempts=-1");
    let proxy = format!("http://ann:Qz7@{down}");
    let cases: [(&[&str], _, _); 4] = [
        (&[&url], 3, "every host failed"),
        (&["amqp://broker.invalid", "--proxy", &proxy], 3, "proxy"),
        (&["Endpoint=sb://h;", "SharedAccessKey=Qz7"], 2, "<URL>"),
        (&[&url, "--hostname", "h", "--protocol", "0-9-1"], 2, "for AMQP 1.0"),
    ];
    for (arguments, expected, words) in cases {
        let (status, said) = probe(arguments, "").await;
        assert!(status == expected && said.contains(words), "{said}");
    }
}
