//! Builds a dialer from the command-line arguments.

use std::{env, path::Path, time::Duration};

use amqp_sasl::{
    Error, Secret,
    dial::{Dialer, Proxy, Url},
    mechanism::SecretSource,
    tls::{CertificateLoader, Mode},
};

use crate::{
    args::{Args, Protocol, TlsMode},
    failure::Failure,
    report::Report,
    tls,
};

const MAX_REDIRECTS: u32 = 5;

pub fn url(args: &Args, report: &Report) -> Result<Url, Failure> {
    let url: Url = args.url.parse()?;
    if url.hosts().any(|host| host.virtual_host().is_some_and(|name| name.len() > 255)) {
        return Err(Failure::usage("invalid URL: the virtual host is longer than 255 bytes"));
    }
    let names = url.parameters().map(|(name, _)| name);
    let unused: Vec<_> = names.filter(|name| !is_limit(name)).collect();
    if !unused.is_empty() {
        report.note(format!("left to the layer above, and not tried here: {}", unused.join(", ")));
    }
    Ok(url)
}

/// Returns the overall time limit. The default is 30 s, or more if that is needed to give every
/// host the longest `connection_timeout` in the address.
pub fn timeout(args: &Args, url: &Url) -> Duration {
    let longest = url.hosts().filter_map(|host| host.connection_timeout()).max();
    let for_all = longest.unwrap_or_default().saturating_mul(url.hosts().count() as u32);
    args.timeout.unwrap_or(for_all.max(Duration::from_secs(30)))
}

async fn with_password(args: &Args, url: Url, report: &Report) -> Result<Url, Failure> {
    if let Some(path) = &args.password_file {
        return Ok(url.with_password(read("--password-file", path, report).await?));
    }
    let Some(password) = env::var_os("AMQP_PASSWORD").filter(|password| !password.is_empty())
    else {
        return Ok(url);
    };
    // With `--mechanism`, the variable may hold a token, so use it even if the URL has no user
    // name.
    if args.mechanism.is_some() && url.hosts().all(|host| host.password().is_none()) {
        return Ok(url.with_password(password.into_encoded_bytes()));
    }
    Ok(url.with_default_password(password.into_encoded_bytes()))
}

async fn read(flag: &str, path: &Path, report: &Report) -> Result<Secret, Failure> {
    let password = SecretSource::file(path).timeout(Duration::MAX).get().await;
    let password = password.map_err(|error| Failure::usage(format!("{flag}: {error}")))?;
    if password.to_str().is_some_and(|text| text != text.trim()) {
        let name = path.display();
        report.note(format!("{name}: the password begins or ends with white space, which counts"));
    }
    Ok(password)
}

pub async fn dialer(args: &Args, url: Url, report: &Report) -> Result<Dialer, Failure> {
    let mut url = with_password(args, url, report).await?;
    check(args, &url)?;
    if uses_tls(&url) {
        tls::prepare();
    }
    let mut loader = CertificateLoader::new();
    if let Some(path) = &args.key_password_file {
        let password = read("--key-password-file", path, report).await?;
        (loader, url) = (loader.password(&password), url.with_key_password(password));
    }
    let mode = match args.tls_mode {
        TlsMode::Direct => Mode::Direct,
        TlsMode::InBand => Mode::InBand,
        TlsMode::InBandNoEcho => Mode::InBandNoEcho,
    };
    let mut dialer = Dialer::new(url)
        .retries(0)
        .proxy(args.proxy.as_deref().map(str::parse::<Proxy>).transpose()?)
        .tls_mode(mode);
    if args.allow_cleartext {
        dialer = dialer.allow_cleartext(true);
    }
    if let Some(name) = &args.tls_name {
        dialer = dialer.tls_name(name);
    }
    if let Some(name) = &args.hostname {
        dialer = dialer.hostname(name);
    }
    if let Some(name) = &args.mechanism {
        dialer = dialer.order([name]);
    }
    if args.no_sasl {
        dialer = dialer.skip_sasl(true);
    }
    if args.follow_redirects {
        dialer = dialer.max_redirects(MAX_REDIRECTS);
    }
    if args.ca.is_none() && args.cert.is_none() {
        return Ok(dialer);
    }
    let args = args.clone();
    let loading = tokio::task::spawn_blocking(move || with_certificates(dialer, loader, &args));
    loading.await.map_err(Failure::usage)?.map_err(with_flag)
}

fn is_limit(parameter: &str) -> bool {
    let limits = ["heartbeat", "channel_max", "frame_max", "amqp.idleTimeout", "amqp.maxFrameSize"];
    limits.iter().any(|limit| limit.eq_ignore_ascii_case(parameter))
}

pub fn uses_tls(url: &Url) -> bool {
    url.hosts().any(|host| host.is_tls())
}

/// Refuses a flag that would have no effect.
fn check(args: &Args, url: &Url) -> Result<(), Failure> {
    let has_files = args.ca.is_some() || args.cert.is_some();
    let names_files = args.url.to_ascii_lowercase().contains("certfile=");
    if args.key_password_file.is_some() && !has_files && !names_files {
        return Err(Failure::usage("--key-password-file needs --cert or --ca"));
    }
    if !uses_tls(url) && (has_files || args.tls_name.is_some() || args.tls_mode != TlsMode::Direct)
    {
        return Err(Failure::usage(
            "--ca, --cert, --tls-name and --tls-mode need TLS: use an amqps:// URL",
        ));
    }
    if args.protocol == Protocol::Amqp091 && (args.hostname.is_some() || args.follow_redirects) {
        return Err(Failure::usage("--hostname and --follow-redirects are for AMQP 1.0"));
    }
    Ok(())
}

fn with_certificates(
    mut dialer: Dialer,
    mut loader: CertificateLoader,
    args: &Args,
) -> Result<Dialer, Error> {
    if let Some(ca) = &args.ca {
        dialer = dialer.roots(loader.clone().file(ca).server_roots()?);
    }
    if let Some(cert) = &args.cert {
        loader = loader.file(cert);
        if let Some(key) = &args.key {
            loader = loader.file(key);
        }
        let (chain, key) = loader.chain_and_key()?;
        dialer = dialer.certificate(chain, key);
    }
    Ok(dialer)
}

/// Adds the name of the relevant flag to an error from the certificate loader.
fn with_flag(error: Error) -> Failure {
    let mut failure = Failure::from(error);
    if failure.message.ends_with("no password was given") {
        failure.message += "; the flag is --key-password-file";
    } else if failure.message.ends_with("name the key's file too") {
        failure.message += "; the flag is --key";
    }
    failure
}
