use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
    time::Duration,
};

use clap::{
    Parser, ValueEnum,
    error::{ContextKind, ContextValue},
};

use crate::failure::Kind;

/// Logs in to an AMQP broker, opens and closes a connection, and shows each step.
#[derive(Clone, Parser)]
#[command(
    name = "amqp-probe",
    version,
    after_help = "The password is taken from --password-file, or else the URL, or else AMQP_PASSWORD.\n\n\
                  Exit status: 0 success, 2 usage, 3 network or TLS, 4 refusal, 5 protocol error."
)]
pub struct Args {
    #[arg(help = "amqp[s]://[USER[:PASSWORD]@]HOST[:PORT][/VHOST][?PARAMETERS], ws[s]://..., \
 failover:(...), or Azure's Endpoint=sb://...")]
    pub url: String,
    /// Use this mechanism in place of the strongest; for token mechanisms the password is the token
    #[arg(long, value_name = "NAME")]
    pub mechanism: Option<String>,
    /// Skip SASL, for a broker that has it switched off
    #[arg(long, conflicts_with_all = ["mechanism", "list", "password_file"])]
    pub no_sasl: bool,
    /// The hostname for sasl-init and open, in place of the URL's
    #[arg(long, value_name = "NAME")]
    pub hostname: Option<String>,
    /// Go through this proxy: http://[USER:PASSWORD@]HOST:PORT or socks5://...
    #[arg(long, value_name = "URL")]
    pub proxy: Option<String>,
    /// Follow up to five redirects, and send the credentials there
    #[arg(long)]
    pub follow_redirects: bool,
    /// The version of AMQP to speak
    #[arg(long, value_enum, default_value = "1.0")]
    pub protocol: Protocol,
    /// The deadline for everything [default: 30, or what the URL's connection_timeout needs]
    #[arg(long, value_name = "SECS", value_parser = seconds)]
    pub timeout: Option<Duration>,
    /// Retry transient errors until the deadline, for example while a broker starts
    #[arg(long)]
    pub wait: bool,
    /// Trust the CAs in this file (PEM, DER, PKCS#7 or PKCS#12), in place of the platform's
    #[arg(long, value_name = "FILE")]
    pub ca: Option<PathBuf>,
    /// Present the client certificate in this file (PEM, DER or PKCS#12)
    #[arg(long, value_name = "FILE")]
    pub cert: Option<PathBuf>,
    /// The certificate's private key, unless it is in the same file
    #[arg(long, value_name = "FILE", requires = "cert")]
    pub key: Option<PathBuf>,
    /// Read the password of an encrypted key or a PKCS#12 file from this file
    #[arg(long, value_name = "FILE")]
    pub key_password_file: Option<PathBuf>,
    /// The name that the server's certificate must have, in place of the URL's host
    #[arg(long, value_name = "NAME")]
    pub tls_name: Option<String>,
    /// How TLS begins, for amqps
    #[arg(long, value_enum, default_value = "direct")]
    pub tls_mode: TlsMode,
    /// Read the password from this file
    #[arg(long, value_name = "FILE")]
    pub password_file: Option<PathBuf>,
    /// Allow sending the password to another machine without TLS
    #[arg(long)]
    pub allow_cleartext: bool,
    /// Only show which mechanisms are offered
    #[arg(long)]
    pub list: bool,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
    /// Trace every frame to standard error, with secrets redacted
    #[arg(short, long)]
    pub verbose: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Protocol {
    #[value(name = "1.0")]
    Amqp10,
    #[value(name = "0-9-1", alias = "0.9.1")]
    Amqp091,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum TlsMode {
    Direct,
    InBand,
    InBandNoEcho,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.filter(|duration| !duration.is_zero()).ok_or("it must be a positive number of seconds")
}

/// Whether `word` looks like the name of a flag or a short number, and so not like a password.
fn is_safe_to_show(word: &str) -> bool {
    let name = word.split(" <").next().unwrap_or(word);
    let is_flag = name.starts_with('-') && name.chars().all(|c| c.is_ascii_lowercase() || c == '-');
    is_flag || word.len() <= 3
}

impl Args {
    pub fn from_command_line() -> Result<Self, ExitCode> {
        Self::try_parse().map_err(|error| {
            if !error.use_stderr() {
                let _ = error.print();
                return ExitCode::SUCCESS;
            }
            // clap's error quotes the argument that it could not parse, which may be a password or
            // part of one.
            let mut text = error.to_string();
            for kind in [ContextKind::InvalidArg, ContextKind::InvalidValue] {
                if let Some(ContextValue::String(word)) = error.get(kind)
                    && !is_safe_to_show(word)
                {
                    let is_address = word.contains(['@', '=']) || word.contains("://");
                    let mark = if is_address { "<URL>" } else { "<hidden>" };
                    text = text.replace(&format!("'{word}'"), &format!("'{mark}'"));
                    text = text.replace(&format!("-- {word}'"), &format!("-- {mark}'"));
                }
            }
            let _ = io::stderr().write_all(text.as_bytes());
            Kind::Usage.into()
        })
    }
}
