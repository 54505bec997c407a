//! Certificates that `openssl ca` has revoked, in both roles.

use amqp_sasl::{
    Error, SaslAcceptor,
    dial::Dialer,
    listen::{Clients, Listener},
    mechanism::ExternalServer,
    tls::{
        CertificateLoader, ClientCertificates, TlsAcceptor,
        rustls::{HandshakeKind, pki_types::CertificateRevocationListDer},
    },
};
use tokio::{net::TcpListener, sync::mpsc};

use crate::openssl::Folder;

/// `before.crl` and `after.crl` are from `middle`, before and after it has revoked `leaf`. `ca.crl`
/// and `ca-after.crl` are from `ca`, before and after it has revoked `middle`.
const LISTS: &str = r#"
signed other middle $host
cp leaf.pem alone.pem; cat middle.pem >> other.pem; cat middle.pem >> leaf.pem
ca() {
    name=$1; shift
    touch $name.index; [ -f $name.number ] || echo 01 > $name.number
    printf "[ca]\ndefault_ca=it\n[it]\ndatabase=$name.index\ndefault_md=sha256\n$numbered" > ca.cnf
    openssl ca -config ca.cnf -cert $name.pem -keyfile $name.key "$@"
}
ca middle -gencrl -crldays 1 -out version-1.crl
numbered="crlnumber=middle.number\n"
ca middle -gencrl -crldays 1 -out before.crl
ca middle -gencrl -crl_lastupdate 200101000000Z -crl_nextupdate 200102000000Z -out outdated.crl
ca middle -revoke leaf.pem
ca middle -gencrl -crldays 1 -out after.crl
ca ca -gencrl -crldays 1 -out ca.crl
ca ca -revoke middle.pem
ca ca -gencrl -crldays 1 -out ca-after.crl
openssl crl -in after.crl -outform DER -out after.der
cat middle.pem ca.pem > ca-chain.pem
head -c 150 after.der > cut.der
"#;

fn loader(folder: &Folder, files: &[&str]) -> CertificateLoader {
    files.iter().fold(CertificateLoader::new(), |loader, file| loader.file(folder.path(file)))
}

fn lists(folder: &Folder, files: &[&str]) -> Vec<CertificateRevocationListDer<'static>> {
    loader(folder, files).revocation_lists().unwrap()
}

/// Both sides show `name`, and trust `root`.
struct Pair {
    tls: TlsAcceptor,
    listener: Listener,
    dialer: Dialer,
    _clients: Clients,
    failures: mpsc::UnboundedReceiver<String>,
}

impl Pair {
    async fn new(folder: &Folder, name: &str, root: &str) -> Self {
        let own = loader(folder, &[&format!("{name}.pem"), &format!("{name}.key")]);
        let ((chain, key), roots) =
            (own.chain_and_key().unwrap(), loader(folder, &[root]).roots().unwrap());
        let clients = ClientCertificates::Required(roots.clone());
        let tls = TlsAcceptor::with_certificate(chain.clone(), key.clone_key(), clients).unwrap();
        let (log, failures) = mpsc::unbounded_channel();
        let listener = Listener::new(SaslAcceptor::new(ExternalServer::new())).tls(tls.clone());
        let listener = listener.on_failure(move |failure| drop(log.send(failure.to_string())));
        let clients = listener.listen(TcpListener::bind("127.0.0.1:0").await.unwrap());
        let url = format!("amqps://{}", clients.local_addr().unwrap()).parse().unwrap();
        let dialer = Dialer::new(url).roots(roots).certificate(chain, key);
        Self { tls, listener, dialer, _clients: clients, failures }
    }
}

#[track_caller]
fn assert_verdict(result: Result<(), String>, refusal: Option<&str>) {
    match (result, refusal) {
        (Ok(()), None) => {}
        (Err(said), Some(words)) if said.contains(words) => {}
        (result, _) => panic!("{result:?}, not {refusal:?}"),
    }
}

#[tokio::test]
async fn the_lists_decide_in_both_roles_even_for_a_session_from_before() {
    const REVOKED: Option<&str> = Some("it has been revoked");
    let folder = Folder::new("revoked", LISTS);
    let cases: [(_, _, &[_], _); 14] = [
        ("leaf", "ca.pem", &["ca.crl", "before.crl"], None),
        ("leaf", "ca.pem", &["ca.crl", "outdated.crl"], None),
        ("other", "ca.pem", &["ca.crl", "after.crl"], None),
        ("leaf", "ca.pem", &["ca.crl", "after.der"], REVOKED),
        ("leaf", "ca.pem", &["outdated.crl", "before.crl", "after.crl", "ca.crl"], REVOKED),
        ("other", "ca.pem", &["ca-after.crl", "after.crl"], REVOKED),
        // The file of roots holds the intermediate CA.
        ("other", "ca-chain.pem", &["after.crl"], None),
        ("other", "ca-chain.pem", &["ca.crl", "after.crl"], None),
        ("other", "ca-chain.pem", &["ca-after.crl", "after.crl"], REVOKED),
        ("other", "middle.pem", &["ca-after.crl", "after.crl"], REVOKED),
        // It is a root itself, beside its issuer.
        ("leaf", "leaf.pem", &["after.crl"], REVOKED),
        ("leaf", "alone.pem", &["after.crl"], REVOKED),
        ("other", "ca.pem", &["after.crl"], Some("no revocation list from a CA in its chain")),
        ("other", "ca.pem", &["ca.crl"], Some("no revocation list from a CA in its chain")),
    ];
    for (name, root, files, refusal) in cases {
        let mut pair = Pair::new(&folder, name, root).await;
        pair.dialer.connect().await.unwrap();
        let again = pair.dialer.connect().await.unwrap();
        assert_eq!(
            again.get_ref().tls_state().unwrap().handshake_kind(),
            Some(HandshakeKind::Resumed)
        );

        let careful = pair.dialer.clone().revocation_lists(lists(&folder, files));
        assert_verdict(careful.connect().await.map(drop).map_err(|e| e.to_string()), refusal);
        if refusal.is_some() {
            pair.failures.recv().await.unwrap();
        }

        pair.listener.replace_tls(pair.tls.revocation_lists(lists(&folder, files)).unwrap());
        let result = pair.dialer.connect().await.map(drop).map_err(|e| e.to_string());
        if refusal == REVOKED {
            assert_verdict(result, Some("ours has been revoked"));
        } else {
            assert_eq!(result.is_ok(), refusal.is_none());
        }
        if refusal.is_some() {
            assert_verdict(Err(pair.failures.recv().await.unwrap()), refusal);
        }
    }
}

#[tokio::test]
async fn lists_that_would_not_be_checked_are_an_error() {
    let folder = Folder::new("unusable-lists", LISTS);
    let said = |result: Result<(), Error>| result.map_err(|error| error.to_string());
    for (file, words) in [
        ("version-1.crl", "`crlnumber`"),
        ("cut.der", "cut short"),
        ("ca.pem", "holds no revocation list"),
    ] {
        assert_verdict(said(loader(&folder, &[file]).revocation_lists().map(drop)), Some(words));
    }

    let (pair, sound) =
        (Pair::new(&folder, "leaf", "ca.pem").await, lists(&folder, &["after.crl"]));
    assert_verdict(said(pair.tls.revocation_lists([]).map(drop)), Some("none were given"));
    let (config, own, _) = crate::setup(&amqp_sasl::tls::rustls::version::TLS13);
    assert_verdict(said(own.revocation_lists(sound.clone()).map(drop)), Some("`with_certificate`"));
    let dialer = Dialer::new("amqps://127.0.0.1:1".parse().unwrap()).tls_config(config);
    assert_verdict(
        said(dialer.revocation_lists(sound).connect().await.map(drop)),
        Some("cannot be combined"),
    );
}

/// Two CAs named Fleet, one with an RSA key. Each has issued two certificates and revoked one. The
/// lists `*-bare.crl` do not say which key signed them.
const NEW_KEY: &str = r#"
openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=Fleet -keyout old.key -out old.pem
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=Fleet -keyout new.key -out new.pem
cat old.pem new.pem > both.pem
day=0
for ca in old new; do
    signed $ca-kept $ca $host; signed $ca-gone $ca $host
    touch $ca.index; echo 01 > $ca.number
    printf "[ca]\ndefault_ca=it\n[it]\ndatabase=$ca.index\ndefault_md=sha256\ncrlnumber=$ca.number\n" > ca.cnf
    printf "[named]\nauthorityKeyIdentifier=keyid\n" >> ca.cnf
    as="openssl ca -config ca.cnf -cert $ca.pem -keyfile $ca.key"
    $as -gencrl -crldays 1 -crl_lastupdate 200101000000Z -out $ca-early.crl
    $as -revoke $ca-gone.pem
    $as -gencrl -crldays 1 -crl_lastupdate 22010$((day += 1))000000Z -out $ca-bare.crl
    $as -gencrl -crldays 1 -crlexts named -out $ca.crl
done
for day in $(seq 10 29); do $as -gencrl -crldays 1 -crl_lastupdate 2101${day}000000Z; done > new-daily.crl
"#;

#[tokio::test]
async fn a_ca_with_a_new_key_under_its_old_name_has_a_list_for_each_key() {
    let folder = Folder::new("new-key", NEW_KEY);
    let older = ["old-early.crl", "new-early.crl", "new-daily.crl"];
    for files in [["old.crl", "new.crl"], ["old-bare.crl", "new-bare.crl"]] {
        let lists = lists(&folder, &[&older[..], &files].concat());
        for name in ["old-kept", "new-kept", "old-gone", "new-gone"] {
            let refusal = name.ends_with("gone").then_some("has been revoked");
            let pair = Pair::new(&folder, name, "both.pem").await;
            let careful = pair.dialer.clone().revocation_lists(lists.clone());
            assert_verdict(careful.connect().await.map(drop).map_err(|e| e.to_string()), refusal);
            pair.listener.replace_tls(pair.tls.revocation_lists(lists.clone()).unwrap());
            assert_verdict(
                pair.dialer.connect().await.map(drop).map_err(|e| e.to_string()),
                refusal,
            );
        }
    }

    // Its issuer's list is not the newest under that name, and rustls never checks one of the roots.
    let pair = Pair::new(&folder, "old-gone", "old-gone.pem").await;
    let careful = pair
        .dialer
        .revocation_lists(lists(&folder, &["old-early.crl", "old-bare.crl", "new-bare.crl"]));
    assert_verdict(careful.connect().await.map(drop).map_err(|e| e.to_string()), Some("revoked"));
}
