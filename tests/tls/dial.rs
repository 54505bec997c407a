use std::time::Duration;

use amqp_sasl::{
    Error, SaslAcceptor,
    dial::{Dialer, Url},
    mechanism::UserStore,
    tls::{Mode, rustls::version::TLS13},
};
use tokio::{io::AsyncReadExt, net::TcpListener, time::timeout};

use crate::setup;

#[test]
fn urls_are_read_and_decoded_exactly_once() {
    let cases = [
        ("amqp://h", (false, "", None, "h", 5672, None)),
        ("AmQpS://H.example/", (true, "", None, "h.example", 5671, None)),
        (
            "amqp://zo%C3%AB%40x:%2541+:@@[::1]:1/%2f",
            (false, "zoë@x", Some("%41+:@"), "::1", 1, Some("/")),
        ),
        ("amqp://:token@127.0.0.1", (false, "", Some("token"), "127.0.0.1", 5672, None)),
    ];
    for (text, expected) in cases {
        let url: Url = text.parse().unwrap();
        let password = url.password().and_then(|password| password.to_str());
        assert_eq!(
            (url.is_tls(), url.user(), password, url.host(), url.port(), url.virtual_host()),
            expected
        );
    }
}

#[test]
fn a_malformed_url_names_its_cause_and_never_the_password() {
    let cases = [
        ("a:Qz7@h", "scheme"),
        ("http://a:Qz7@h", "scheme"),
        ("amqp://a:Qz7@", "host"),
        ("amqp://a:Qz7", "port"),
        ("amqp://a:Qz7@h:99999", "port"),
        ("amqp://a:Qz7@[::1", "IPv6"),
        ("amqp://a:1/Qz7@h", "percent-encode"),
        ("amqp://a:Qz7#@h", "percent-encode"),
        ("amqp://a:Qz7@h?x=1", "query"),
        ("amqp://%ff:Qz7@h", "UTF-8"),
    ];
    for (text, words) in cases {
        let error = text.parse::<Url>().unwrap_err();
        assert!(
            error.to_string().contains(words) && !format!("{error:?}").contains("Qz7"),
            "{text}: {error}"
        );
    }
    assert!(!format!("{:?}", Dialer::new("amqp://a:Qz7@h".parse().unwrap())).contains("Qz7"));
}

#[tokio::test]
async fn address_tls_name_and_hostname_can_be_set_apart() {
    let (listener, (_, tls, cert)) =
        (TcpListener::bind("127.0.0.1:0").await.unwrap(), setup(&TLS13));
    let dialer = Dialer::new("amqps://alice:secret@localhost:1".parse().unwrap())
        .address("127.0.0.1", listener.local_addr().unwrap().port())
        .hostname("tenant")
        .roots([cert]);
    let users = UserStore::new();
    users.insert("alice", "secret").unwrap();
    let server = async || {
        let transport = tls.accept(listener.accept().await.unwrap().0).await?;
        let context = transport.context();
        SaslAcceptor::with_users(&users).accept_with(transport, context).await
    };
    let (client, accepted) = tokio::try_join!(dialer.connect(), server()).unwrap();
    assert_eq!(
        (accepted.negotiated().hostname(), accepted.negotiated().mechanism()),
        (Some("tenant"), "SCRAM-SHA-512-PLUS")
    );
    let tcp = client.get_ref().get_ref();
    assert!(tcp.nodelay().unwrap() && socket2::SockRef::from(tcp).keepalive().unwrap());

    let dialer = dialer.tls_name("other.example");
    let client = tokio::spawn(async move { dialer.connect().await });
    assert!(
        server().await.is_err()
            && client.await.unwrap().unwrap_err().to_string().contains("another host name")
    );
}

#[tokio::test]
async fn a_user_with_no_password_is_not_logged_in_anonymously() {
    let error =
        Dialer::new("amqp://alice@127.0.0.1:1".parse().unwrap()).connect().await.unwrap_err();
    assert!(error.to_string().contains("no password"));
}

#[tokio::test]
async fn tls_settings_are_never_silently_given_up() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (config, tls, cert) = setup(&TLS13);
    let port = listener.local_addr().unwrap().port();
    let dialer = |scheme| Dialer::new(format!("{scheme}://localhost:{port}").parse().unwrap());

    let key = rcgen::KeyPair::generate().unwrap().into();
    for dialer in [
        dialer("amqp").tls_mode(Mode::InBand),
        dialer("amqp").certificate(vec![cert.clone()], key),
        dialer("amqps").roots([]),
        dialer("amqps").tls_config(config.clone()).roots([cert]),
    ] {
        assert!(matches!(dialer.connect().await, Err(Error::Invalid { .. })));
    }

    let dialer = dialer("amqps").tls_config(config);
    let server = async { tls.accept(listener.accept().await.unwrap().0).await };
    let (_, transport) = tokio::try_join!(dialer.reach(), server).unwrap();
    assert_eq!(transport.server_name(), Some("localhost"));
}

#[tokio::test]
async fn dropping_a_dial_closes_its_socket() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    // The server is silent, so the dial waits in SASL or in TLS.
    for scheme in ["amqp", "amqps"] {
        let url = format!("{scheme}://{}", listener.local_addr().unwrap());
        let dialer = Dialer::new(url.parse().unwrap()).tls_config(setup(&TLS13).0);
        let first_byte = async {
            let mut tcp = listener.accept().await.unwrap().0;
            tcp.read_u8().await.map(|_| tcp).unwrap()
        };
        let mut tcp = tokio::select! {
            result = dialer.connect() => panic!("{result:?}"),
            tcp = first_byte => tcp,
        };
        let mut rest = Vec::new();
        let closed = timeout(Duration::from_secs(20), tcp.read_to_end(&mut rest)).await;
        assert!(matches!(closed, Ok(Ok(_))), "{scheme}");
    }
}
