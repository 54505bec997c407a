//! Who gets in, and who must not be kept out.

use std::future::ready;

use amqp_sasl::{
    Error, SaslAcceptor, SaslConnector, Secret,
    mechanism::{ScramHash::*, *},
};

use crate::support::{wire::*, *};

fn rebuilt(verifier: &ScramVerifier) -> ScramVerifier {
    let (salt, iterations) = (verifier.salt(), verifier.iterations());
    let (stored_key, server_key) = (verifier.stored_key(), verifier.server_key());
    ScramVerifier::from_parts(verifier.hash(), salt, iterations, stored_key, server_key).unwrap()
}

async fn identity(
    client: impl ClientMechanism,
    server: impl ServerMechanism,
    context: Context,
) -> Result<Identity, Error> {
    let (connector, acceptor) = (SaslConnector::new(client), SaslAcceptor::new(server));
    let (client, server) = meet_with(&connector, &acceptor, [Context::new(), context]).await;
    assert_eq!(client.is_ok(), server.is_ok());
    Ok(server?.negotiated().identity().unwrap().clone())
}

#[tokio::test]
async fn scram_refuses_an_empty_password_however_its_verifier_was_made() {
    for hash in [Sha1, Sha256, Sha512] {
        for (password, passes) in [("", false), ("\u{ad}", false), ("x", true)] {
            let derived = ScramVerifier::new(hash, password, 2).unwrap();
            for verifier in [derived.to_text().parse().unwrap(), rebuilt(&derived), derived] {
                let users = UserStore::new();
                users.insert_verifiers("bob", [verifier.clone()]).unwrap();
                let own = ScramServer::new(hash, move |_, _| ready(Ok(Some(verifier.clone()))));
                // Twice each, since the server remembers what it found.
                for server in [users.scram(hash), own].iter().flat_map(|one| [one, one]) {
                    let client = Scram::new(hash, "bob", password).iterations(2..=2);
                    match identity(client, server.clone(), Context::new()).await {
                        Ok(_) => assert!(passes),
                        Err(error) => {
                            assert!(!passes, "{error}");
                            assert_says(error, "password is empty");
                        }
                    }
                }
            }
        }
    }
}

#[tokio::test]
async fn cram_md5_refuses_an_empty_password() {
    for stored in ["", "\0\0"] {
        let server = CramMd5Server::new(move |_, _| ready(Ok(Some(stored.into()))));
        let error = identity(CramMd5::new("bob", ""), server, Context::new()).await.unwrap_err();
        assert_says(error, "wrong credentials");
    }
}

#[tokio::test]
async fn the_preset_counts_cram_md5_as_revealing_the_password_unless_it_is_asked_for() {
    let impostor = || Mock::new([offer(&["CRAM-MD5"]), challenge(b"<1>"), outcome(0)]);
    let preset = || SaslConnector::with_password("alice", "secret");
    let (io, log) = impostor();
    let result = preset().allow_cleartext(false).connect(io).await;
    assert!(matches!(result, Err(Error::CleartextForbidden { .. })), "{result:?}");
    assert_eq!(log.sent(), SASL);

    let asked_for = [
        preset(),
        SaslConnector::new(CramMd5::new("alice", "secret")).allow_cleartext(false),
        preset().mechanism(CramMd5::new("alice", "secret")).allow_cleartext(false),
        preset().order(["CRAM-MD5"]).allow_cleartext(false),
    ];
    for connector in asked_for {
        connector.connect(impostor().0).await.unwrap();
    }
}

#[tokio::test]
async fn scram_says_y_only_where_that_protects_the_password() {
    let scram = || Scram::new(Sha256, "alice", "secret");
    let both = || SaslConnector::new(scram()).mechanism(scram().plus());
    let preset = || SaslConnector::with_password("alice", "secret");
    let bound = || Context::new().with_channel_binding(ChannelBinding::tls_exporter([1; 32]));
    let cases = [
        (both(), bound(), "y"),
        (preset().allow_cleartext(false), bound(), "y"),
        (preset().order(["SCRAM-SHA-512-PLUS", "SCRAM-SHA-256"]), bound(), "y"),
        (both(), Context::new(), "n"),
        (SaslConnector::new(scram()), bound(), "n"),
        (both().order(["SCRAM-SHA-256"]), bound(), "n"),
        (both().mechanism(Plain::new("alice", "secret")), bound(), "n"),
        (preset(), bound(), "n"),
    ];
    for (connector, context, flag) in cases {
        // Qpid Broker-J's offer.
        let (io, log) = Mock::new([offer(&["PLAIN", "CRAM-MD5", "SCRAM-SHA-1", "SCRAM-SHA-256"])]);
        connector.connect_with(io, context).await.unwrap_err();
        assert_says(String::from_utf8_lossy(&log.sent()), &format!("{flag},,n=alice,"));
    }
}

#[tokio::test]
async fn every_name_and_authzid_is_held_to_1024_bytes() {
    for (len, passes) in [(1024, true), (1025, false)] {
        // The commas take three bytes each in a GS2 header.
        let name: &str = ",".repeat(len).leak();
        let anyone = |_| ready(Ok(Identity::new("alice")));
        let known = |_, _| ready(Ok(Some(Secret::from("x"))));
        let verifier = ScramVerifier::new(Sha256, "x", 1).unwrap();
        let scram = ScramServer::new(Sha256, move |_, _| ready(Ok(Some(verifier.clone()))));
        let acceptor = SaslAcceptor::new(PlainServer::new(anyone))
            .mechanism(AmqPlainServer::new(anyone))
            .mechanism(LoginServer::new(anyone))
            .mechanism(XOAuth2Server::new(anyone))
            .mechanism(OAuthBearerServer::new(anyone))
            .mechanism(CramMd5Server::new(known))
            .mechanism(ExternalServer::new())
            .mechanism(scram)
            .authorize(|_, _| ready(Ok(true)));
        let clients = [
            SaslConnector::new(Plain::new(name, "x")),
            SaslConnector::new(Plain::new("alice", "x").authzid(name)),
            SaslConnector::new(AmqPlain::new(name, "x")),
            SaslConnector::new(Login::new(name, "x")),
            SaslConnector::new(XOAuth2::new(name, "x")),
            SaslConnector::new(OAuthBearer::new("x").authzid(name)),
            SaslConnector::new(CramMd5::new(name, "x")),
            SaslConnector::new(External::new().authzid(name)),
            SaslConnector::new(Scram::new(Sha256, "alice", "x").authzid(name).iterations(1..=1)),
        ];
        for connector in clients {
            let contexts = [Context::new(), Context::new().with_external_identity("alice")];
            match meet_with(&connector, &acceptor, contexts).await.1 {
                Ok(_) => assert!(passes, "{connector:?}"),
                Err(error) => {
                    assert!(!passes, "{error}");
                    assert_says(error, "longer than 1024 bytes");
                }
            }
        }
    }
}

#[tokio::test]
async fn amqp091_gos_external_response_is_no_authzid() {
    let acceptor = SaslAcceptor::new(ExternalServer::new());
    let serve = async |response| {
        let context = Context::new().with_external_identity("alice");
        acceptor.accept_with(Mock::new([flight("EXTERNAL", response)]).0, context).await
    };
    let stream = serve(b"\0*\0*").await.unwrap();
    assert_eq!(stream.negotiated().identity(), Some(&Identity::new("alice")));
    assert_says(serve(b"\0root\0*").await.unwrap_err(), "NUL");
}

#[tokio::test]
async fn ones_own_name_is_no_authzid_in_any_spelling_that_saslprep_unites() {
    const SPELLINGS: [&str; 3] = ["zoë", "zoe\u{308}", "z\u{ad}oë"];
    let users = UserStore::with_iterations(1);
    users.insert("zoë", "x").unwrap();
    for user in SPELLINGS {
        for authzid in SPELLINGS.into_iter().chain(["zoe"]) {
            let plain = Plain::new(user, "x").authzid(authzid);
            let scram = Scram::new(Sha256, user, "x").authzid(authzid).iterations(1..=1);
            let expected = (authzid != "zoe").then(|| Identity::new("zoë"));
            assert_eq!(identity(plain, users.plain(), Context::new()).await.ok(), expected);
            assert_eq!(identity(scram, users.scram(Sha256), Context::new()).await.ok(), expected);
        }
    }
}

#[tokio::test]
async fn ones_own_name_is_no_authzid_where_a_check_respells_it() {
    for (authzid, expected) in [("CN=Alice", true), ("alice", true), ("CN=Bob", false)] {
        let expected = expected.then(|| Identity::new("alice"));
        let plain = PlainServer::new(|_| ready(Ok(Identity::new("alice"))));
        let client = Plain::new("CN=Alice", "x").authzid(authzid);
        assert_eq!(identity(client, plain, Context::new()).await.ok(), expected);

        let external = ExternalServer::from_check(|_| ready(Ok(Identity::new("alice"))));
        let context = Context::new().with_external_identity("CN=Alice");
        assert_eq!(
            identity(External::new().authzid(authzid), external, context).await.ok(),
            expected
        );
    }
}

#[tokio::test]
async fn a_verifier_is_made_from_its_parts_and_gives_them_back() {
    use base64::{Engine, prelude::BASE64_STANDARD};

    // From GNU SASL's own tests, for the password `pencil`.
    let decode = |text| BASE64_STANDARD.decode(text).unwrap();
    let salt = decode("8tkvpwuPHUIvxZdV");
    let stored = decode("9e1uUmKhrFexDKE2zfHs3aCuRANzfnf5EQG6MFXvmKM=");
    let server = decode("CwOgbBjlXTbH2gXK5XKich7UnzHrMh5vre1ipvSW0jE=");
    let verifier = ScramVerifier::from_parts(Sha256, &salt, 4096, &stored, &server).unwrap();
    assert_eq!(verifier, ScramVerifier::with_salt(Sha256, "pencil", &salt, 4096).unwrap());
    assert!(verifier.salt() == salt);
    assert!(*verifier.stored_key() == stored && *verifier.server_key() == server);
    assert_ne!(verifier, ScramVerifier::from_parts(Sha256, &salt, 4096, &stored, &stored).unwrap());

    let users = UserStore::new();
    users.insert_verifiers("user", [verifier]).unwrap();
    let client = Scram::new(Sha256, "user", "pencil");
    identity(client, users.scram(Sha256), Context::new()).await.unwrap();

    let mistakes = [
        (ScramVerifier::from_parts(Sha256, b"", 4096, &stored, &server), "salt is empty"),
        (ScramVerifier::from_parts(Sha256, &salt, 0, &stored, &server), "count is zero"),
        (ScramVerifier::from_parts(Sha256, &salt, 4096, &stored[1..], &server), "wrong length"),
        (ScramVerifier::from_parts(Sha256, &salt, 4096, &stored, &server[1..]), "wrong length"),
    ];
    for (result, words) in mistakes {
        assert_says(result.unwrap_err(), words);
    }
}
