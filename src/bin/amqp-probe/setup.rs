//! From the arguments to a dialer.

use std::env;

use amqp_sasl::{
    Error, SaslConnector,
    dial::{Dialer, Url},
    mechanism::{Anonymous, External, Mssbcbs, OAuthBearer, XOAuth2},
    tls::{CertificateLoader, Mode},
};

use crate::{
    args::{Args, TlsMode},
    failure::Failure,
    password,
    report::Report,
    tls,
};

pub fn url(args: &Args, report: &Report) -> Result<Url, Failure> {
    let url: Url = args.url.parse()?;
    if url.virtual_host().is_some_and(|name| name.len() > 255) {
        return Err(Failure::usage("invalid URL: the virtual host is longer than 255 bytes"));
    }
    let wants_password =
        url.password().is_none() && (!url.user().is_empty() || args.mechanism.is_some());
    Ok(match (&args.password_file, env::var_os("AMQP_PASSWORD")) {
        (Some(path), _) => url.with_password(password::read(path, report)?),
        (None, Some(password)) if wants_password && !password.is_empty() => {
            url.with_password(password.into_encoded_bytes())
        }
        _ => url,
    })
}

pub fn dialer(args: &Args, url: &Url, report: &Report) -> Result<Dialer, Failure> {
    let has_files = args.ca.is_some() || args.cert.is_some();
    if args.key_password_file.is_some() && !has_files {
        return Err(Failure::usage("--key-password-file needs --cert or --ca"));
    }
    if url.is_tls() {
        tls::prepare();
    } else if has_files || args.tls_name.is_some() || args.tls_mode != TlsMode::Direct {
        return Err(Failure::usage(
            "--ca, --cert, --tls-name and --tls-mode need TLS: use an amqps:// URL",
        ));
    }
    let mode = match args.tls_mode {
        TlsMode::Direct => Mode::Direct,
        TlsMode::InBand => Mode::InBand,
        TlsMode::InBandNoEcho => Mode::InBandNoEcho,
    };
    let mut dialer = Dialer::new(url.clone())
        .timeout(args.timeout)
        .tls_mode(mode)
        .allow_cleartext(args.allow_cleartext);
    if let Some(name) = &args.tls_name {
        dialer = dialer.tls_name(name);
    }
    let mut loader = CertificateLoader::new();
    if let Some(path) = &args.key_password_file {
        loader = loader.password(password::read(path, report)?);
    }
    if let Some(ca) = &args.ca {
        dialer = dialer.roots(loader.clone().file(ca).roots().map_err(with_flag)?);
    }
    if let Some(cert) = &args.cert {
        loader = loader.file(cert);
        if let Some(key) = &args.key {
            loader = loader.file(key);
        }
        let (chain, key) = loader.chain_and_key().map_err(with_flag)?;
        dialer = dialer.certificate(chain, key);
    }
    Ok(match &args.mechanism {
        // Asking for the offer needs no credentials.
        _ if args.list => dialer.connector(SaslConnector::new(Anonymous::new())),
        Some(name) => dialer.connector(connector(&name.to_ascii_uppercase(), url)?),
        None => dialer,
    })
}

/// Names the flag for what the loader asks for.
fn with_flag(error: Error) -> Failure {
    let mut failure = Failure::from(error);
    if failure.message.ends_with("no password was given") {
        failure.message += "; the flag is --key-password-file";
    } else if failure.message.ends_with("name the key's file too") {
        failure.message += "; the flag is --key";
    }
    failure
}

fn connector(name: &str, url: &Url) -> Result<SaslConnector, Failure> {
    let (user, password) = (url.user(), url.password().cloned().unwrap_or_default());
    let with_secret = SaslConnector::with_password(user, &password)
        .mechanism(XOAuth2::new(user, &password))
        .mechanism(OAuthBearer::new(password).authzid(user));
    let without =
        SaslConnector::new(External::new()).mechanism(Anonymous::new()).mechanism(Mssbcbs::new());
    #[cfg(feature = "gssapi")]
    let without = without.mechanism(amqp_sasl::mechanism::Gssapi::new("amqp", url.host()));

    let has = |connector: &SaslConnector| connector.get_mechanisms().any(|known| known == name);
    match (has(&without), has(&with_secret), url.password()) {
        (true, ..) => Ok(without.order([name])),
        (_, true, Some(_)) => Ok(with_secret.order([name])),
        (_, true, None) => Err(Failure::usage(format!(
            "{name} needs a password or token: put it in the URL, AMQP_PASSWORD or --password-file"
        ))),
        _ => {
            let known: Vec<_> =
                with_secret.get_mechanisms().chain(without.get_mechanisms()).collect();
            Err(Failure::usage(format!("unknown mechanism; this build has {}", known.join(", "))))
        }
    }
}
