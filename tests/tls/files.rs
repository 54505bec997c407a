//! Files that are odd, hostile or slow, and files in an address.

use std::{fs, time::Duration};

use amqp_sasl::{
    SaslAcceptor,
    dial::Dialer,
    listen::Listener,
    mechanism::{AnonymousServer, ExternalServer},
    tls::{CertificateLoader, ClientCertificates, TlsAcceptor, rustls::HandshakeKind},
};
use tokio::net::TcpListener;

use crate::openssl::Folder;

#[tokio::test]
async fn an_addresss_ca_file_is_read_anew_for_its_role_and_costs_no_resumption() {
    let script = "for use in serverAuth clientAuth; do openssl x509 -in ca.pem -addtrust $use -out $use.pem; done";
    let folder = Folder::new("roles", script);
    let (chain, key) = folder.loader("leaf.pem middle.pem leaf.key").chain_and_key().unwrap();
    let tls = TlsAcceptor::with_certificate(chain, key, ClientCertificates::NotAsked).unwrap();
    let listener = Listener::new(SaslAcceptor::new(AnonymousServer::new())).tls(tls);
    let clients = listener.listen(TcpListener::bind("127.0.0.1:0").await.unwrap());
    let (at, file) = (clients.local_addr().unwrap(), folder.path("serverAuth.pem"));
    let dialer = Dialer::new(format!("amqps://{at}?cacertfile={file}").parse().unwrap());
    for kind in [HandshakeKind::Full, HandshakeKind::Resumed] {
        let stream = dialer.connect().await.unwrap();
        assert_eq!(stream.get_ref().tls_state().unwrap().handshake_kind(), Some(kind));
    }
    assert!(folder.loader("serverAuth.pem").client_roots().is_err());
    assert!(folder.loader("clientAuth.pem").client_roots().is_ok());

    fs::copy(folder.path("clientAuth.pem"), &file).unwrap();
    let error = dialer.connect().await.unwrap_err().to_string();
    assert!(error.contains("rule it out for TLS servers"), "{error}");
}

#[test]
fn sound_files_of_rare_forms_load_or_are_refused_truly() {
    let folder = Folder::new(
        "rare",
        "openssl pkcs8 -topk8 -v1 PBE-SHA1-3DES -in leaf.key -passout pass:p🍐 -out pear.key
         openssl pkcs12 -export -in leaf.pem -inkey leaf.key -passout pass:p🍐 -out pear.p12
         openssl ec -in leaf.key -conv_form compressed -out short.key
         openssl req -x509 -key short.key -subj /CN=short -out short.pem",
    );
    let load =
        |names| folder.loader(names).password("p🍐").chain_and_key().map_err(|e| e.to_string());
    load("leaf.pem pear.key").unwrap();
    load("short.pem leaf.key").unwrap();
    assert!(load("short.pem ca.key").unwrap_err().contains("does not match"));
    assert!(load("pear.p12").err().is_none_or(|error| error.contains("emoji")));
}

fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    let length = (body.len() as u16).to_be_bytes();
    let length = match body.len() {
        ..0x80 => vec![length[1]],
        0x80..0x100 => vec![0x81, length[1]],
        _ => vec![0x82, length[0], length[1]],
    };
    [&[tag][..], &length, &body].concat()
}

#[test]
fn a_hostile_pkcs12_file_neither_panics_nor_stalls() {
    let script = "openssl pkcs8 -topk8 -in leaf.key -scrypt -scrypt_N 2 -passout pass:p -outform DER -out key";
    let key = fs::read(Folder::new("hostile", script).path("key")).unwrap();
    let cost = key.windows(6).position(|n_r| n_r == b"\x02\x01\x02\x02\x01\x08").unwrap() + 2;
    let data = |content: &[u8]| {
        let oid = b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x01";
        der(0x30, &[oid, &der(0xa0, &[&der(4, &[content])])])
    };
    for (n, keys, words) in [(0, 1, "not supported"), (2, 99, "encrypted parts")] {
        let mut key = key.clone();
        key[cost] = n;
        let shrouded = b"\x06\x0b\x2a\x86\x48\x86\xf7\x0d\x01\x0c\x0a\x01\x02";
        let bags = der(0x30, &[shrouded, &der(0xa0, &[&key])]).repeat(keys);
        let file = der(0x30, &[b"\x02\x01\x03", &data(&der(0x30, &[&data(&der(0x30, &[&bags]))]))]);
        let error = CertificateLoader::new().bytes(file).password("p").roots().unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[test]
fn a_file_that_stalls_takes_no_thread_of_the_runtime() {
    let fifo = Folder::new("fifo", "mkfifo fifo").path("fifo");
    let dialer = Dialer::new(format!("amqps://127.0.0.1:1?cacertfile={fifo}").parse().unwrap());
    let dialer = dialer.timeout(Duration::from_millis(20)).back_off(Duration::ZERO, Duration::ZERO);
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.max_blocking_threads(1).enable_all().build().unwrap().block_on(async {
        assert!(dialer.retries(3).connect().await.unwrap_err().to_string().contains("timed out"));
        let pool = tokio::task::spawn_blocking(|| ());
        tokio::time::timeout(Duration::from_secs(5), pool).await.unwrap().unwrap();
    });
}

#[tokio::test]
async fn a_dialers_own_files_are_read_again_when_they_change() {
    let (old, new) = (Folder::new("old-pki", ""), Folder::new("new-pki", ""));
    let (chain, key) = new.loader("leaf.pem middle.pem leaf.key").chain_and_key().unwrap();
    let clients = ClientCertificates::Required(new.loader("ca.pem").client_roots().unwrap());
    let tls = TlsAcceptor::with_certificate(chain, key, clients).unwrap();
    let listener = Listener::new(SaslAcceptor::new(ExternalServer::new())).tls(tls);
    let clients = listener.listen(TcpListener::bind("127.0.0.1:0").await.unwrap());
    let dial = |scheme: &str, query: &str| {
        let address = format!("{scheme}://{}{query}", clients.local_addr().unwrap());
        let dialer = Dialer::new(address.parse().unwrap()).roots_from(old.loader("ca.pem"));
        dialer.certificate_from(old.loader("leaf.pem middle.pem leaf.key"))
    };
    let dialer = dial("amqps", "");
    for (files, words) in [
        ("ca.pem", "the peer's certificate"),
        ("leaf.pem middle.pem", "our certificate"),
        ("leaf.key", "does not match"),
    ] {
        let error = dialer.connect().await.unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
        for file in files.split(' ') {
            fs::copy(new.path(file), old.path(file)).unwrap();
        }
    }
    assert_eq!(dialer.connect().await.unwrap().negotiated().mechanism(), "EXTERNAL");

    for (dialer, words) in
        [(dial("amqps", "?cacertfile=x"), "given apart too"), (dial("amqp", ""), "amqps")]
    {
        assert!(dialer.connect().await.unwrap_err().to_string().contains(words));
    }
}

#[tokio::test]
async fn an_address_names_javas_two_stores_with_a_password_each() {
    let folder = Folder::new(
        "stores",
        "openssl pkcs12 -export -nokeys -in ca.pem -passout pass:tr@st -out trust.p12
         openssl pkcs12 -export -in leaf.pem -certfile middle.pem -inkey leaf.key -passout pass:k3y -out key.p12",
    );
    let (chain, key) = folder.loader("leaf.pem middle.pem leaf.key").chain_and_key().unwrap();
    let clients = ClientCertificates::Required(folder.loader("ca.pem").client_roots().unwrap());
    let tls = TlsAcceptor::with_certificate(chain, key, clients).unwrap();
    let listener = Listener::new(SaslAcceptor::new(ExternalServer::new())).tls(tls);
    let clients = listener.listen(TcpListener::bind("127.0.0.1:0").await.unwrap());
    let (at, trust, key) =
        (clients.local_addr().unwrap(), folder.path("trust.p12"), folder.path("key.p12"));
    for query in [
        format!(
            "transport.trustStoreLocation={trust}&transport.trustStorePassword=tr@st&transport.storeType=PKCS12&\
             transport.keyStoreLocation=file:{key}&transport.keyStorePassword=k3y"
        ),
        format!(
            "keyStorePath={key}&keyStorePassword=k3y&trustStorePath={trust}&trustStorePassword=tr@st"
        ),
    ] {
        let dialer = Dialer::new(format!("amqps://{at}?{query}").parse().unwrap());
        assert_eq!(dialer.connect().await.unwrap().negotiated().mechanism(), "EXTERNAL");
    }
    let query = format!("keyStorePath={key}&trustStorePath={trust}&trustStorePassword=tr@st");
    let url: amqp_sasl::dial::Url = format!("amqps://{at}?{query}").parse().unwrap();
    Dialer::new(url.with_key_password("k3y")).connect().await.unwrap();
}
