//! Reaches the peers that `peers start` runs, through the variables of `peers env`.

use std::{
    env,
    process::{Output, Stdio},
    sync::Arc,
};

use tokio::{
    io::{AsyncBufReadExt, BufReader},
    net::{TcpListener, TcpStream},
    process::{Child, Command},
};
use tokio_rustls::rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/interop/peers/peers");

pub const USER: &str = "alice";
pub const PASSWORD: &str = "secret";

/// The value of `PEERS_{name}`.
pub fn var(name: &str) -> String {
    env::var(format!("PEERS_{name}")).expect("the peers are not set up: use tests/interop/run")
}

/// The address of a listener such as `RABBITMQ` or `PROTON_TLS`.
pub fn address(listener: &str) -> String {
    format!("127.0.0.1:{}", var(&format!("{listener}_PORT")))
}

pub async fn tcp(listener: &str) -> TcpStream {
    TcpStream::connect(address(listener)).await.expect("the peer is not running")
}

/// A listener of ours, and its port.
pub async fn listen() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

fn roots() -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(var("CA")).unwrap()).unwrap();
    Arc::new(roots)
}

fn identity(role: &str) -> (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) {
    let certificate = CertificateDer::from_pem_file(var(&format!("{role}_CERT"))).unwrap();
    (vec![certificate], PrivateKeyDer::from_pem_file(var(&format!("{role}_KEY"))).unwrap())
}

/// Trusts the peers' CA, and shows alice's certificate if asked to.
pub fn client_config(with_certificate: bool) -> Arc<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(default_provider().into());
    let builder =
        builder.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots());
    let (chain, key) = identity("CLIENT");
    if with_certificate {
        return Arc::new(builder.with_client_auth_cert(chain, key).unwrap());
    }
    Arc::new(builder.with_no_client_auth())
}

/// Is trusted by the peers' clients, and takes an optional client certificate.
pub fn server_config() -> Arc<ServerConfig> {
    let provider = Arc::new(default_provider());
    let verifier = WebPkiClientVerifier::builder_with_provider(roots(), provider.clone());
    let (chain, key) = identity("SERVER");
    let builder = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap();
    let builder =
        builder.with_client_cert_verifier(verifier.allow_unauthenticated().build().unwrap());
    Arc::new(builder.with_single_cert(chain, key).unwrap())
}

/// Runs a real client against our `port`. `Ok` if it logged in and opened; otherwise what it said.
/// Panics if the client hangs or cannot do what was asked.
pub async fn client(
    name: &str,
    port: u16,
    [mechanism, user, password]: [&str; 3],
    flags: &[&str],
) -> Result<(), String> {
    let mut command = Command::new(SCRIPT);
    command
        .args(["client", name, "localhost", &port.to_string(), mechanism, user, password])
        .args(flags);
    let output = run(&mut command).await;
    let said = String::from_utf8_lossy(&[output.stderr, output.stdout].concat()).into_owned();
    match output.status.code() {
        Some(0) => Ok(()),
        Some(1) => Err(said),
        code => panic!("{name} ended with {code:?}: {said}"),
    }
}

/// A JWT for `subject` that RabbitMQ 4 takes as a password, made longer by `padding` bytes of claims.
/// It has expired already if `seconds` is negative.
pub async fn token(seconds: i32, padding: usize, subject: &str) -> String {
    let arguments = ["token", &seconds.to_string(), &padding.to_string(), subject];
    let output = run(Command::new(SCRIPT).args(arguments)).await;
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim_end().into()
}

/// Whether this process has a Kerberos realm to itself, which it may spoil. If not, `test` has now
/// passed in a process that had one: the library takes its settings from the environment.
pub async fn in_own_realm(test: &str) -> bool {
    if env::var_os("PEERS_OWN_REALM").is_some() {
        return true;
    }
    // The KDC listens 19 above the base.
    let port = listen().await.1;
    let folder = env::temp_dir().join(format!("amqp-sasl-realm-{}-{port}", std::process::id()));
    let mut command = Command::new(SCRIPT);
    command.arg("realm").arg(env::current_exe().unwrap()).args(["--exact", test]);
    command.env("PEERS_OWN_REALM", "1").env("PEERS_DIR", folder);
    let output = run(command.env("PEERS_PORT_BASE", (port - 19).to_string())).await;
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(output.status.success() && said.contains(" 1 passed"), "{said}");
    false
}

/// Runs a line of shell, which must succeed. `$PEERS` names the script.
pub async fn shell(line: &str) -> String {
    let output = run(Command::new("sh").args(["-ec", line]).env("PEERS", SCRIPT)).await;
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into()
}

/// A command for an example, which `tests/interop/run` has built.
pub fn example_command(name: &str) -> Command {
    let mut command =
        Command::new(env::current_exe().unwrap().with_file_name("../examples").join(name));
    command.kill_on_drop(true);
    command
}

/// An example that listens, until this is dropped. Its standard error is a pipe.
pub struct Server {
    pub process: Child,
    pub port: u16,
}

impl Server {
    pub async fn start(name: &str, arguments: &[&str]) -> Self {
        Self::start_at("127.0.0.1:0", name, arguments).await
    }

    pub async fn start_at(address: &str, name: &str, arguments: &[&str]) -> Self {
        let mut command = example_command(name);
        command.arg(address).args(arguments).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut process = command.spawn().unwrap();
        let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
        let line = lines.next_line().await.unwrap().expect("it did not begin to listen");
        Self { process, port: line.rsplit(':').next().unwrap().parse().unwrap() }
    }
}

/// Runs an example, which must succeed, and returns what it printed.
pub async fn example(name: &str, arguments: &[&str]) -> String {
    let output = run(example_command(name).args(arguments)).await;
    assert!(output.status.success(), "{name}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

pub async fn run(command: &mut Command) -> Output {
    let output = command.stdin(Stdio::null()).kill_on_drop(true).output();
    tokio::time::timeout(std::time::Duration::from_secs(60), output)
        .await
        .expect("it hangs")
        .unwrap()
}
