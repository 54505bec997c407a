//! Runs every mechanism at TRACE level and looks for its secret. It is a binary of its own because
//! it installs a global subscriber, which also hears the blocking pool.

use amqp_sasl::{SaslAcceptor, SaslConnector};
use pairs::every_pair;

#[path = "sasl/support/pairs.rs"]
mod pairs;
#[path = "sasl/support/trace.rs"]
mod trace;

#[tokio::test]
async fn no_secret_reaches_a_trace_an_error_or_debug_output() {
    const RIGHT: &str = "Qz7-right";
    const WRONG: &str = "Qz7-wrong";
    // The common start of both, as text, as a list of bytes, in hex and in base64.
    const FORMS: [&str; 4] = ["Qz7", "81, 122, 55", "517a37", "UXo3"];

    let (log, subscriber) = trace::Trace::new();
    tracing::dispatcher::set_global_default(subscriber).unwrap();

    for (connector, acceptor, [near, far]) in every_pair("alice", RIGHT) {
        for (secret, trace) in [(RIGHT, true), (WRONG, true), (RIGHT, false)] {
            let connector: SaslConnector = connector(secret).trace_frames(trace);
            let acceptor: SaslAcceptor = acceptor.clone().trace_frames(trace);
            let (client, server) = tokio::io::duplex(512);
            let (client, server) = tokio::join!(
                connector.connect_with(client, near.clone()),
                acceptor.accept_with(server, far.clone())
            );
            assert_eq!(client.is_ok(), secret == RIGHT);

            let traced = log.take();
            assert!(
                traced.contains(r#"sasl{role="client"}"#)
                    && traced.contains(r#"sasl{role="server"}"#)
            );
            assert_eq!(traced.contains("Init(") && traced.contains("Outcome("), trace, "{traced}");
            let errors =
                [&client, &server].map(|result| result.as_ref().err().map(ToString::to_string));
            let seen =
                format!("{traced} {connector:?} {acceptor:?} {client:?} {server:?} {errors:?}");
            assert!(!FORMS.iter().any(|form| seen.contains(form)), "{seen}");
        }
    }
}

#[test]
fn no_mechanism_shows_its_secret_in_debug_output() {
    use amqp_sasl::mechanism::*;

    let shown = [
        format!(
            "{:?}",
            (
                Plain::new("a", "Qz7"),
                AmqPlain::new("a", "Qz7"),
                XOAuth2::new("a", "Qz7"),
                OAuthBearer::new("Qz7")
            )
        ),
        format!("{:?}", (Login::new("a", "Qz7"), CramMd5::new("a", "Qz7"))),
        format!(
            "{:?}",
            (
                Scram::new(ScramHash::Sha1, "a", "Qz7"),
                UserStore::new().scram(ScramHash::Sha1).decoy_key("Qz7")
            )
        ),
    ];
    assert!(
        shown.iter().all(|text| !text.contains("Qz7") && !text.contains("81, 122")),
        "{shown:?}"
    );
}
