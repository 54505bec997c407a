use std::{net::SocketAddr, time::Duration};

use amqp_sasl::{
    connection::{ErrorCondition, Value},
    listen::Listener,
};
use tokio::io::AsyncReadExt;

use crate::{broker::*, loopback::*};

fn redirect(to: SocketAddr) -> ErrorCondition {
    ErrorCondition::new("amqp:connection:redirect")
        .with_info("network-host", "127.0.0.1")
        .with_info("hostname", "localhost")
        .with_info("port", Value::Ushort(to.port()))
}

#[tokio::test]
async fn the_address_fills_in_what_the_options_leave_unset() {
    let mut broker = Broker::start().await;
    let query = "heartbeat=30&channel_max=7&frame_max=4096";
    let dialer = dialer(format!("amqp://alice:secret@{}/team%2Fa?{query}", broker.at));
    let own =
        options().hostname("own").idle_timeout(Duration::ZERO).channel_max(1).max_frame_size(512);
    for (options, expected) in [
        (options(), ("vhost:team/a", Some(Duration::from_secs(30)), 7, 4096)),
        (own, ("own", None, 1, 512)),
    ] {
        dialer.open(&options).await.unwrap().close().await.unwrap();
        let open = broker.opens.recv().await.unwrap();
        let hostname = open.hostname().unwrap();
        assert_eq!(
            (hostname, open.idle_timeout(), open.channel_max(), open.max_frame_size()),
            expected
        );
    }
}

#[tokio::test]
async fn a_hostname_goes_into_both_init_and_open() {
    let mut broker = Broker::start().await;
    let address = format!("amqp://alice:secret@{}", broker.at);
    for dialer in [dialer(&address).hostname("heron"), dialer(address + "?amqp.vhost=heron")] {
        dialer.open(&options()).await.unwrap();
        assert_eq!(broker.logins.recv().await.unwrap().hostname(), Some("heron"));
        assert_eq!(broker.opens.recv().await.unwrap().hostname(), Some("heron"));
    }
}

#[tokio::test]
async fn sasl_can_be_skipped() {
    let mut broker = Broker::with(Listener::new(acceptor()).require_sasl(false), |_| None).await;
    let address = format!("amqp://{}", broker.at);
    for dialer in [dialer(&address).skip_sasl(true), dialer(address + "?amqp.saslLayer=false")] {
        dialer.open(&options()).await.unwrap();
        assert_eq!(broker.logins.recv().await.unwrap().mechanism(), "");
        assert_says(dialer.connect_091().await.unwrap_err(), "cannot do without SASL");
    }
}

#[tokio::test]
async fn a_hang_up_in_place_of_open_names_the_virtual_host_if_there_is_one() {
    let (tcp, at) = bind().await;
    let mut clients = Listener::new(acceptor()).listen(tcp);
    for (rest, named) in [("/heron", true), ("?amqp.vhost=heron", true), ("", false)] {
        let (dialer, options) = (dialer(format!("amqp://alice:secret@{at}{rest}")), options());
        let hang_up = async {
            let mut stream = clients.accept().await.unwrap().into_stream();
            stream.read_u8().await.unwrap();
            tokio::io::AsyncWriteExt::write_all(&mut stream, b"AMQP\0\x01\0\0").await.unwrap();
        };
        let error = tokio::join!(dialer.open(&options), hang_up).0.unwrap_err();
        assert_eq!(error.to_string().contains("virtual host"), named, "{error}");
    }
}

#[tokio::test]
async fn a_redirect_is_followed_on_request_only() {
    let mut target = Broker::start().await;
    let first = Broker::with(Listener::new(acceptor()), |_| Some(redirect(target.at))).await;
    let dialer = dialer(format!("amqp://alice:secret@{}", first.at));
    let error = dialer.open(&options()).await.unwrap_err();
    assert!(error.redirect().is_some() && target.logins.try_recv().is_err());

    dialer.max_redirects(1).open(&options()).await.unwrap();
    assert_eq!(target.opens.recv().await.unwrap().hostname(), Some("localhost"));
}

#[tokio::test]
async fn a_redirect_behind_an_ordinary_open_is_followed_and_our_hostname_kept() {
    let ((tcp, at), mut target, options) = (bind().await, Broker::start().await, options());
    let mut clients = Listener::new(acceptor()).listen(tcp);
    let dialer = dialer(format!("amqp://alice:secret@{at}")).hostname("heron").max_redirects(1);
    let redirect = ErrorCondition::new("amqp:connection:redirect")
        .with_info("network-host", "127.0.0.1")
        .with_info("port", Value::Int(target.at.port().into()));
    let serve = async {
        let connection = options.listen(clients.accept().await.unwrap().into_stream()).await?;
        tokio::time::sleep(Duration::from_millis(20)).await;
        connection.close_with(redirect).await
    };
    tokio::join!(dialer.open(&options), serve).0.unwrap();
    assert_eq!(target.opens.try_recv().unwrap().hostname(), Some("heron"));
}

#[tokio::test]
async fn a_loop_of_redirects_ends() {
    let broker = Broker::with(Listener::new(acceptor()), |own| Some(redirect(own))).await;
    let dialer = dialer(format!("amqp://alice:secret@{}", broker.at)).max_redirects(3);
    assert_says(dialer.open(&options()).await.unwrap_err(), "too many redirects");
    assert_eq!(broker.opens.len(), 4);
}

#[tokio::test]
async fn a_redirect_never_leads_from_tls_to_plaintext() {
    let ((tls, certificate), mut plain) = (tls(), Broker::start().await);
    for refusal in [redirect(plain.at), redirect(plain.at).with_info("scheme", "amqp")] {
        let first =
            Broker::with(Listener::new(acceptor()).tls(tls.clone()), |_| Some(refusal)).await;
        let dialer = dialer(format!("amqps://alice:secret@{}", first.at));
        let dialer = dialer.roots([certificate.clone()]).max_redirects(1);
        assert!(dialer.open(&options()).await.is_err());
        assert!(first.opens.len() == 1 && plain.logins.try_recv().is_err());
    }
}

#[tokio::test]
async fn settings_win_after_a_redirect_too() {
    let mut target = Broker::start().await;
    let first = Broker::with(Listener::new(acceptor()), |_| Some(redirect(target.at))).await;
    let dialer = dialer(format!("amqp://alice:secret@{}?connection_name=address", first.at));
    let dialer = dialer.hostname("heron").max_redirects(1);
    for (dialer, options, name) in [
        (dialer.clone(), options(), "address"),
        (dialer.clone().connection_name("setting"), options(), "setting"),
        (dialer, options().property("connection_name", "own"), "own"),
    ] {
        dialer.open(&options).await.unwrap();
        let open = target.opens.recv().await.unwrap();
        assert_eq!(
            (open.hostname(), open.property("connection_name")),
            (Some("heron"), Some(&name.into()))
        );
    }
}
