use std::fs;

use amqp_sasl::{
    Error, SaslAcceptor, SaslConnector,
    amqp091::Tune,
    dial::{Dialer, Proxy, Url},
    listen::Listener,
    mechanism::{AnonymousServer, ExternalServer},
    tls::{ClientCertificates, TlsAcceptor},
};

use crate::{broker::*, loopback::*};

fn summary(text: &str) -> String {
    let url: Url = text.parse().unwrap_or_else(|error| panic!("{text}: {error}"));
    let password = url.password().map_or("-", |password| password.to_str().unwrap());
    let tls = if url.is_tls() { "tls" } else { "plain" };
    format!("{tls} {}/{password} {}:{} {}", url.user(), url.host(), url.port(), url.open_hostname())
}

#[test]
fn addresses_are_read_as_their_consoles_mean_them() {
    let cases = [
        ("amqp+ssl://b-1.mq.example:5671", "tls /- b-1.mq.example:5671 b-1.mq.example"),
        (" amqp://u:p@h/a/../b\n", "plain u/p h:5672 vhost:a/../b"),
        ("amqp://u:p@h//%2e%2e/", "plain u/p h:5672 vhost:/../"),
        ("amqp://u:a,b@c@h:", "plain u/a,b@c h:5672 h"),
        ("amqp://me@corp:a;b@h", "plain me@corp/a;b h:5672 h"),
        ("amqp://a/v amqp://b/v", "plain /- a:5672 vhost:v"),
        ("Endpoint=sb://h;SharedAccessKeyName=n;SharedAccessKey=\"k\"", "tls n/k h:5671 h"),
        ("amqp://Bücher.example", "plain /- xn--bcher-kva.example:5672 xn--bcher-kva.example"),
        ("amqp://my_host.1a", "plain /- my_host.1a:5672 my_host.1a"),
        (
            "Endpoint=sb://h;SharedAccessSignature=sr=x&skn=RootManageSharedAccessKey",
            "tls /- h:5671 h",
        ),
        (
            "amqp://h/a,b?connection_name=w@pod&heartbeat=3&amqp.idleTimeout=3000",
            "plain /- h:5672 vhost:a,b",
        ),
        ("ws://h/path", "plain /- h:80 h"),
        ("AMQPWSS://h?amqp.vhost=heron", "tls /- h:443 heron"),
        ("amqp://h?jms.username=me@corp&jms.password=a%2Bb=", "plain me@corp/a+b= h:5672 h"),
        ("amqps://u:p@a:1,b:2/v", "tls u/p a:1 vhost:v"),
        ("failover:( amqps://a , amqp://b )?jms.username=u&jms.password=(p)", "tls u/(p) a:5671 a"),
        ("failover://(amqp://a?amqp.vhost=x)?failover.nested.amqp.vhost=y", "plain /- a:5672 x"),
        ("failover:(amqp://a)?failover.nested.amqp.vhost=y", "plain /- a:5672 y"),
        (
            "sharedaccesskey=a+b/c==; ENDPOINT=sb://NS.example/;SharedAccessKeyName=key;",
            "tls key/a+b/c== ns.example:5671 ns.example",
        ),
        (
            "Endpoint=sb://localhost;UseDevelopmentEmulator=True",
            "plain /- localhost:5672 localhost",
        ),
        ("Endpoint=sb://ns/;TransportType=AmqpWebSockets", "tls /- ns:443 ns"),
    ];
    for (text, expected) in cases {
        assert_eq!(summary(text), expected, "{text}");
    }
}

#[test]
fn what_cannot_be_honoured_is_refused_by_name_and_no_secret_is_shown() {
    let cases = [
        ("amqp://u:Qz7@h?hartbeat=30", "`hartbeat`"),
        ("amqp://h?jms.password=Qz7&hartbeat=30", "`hartbeat`"),
        ("amqp://h?heartbeat=Qz7", "`heartbeat` is not a number"),
        ("amqp://h?channel_max=65536", "`channel_max`"),
        ("amqp://h?heartbeat=1&heartbeat=2", "twice"),
        ("amqp://h?heartbeat=1&amqp.idleTimeout=2", "contradicts"),
        ("amqp://u:Qz7@h?jms.password=Qz7x", "contradicts"),
        ("amqp://h/a?amqp.vhost=b", "contradicts"),
        ("amqps://h?verify=verify_none", "name its file in `cacertfile`"),
        ("amqps://h?transport.trustAll=true", "skip verification"),
        ("amqps://h?transport.verifyHost=false", "skip verification"),
        ("amqps://h?server_name_indication=disable", "skip verification"),
        ("amqps://h?transport.keyStorePassword=Qz7", "`transport.keyStorePassword`"),
        ("amqps://h?keyfile=k", "needs `certfile`"),
        ("amqps://h?password=Qz7", "needs `certfile`"),
        ("amqp://h?cacertfile=ca.pem", "needs TLS"),
        ("amqp://h?jms.password=a+Qz7", "%2B"),
        ("amqp://h?jms.password=a&Qz7", "%26"),
        ("amqp://h?jms.password=a&Qz7=b", "%26"),
        ("amqp://h?jms.passwordQz7=", "no proper name"),
        ("amqp://h?jms.password=a#Qz7", "%23"),
        ("amqp://u:12?Qz7=x@h", "percent-encode"),
        ("amqp://u:Qz7@a,u:Qz7@b", "two logins"),
        ("amqp://u:Qz7@a:1;u:Qz7@b:2", "two logins"),
        ("amqp://a:5672,u:Qz7@b:5672", "two logins"),
        ("amqp://u:12?Qz7file=1@h", "percent-encode"),
        ("amqps://h?certfile=c;password=Qz7", "runs into another"),
        ("amqp://h?jms.username=u?jms.password=Qz7", "runs into another"),
        ("amqp://h/v&jms.password=Qz7", "runs into"),
        ("amqp://h?jms.user=u", "`jms.user`"),
        ("amqp://a,amqp://b?jms.password=Qz7", "needs the form failover:"),
        ("failover:(amqp://a?jms.password=Qz7,b:5672)", "lacks its scheme"),
        ("failover:(amqp://a/v,b)", "lacks its scheme"),
        ("amqp://u:Qz7@a,", "host"),
        ("amqp://::1", "brackets"),
        ("amqp://u:p@2001:db8::7:15672/vhost", "brackets"),
        ("amqp://fe80::1%25eth0", "brackets"),
        ("failover:(amqp://u:Qz7@a", "closing"),
        ("failover:(amqp://a,tcp://b)", "scheme"),
        ("failover:(amqp://a)?failover.backup=true", "`failover.backup`"),
        ("SharedAccessKeyName=n;SharedAccessKey=Qz7", "no Endpoint"),
        ("Endpoint=sb://h;SharedAccessKey=Qz7", "needs SharedAccessKeyName"),
        ("Endpoint=sb://h;SharedAccessKeyQz7=", "NAME=VALUE"),
        ("Endpoint=sb://h;SharedAccessKeyName=n;SharedAccessKey=a;Qz7", "NAME=VALUE"),
        ("Endpoint=sb://h/queue;SharedAccessKeyName=n;SharedAccessKey=Qz7", "EntityPath"),
        ("amqp://u:Qz7@192.168.001.010", "different ways"),
        ("amqp://u:Qz7@a/prod,b:5672/prod", "a host follows"),
        ("amqp://a?connection_name=w,b:5672", "a host follows"),
        ("failover:amqp://a?jms.clientID=w(1),b", "a host follows"),
        ("failover:amqp://a?amqp.saslMechanisms=PLAIN,b:5672", "a host follows"),
        ("amqp://10.0.5", "different ways"),
        ("amqp://0x7f.1", "different ways"),
        ("amqp://１０.0.5", "not a name"),
        ("amqp://broker:5672,5673", "different ways"),
        ("failover:amqp://a?jms.password=Qz7,amqp://b", "a host follows a query"),
        ("failover:amqp://a?amqp.vhost=v,b:5672", "a host follows a query"),
        ("failover:(amqp://a)?amqp.vhost=v,amqp://b", "a host follows a query"),
        ("Endpoint=sb://h;SharedAccessKeyName=n SharedAccessKey=Qz7=", "runs into another"),
        ("Endpoint=sb://h;SharedAccessKey=Qz7=\nSharedAccessKeyName=n", "runs into another"),
        ("\"amqp://u:Qz7@h\"", "in quotes"),
        ("'Endpoint=sb://h;SharedAccessKey=Qz7'", "in quotes"),
        ("HostName=hub;SharedAccessKey=Qz7", "`HostName`"),
    ];
    for (text, words) in cases {
        let error = text.parse::<Url>().expect_err(text);
        assert!(!format!("{error} {error:?}").contains("Qz7"), "{text}: {error}");
        assert_says(error, words);
    }
    assert_says(
        format!("amqp://{}", "h,".repeat(64) + "h").parse::<Url>().unwrap_err(),
        "64 hosts",
    );
}

#[test]
fn debug_shows_no_secret_from_any_part() {
    for text in [
        "failover:(amqp://u:Qz7@a,amqp://b?jms.username=u&jms.password=Qz7)?jms.custom=Qz7",
        "amqps://h?certfile=c&password=Qz7",
        "amqp://u;Qz7@h",
        "amqp://Qz7@h",
        "amqp://Qz7:@h",
        "amqp://h/u:Qz7",
        "Endpoint=sb://h;SharedAccessKeyName=n;SharedAccessKey=Qz7;SharedAccessSignature=sig=Qz7",
    ] {
        let (url, proxy): (Url, Proxy) = (text.parse().unwrap(), "u:Qz7@h".parse().unwrap());
        let shown =
            format!("{url} {url:?} {proxy:?} {:?}", Dialer::new(url.clone()).proxy(proxy.clone()));
        assert!(!shown.contains("Qz7"), "{shown}");
    }
}

#[test]
fn what_belongs_to_the_layer_above_is_handed_on() {
    let text =
        "amqp://h?heartbeat=30&jms.prefetchPolicy.all=1&jms.username=u&channel_max=7&frame_max=0";
    let url: Url = text.parse().unwrap();
    let names: Vec<_> = url.parameters().map(|(name, _)| name).collect();
    assert_eq!(names, ["heartbeat", "jms.prefetchPolicy.all", "channel_max", "frame_max"]);
    assert_eq!(url.parameter("JMS.prefetchpolicy.all"), Some("1"));
    assert_eq!(url.tune(Tune::new(2047, 131072, 60)), Tune::new(7, 131072, 30));
    assert_eq!(url.tune(Tune::new(5, 0, 0)), Tune::new(5, 0, 30));
    let azure: Url = "Endpoint=sb://h;EntityPath=orders".parse().unwrap();
    assert_eq!(azure.parameter("EntityPath"), Some("orders"));
}

#[tokio::test]
async fn rabbitmq_ranks_the_mechanisms_that_it_names_and_qpid_jms_does_not() {
    let listener = Listener::new(acceptor().mechanism(AnonymousServer::new()));
    let at = Broker::with(listener, |_| None).await.at;
    for (query, mechanism) in [
        ("auth_mechanism=plain&auth_mechanism=scram-sha-256", "PLAIN"),
        ("auth_mechanism=external&auth_mechanism=anonymous", "ANONYMOUS"),
        ("amqp.saslMechanisms=ANONYMOUS,PLAIN,SCRAM-SHA-256", "SCRAM-SHA-256"),
    ] {
        let stream = dialer(format!("amqp://alice:secret@{at}?{query}")).connect().await.unwrap();
        assert_eq!(stream.negotiated().mechanism(), mechanism);
    }
    let anonymous = SaslConnector::new(amqp_sasl::mechanism::Anonymous::new());
    for (dialer, words) in [
        (dialer(format!("amqp://a:b@{at}?auth_mechanism=digest-md5")), "unknown mechanism"),
        (dialer(format!("amqp://{at}?auth_mechanism=plain")), "needs a password"),
        (dialer(format!("amqp://{at}?auth_mechanism=plain")).connector(anonymous), "none of them"),
        (dialer(format!("amqp://a:b@{at}?amqp.saslLayer=false")), "unused"),
    ] {
        assert_says(dialer.connect().await.unwrap_err(), words);
    }
}

#[tokio::test]
async fn the_files_that_an_address_names_are_used() {
    let (server, client) = (certificate(), certificate());
    let clients = ClientCertificates::Required(vec![client.cert.der().clone()]);
    let chain = vec![server.cert.der().clone()];
    let tls = TlsAcceptor::with_certificate(chain.clone(), server.signing_key.into(), clients);
    let listener = Listener::new(SaslAcceptor::new(ExternalServer::new())).tls(tls.unwrap());
    let at = Broker::with(listener, |_| None).await.at;

    let save = |name, text: String| {
        let path = format!("{}/{}-{name}", env!("CARGO_TARGET_TMPDIR"), at.port());
        fs::write(&path, text).unwrap();
        format!("{name}={path}")
    };
    let query = [
        save("cacertfile", server.cert.pem()),
        save("certfile", client.cert.pem()),
        save("keyfile", client.signing_key.serialize_pem()),
    ];
    let address = format!("amqps://{at}?verify=verify_peer&{}", query.join("&"));
    assert_eq!(dialer(&address).connect().await.unwrap().negotiated().mechanism(), "EXTERNAL");

    let other_name = dialer(format!("{address}&server_name_indication=other.example"));
    assert!(matches!(other_name.connect().await, Err(Error::Tls { .. })));
    assert_says(dialer(address).roots(chain).connect().await.unwrap_err(), "given apart");
}

#[test]
fn an_address_has_typed_limits_and_comes_from_a_configuration_file() {
    let query =
        "heartbeat=3&channel_max=7&frame_max=4096&connection_timeout=9&connection_name=a%20b";
    let url: Url = serde_json::from_value(format!("amqp://u:p@a,b/x%2Fy?{query}").into()).unwrap();
    let times = [url.idle_timeout(), url.connection_timeout()].map(|it| it.unwrap().as_millis());
    assert_eq!((times, url.channel_max(), url.max_frame_size()), ([3000, 9], Some(7), Some(4096)));
    assert_eq!(url.connection_name(), Some("a b"));
    let qpid: Url = "amqp://h?amqp.idleTimeout=6000".parse().unwrap();
    assert_eq!(qpid.idle_timeout(), url.idle_timeout());
    let shown = "amqp://u:<redacted>@a:5672/x%2Fy,amqp://u:<redacted>@b:5672/x%2Fy";
    assert_eq!(url.to_string(), shown);
    let error = serde_json::from_value::<Url>("amqp://u:Qz7@h?x=1".into()).unwrap_err().to_string();
    assert!(error.contains("`x`") && !error.contains("Qz7"), "{error}");
}

#[test]
fn a_default_password_is_decided_for_each_host() {
    let url: Url = "failover:(amqp://a@h,amqp://b:own@h,amqp://h)".parse().unwrap();
    let url = url.with_default_password("default");
    let passwords: Vec<_> = url.hosts().map(|host| host.password().cloned()).collect();
    assert_eq!(passwords, [Some("default".into()), Some("own".into()), None]);
}
