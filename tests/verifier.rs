//! The program `amqp-verifier`.

use std::{
    io::Write,
    process::{Command, Stdio},
};

use amqp_sasl::mechanism::{ScramHash, ScramVerifier};

/// The verifier, or else what it said.
fn run(arguments: &[&str], input: &[u8]) -> Result<ScramVerifier, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_amqp-verifier"));
    command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    // It may have given up already.
    let _ = child.stdin.take().unwrap().write_all(input);
    let output = child.wait_with_output().unwrap();
    if !output.status.success() {
        assert!(output.status.code() == Some(2) && output.stdout.is_empty());
        return Err(String::from_utf8(output.stderr).unwrap());
    }
    Ok(String::from_utf8(output.stdout).unwrap().parse().unwrap())
}

#[test]
fn it_takes_one_line_however_that_ends() {
    for input in ["pear", "pear\n", "pear\r\n", "\u{feff}pear\n", "pear\nplum\n"] {
        let verifier = run(&[], input.as_bytes()).unwrap();
        assert_eq!((verifier.hash(), verifier.iterations()), (ScramHash::Sha256, 4096));
        assert!(verifier.matches(&"pear".into()), "{input:?}");
    }
    assert!(run(&[], b" pear \n").unwrap().matches(&" pear ".into()));
}

#[test]
fn the_hash_and_the_count_can_be_chosen() {
    for name in ["SHA-512", "sha512", "SCRAM-SHA-512"] {
        let verifier = run(&["--hash", name, "--iterations", "5000"], b"pear").unwrap();
        assert_eq!((verifier.hash(), verifier.iterations()), (ScramHash::Sha512, 5000));
    }
}

#[test]
fn a_slip_is_named_and_shows_no_password() {
    let cases: [(&[_], &[u8], _); 8] = [
        (&[], b"\n", "is empty"),
        (&[], b"pear\xff", "not UTF-8"),
        (&[], b"pear\x07", "SASLprep"),
        (&[], &[b'x'; 5000], "longer than 4096 bytes"),
        (&["pear"], b"", "reads the password"),
        (&["--password=pear"], b"", "reads the password"),
        (&["--hash", "pear"], b"", "--hash must be"),
        (&["--iterations", "10"], b"pear", "from 4096"),
    ];
    for (arguments, input, words) in cases {
        let said = run(arguments, input).unwrap_err();
        assert!(said.contains(words) && !said.contains("pear"), "{said}");
    }
}
