//! `amqp-verifier`: prints what a SCRAM server stores in place of a password.

use std::{
    error::Error,
    io::{self, BufRead, IsTerminal, Read, Write},
    process::ExitCode,
};

use amqp_sasl::{
    Secret,
    mechanism::{ScramHash, ScramVerifier},
};
use clap::{CommandFactory, Parser, error::ErrorKind};
use zeroize::Zeroizing;

const MAX_BYTES: usize = 4096;

/// Reads a password from the terminal, or a line from standard input, and prints its SCRAM verifier.
#[derive(Parser)]
#[command(name = "amqp-verifier", version, after_help = "Exit status: 0 success, 2 failure.")]
struct Args {
    /// SHA-1, SHA-256 or SHA-512
    #[arg(long, value_name = "NAME", default_value = "SHA-256", value_parser = hash)]
    hash: ScramHash,
    /// From 4096 to 2000000, which is what clients take
    #[arg(long, value_name = "COUNT", default_value = "4096", value_parser = iterations)]
    iterations: u32,
}

fn hash(name: &str) -> Result<ScramHash, &'static str> {
    match name.to_ascii_uppercase().replace('-', "").trim_start_matches("SCRAM") {
        "SHA1" => Ok(ScramHash::Sha1),
        "SHA256" => Ok(ScramHash::Sha256),
        "SHA512" => Ok(ScramHash::Sha512),
        _ => Err("--hash must be SHA-1, SHA-256 or SHA-512"),
    }
}

fn iterations(count: &str) -> Result<u32, &'static str> {
    let count = count.parse().ok().filter(|count| (4096..=2_000_000).contains(count));
    count.ok_or("--iterations must be from 4096 to 2000000, or clients will refuse it")
}

fn main() -> ExitCode {
    let Err(error) = run() else { return ExitCode::SUCCESS };
    let _ = writeln!(io::stderr(), "error: {error}");
    ExitCode::from(2)
}

fn run() -> Result<(), Box<dyn Error>> {
    let args = Args::try_parse().map_err(explain)?;
    let password = if io::stdin().is_terminal() { ask()? } else { read_line()? };
    let verifier = ScramVerifier::new(args.hash, &password, args.iterations)?;
    if !verifier.matches(&password) {
        return Err("the password is empty, and no server would take it".into());
    }
    if password.to_str().is_some_and(|text| text != text.trim()) {
        writeln!(io::stderr(), "note: the password begins or ends with white space, which counts")?;
    }
    Ok(writeln!(io::stdout(), "{}", *Zeroizing::new(verifier.to_text()))?)
}

/// Words a usage error. clap's own message would quote the unexpected argument, which may be the
/// password.
fn explain(error: clap::Error) -> String {
    if matches!(error.kind(), ErrorKind::DisplayHelp | ErrorKind::DisplayVersion) {
        error.exit();
    }
    match error.source() {
        Some(reason) => reason.to_string(),
        None => format!(
            "it takes only --hash NAME and --iterations COUNT, and reads the password\n\n{}",
            Args::command().render_usage()
        ),
    }
}

fn ask() -> Result<Secret, Box<dyn Error>> {
    let password = Secret::from(rpassword::prompt_password("Password: ")?);
    let again = Secret::from(rpassword::prompt_password("Again: ")?);
    if password != again {
        return Err("the two passwords differ".into());
    }
    Ok(password)
}

fn read_line() -> Result<Secret, Box<dyn Error>> {
    let mut line = Zeroizing::new(Vec::with_capacity(MAX_BYTES + 2));
    io::stdin().lock().take(MAX_BYTES as u64 + 2).read_until(b'\n', &mut line)?;
    let line_break = line.iter().rev().take_while(|byte| matches!(byte, b'\r' | b'\n')).count();
    if line.len() - line_break > MAX_BYTES {
        return Err("the line is longer than 4096 bytes".into());
    }
    let text = str::from_utf8(&line).map_err(|_| "the password is not UTF-8 text")?;
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).into())
}
