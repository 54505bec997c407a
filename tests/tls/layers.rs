use amqp_sasl::{
    Error, SaslAcceptor, SaslConnector, SaslStream, Step, TlsErrorKind,
    codec::ProtocolHeader as Header,
    mechanism::{Anonymous, AnonymousServer, External, ExternalServer, UserStore},
    tls::{
        rustls::version::{TLS12, TLS13},
        *,
    },
};
use sha2::{Digest, Sha256};
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

use crate::setup;

#[tokio::test]
async fn in_every_mode_both_sides_get_the_same_bindings_and_plus_succeeds() {
    let users = UserStore::new();
    users.insert("alice", "secret").unwrap();
    let (connector, acceptor) =
        (SaslConnector::with_password("alice", "secret"), SaslAcceptor::with_users(&users));
    for (version, first) in [(&TLS13, "tls-exporter"), (&TLS12, "tls-server-end-point")] {
        for mode in [Mode::Direct, Mode::InBand, Mode::InBandNoEcho] {
            let ((near, far), (config, server, cert)) = (duplex(4096), setup(version));
            let (client, server) = (TlsConnector::new(config).mode(mode), server.mode(mode));
            let (near, far) =
                tokio::try_join!(client.connect("localhost", near), server.accept(far)).unwrap();
            let (ours, theirs) = (near.context(), far.context());
            let bindings = ours.channel_bindings();
            assert_eq!((bindings, bindings[0].name()), (theirs.channel_bindings(), first));
            assert_eq!(bindings.last().unwrap().data(), &Sha256::digest(&cert)[..]);
            let (stream, _) = tokio::try_join!(
                connector.connect_with(near, ours),
                acceptor.accept_with(far, theirs)
            )
            .unwrap();
            assert_eq!(stream.negotiated().mechanism(), "SCRAM-SHA-512-PLUS");
        }
    }
}

#[tokio::test]
async fn layers_nest_and_external_takes_the_certificates_subject() {
    let ((near, far), (config, tls, _)) = (duplex(4096), setup(&TLS13));
    let client = async {
        let outer = SaslStream::connect(near, Anonymous::new()).await?;
        SaslStream::connect(
            TlsConnector::new(config).mode(Mode::InBand).connect("localhost", outer).await?,
            External::new(),
        )
        .await
    };
    let server = async {
        let outer = SaslAcceptor::new(AnonymousServer::new()).accept(far).await?;
        let (_, transport) = Detector::new().tls(tls).require_tls(true).accept(outer).await?;
        let context = transport.context();
        SaslAcceptor::new(ExternalServer::new()).accept_with(transport, context).await
    };
    let (_, stream) = tokio::try_join!(client, server).unwrap();
    assert_eq!(stream.negotiated().identity().unwrap().user(), Some("CN=rcgen self signed cert"));
}

#[tokio::test]
async fn detection_loses_no_byte_with_or_without_tls() {
    let (config, tls, _) = setup(&TLS13);
    let detector = Detector::new().tls(tls).require_sasl(false).amqp091(true);
    for (header, protocol) in [
        (Header::SASL, Protocol::Sasl),
        (Header::AMQP, Protocol::Amqp),
        (Header::AMQP_091, Protocol::Amqp091),
    ] {
        for (mode, pipe) in
            [(None, 1), (None, 4096), (Some(Mode::Direct), 4096), (Some(Mode::InBand), 4096)]
        {
            let ((near, far), sent) = (duplex(pipe), [&header.to_bytes()[..], &[7; 999]].concat());
            let client = async {
                let mut io = match mode {
                    Some(mode) => TlsConnector::new(config.clone())
                        .mode(mode)
                        .connect("localhost", near)
                        .await
                        .unwrap(),
                    None => Transport::plain(near),
                };
                io.write_all(&sent).await.and(io.shutdown().await).map(|()| io).unwrap()
            };
            let server = async {
                let ((found, mut io), mut bytes) =
                    (detector.accept(far).await.unwrap(), Vec::new());
                io.read_to_end(&mut bytes).await.unwrap();
                (found, bytes, io.tls_state().is_some())
            };
            assert_eq!(tokio::join!(client, server).1, (protocol, sent, mode.is_some()));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_client_gets_the_header_that_we_want() {
    let strict = Detector::new().tls(setup(&TLS13).1).require_tls(true);
    let cases: [(_, &[u8], _); 8] = [
        (strict.clone().require_tls(false), b"AMQP\x02\x01\x01\0", Header::TLS),
        (strict.clone(), &Header::SASL.to_bytes(), Header::TLS),
        (strict, b"GET /", Header::TLS),
        (Detector::new(), &Header::AMQP.to_bytes(), Header::SASL),
        (Detector::new(), &Header::TLS.to_bytes(), Header::SASL),
        (Detector::new(), &Header::AMQP_091.to_bytes(), Header::SASL),
        (Detector::new(), b"\x16\x03\x01", Header::SASL),
        (Detector::new().require_sasl(false), b"AMQP\0\x01\x01\0", Header::AMQP),
    ];
    for (detector, first, answer) in cases {
        let ((mut near, far), mut bytes) = (duplex(64), Vec::new());
        near.write_all(first).await.unwrap();
        assert!(matches!(detector.accept(far).await, Err(Error::WrongHeader { .. })));
        near.read_to_end(&mut bytes).await.unwrap();
        assert_eq!(bytes, answer.to_bytes());
    }
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_stalls_in_tls_times_out() {
    let ((near, _far), (config, tls, _)) = (duplex(4096), setup(&TLS13));
    assert!(matches!(
        TlsConnector::new(config).connect("localhost", near).await,
        Err(Error::Timeout { step: Step::Tls, .. })
    ));
    let (mut near, far) = duplex(64);
    near.write_all(b"\x16\x03\x01").await.unwrap();
    assert!(matches!(
        Detector::new().tls(tls).accept(far).await,
        Err(Error::Timeout { step: Step::Tls, .. })
    ));
}

#[tokio::test(start_paused = true)]
async fn cancelling_the_whole_stack_at_any_await_leaves_no_transport_and_no_task() {
    use amqp_sasl::connection::ConnectionOptions;

    let (config, tls, _) = setup(&TLS13);
    let (tls_client, detector) =
        (TlsConnector::new(config).mode(Mode::InBand), Detector::new().tls(tls));
    let (acceptor, options) =
        (SaslAcceptor::new(AnonymousServer::new()), ConnectionOptions::new("x"));
    for polls in 0.. {
        // Each end holds a clone, so the count shows whether it has been dropped.
        let alive = std::sync::Arc::new(());
        let (near, far) = duplex(512);
        let [near, far] = [near, far].map(|io| {
            let alive = alive.clone();
            tokio_util::io::InspectReader::new(io, move |_| {
                assert!(std::sync::Arc::strong_count(&alive) > 1)
            })
        });
        let client = async {
            let stream =
                SaslStream::connect(tls_client.connect("localhost", near).await?, Anonymous::new())
                    .await?;
            Ok::<_, std::io::Error>(options.open(stream).await?.close().await?)
        };
        let server = async {
            let stream = acceptor.accept(detector.accept(far).await?.1).await?;
            Ok(options.listen(stream).await?.monitor().closed().await?)
        };
        let (mut both, mut finished) =
            (Box::pin(async { tokio::try_join!(client, server).unwrap() }), false);
        for _ in 0..polls {
            finished = finished || futures::poll!(&mut both).is_ready();
            tokio::task::yield_now().await;
        }
        drop(both);
        tokio::time::sleep(std::time::Duration::from_secs(2)).await;
        let tasks = tokio::runtime::Handle::current().metrics().num_alive_tasks();
        assert_eq!((tasks, std::sync::Arc::strong_count(&alive)), (0, 1), "after {polls} polls");
        if finished {
            assert!(polls > 5);
            break;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_direct_acceptor_does_not_seem_to_accept_the_tls_header() {
    let ((mut near, far), mut answer) = (duplex(64), Vec::new());
    near.write_all(&Header::TLS.to_bytes()).await.unwrap();
    let error = setup(&TLS13).1.accept(far).await.unwrap_err();
    near.read_to_end(&mut answer).await.unwrap();
    assert!(
        answer.is_empty() && error.to_string().ends_with("TLS: this port takes no in-band TLS")
    );
}

#[tokio::test]
async fn a_client_whose_certificate_is_refused_hears_why() {
    let (near, far) = duplex(8192);
    let ((ours, _, _), (_, tls, theirs)) = (setup(&TLS13), setup(&TLS13));
    let mut roots = rustls::RootCertStore::empty();
    roots.add(theirs).unwrap();
    let config = rustls::ClientConfig::builder_with_provider(ours.crypto_provider().clone())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_client_cert_resolver(ours.client_auth_cert_resolver.clone());
    let client = async {
        let transport = TlsConnector::new(config.into()).connect("localhost", near).await?;
        // The server gives up before we send our header.
        tokio::task::yield_now().await;
        SaslStream::connect(transport, External::new()).await
    };
    let (client, server) = tokio::join!(client, tls.accept(far));
    assert!(matches!(server, Err(Error::Tls { kind: TlsErrorKind::Untrusted, .. })));
    assert!(matches!(client, Err(Error::Tls { kind: TlsErrorKind::CertificateRefused, .. })));
}

/// Under TLS 1.3 the server's alert comes after the client's handshake has ended.
#[tokio::test(start_paused = true)]
async fn a_refused_certificate_is_the_reason_even_if_our_first_write_fails() {
    use amqp_sasl::tls::{ClientCertificates, TlsAcceptor, rustls};

    let own = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let (chain, mut roots) = (vec![own.cert.der().clone()], rustls::RootCertStore::empty());
    roots.add(chain[0].clone()).unwrap();
    let clients = ClientCertificates::Required(chain.clone());
    let server = TlsAcceptor::with_certificate(chain, own.signing_key.into(), clients).unwrap();
    let config = rustls::ClientConfig::builder_with_provider(
        rustls::crypto::aws_lc_rs::default_provider().into(),
    );
    let config =
        config.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
    let client = TlsConnector::new(config.with_no_client_auth().into());

    let (near, far) = duplex(1 << 16);
    let (transport, refused) = tokio::join!(client.connect("localhost", near), server.accept(far));
    assert!(refused.is_err());
    let error =
        SaslConnector::with_password("a", "b").connect(transport.unwrap()).await.unwrap_err();
    assert!(
        error.to_string().contains("demands a client certificate") && !error.is_retryable(),
        "{error}"
    );
}
