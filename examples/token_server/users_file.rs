//! Keeps a `UserStore` up to date with a file whose lines are `NAME VERIFIER`.

use std::{collections::HashSet, fs, thread, time::Duration};

use amqp_sasl::mechanism::{ScramHash, ScramServer, ScramVerifier, UserStore};

use crate::Result;

/// Loads the file now, and again within a second of each change.
pub fn follow(path: &str) -> Result<(UserStore, ScramServer)> {
    let path = path.to_owned();
    let first = read_text(&path)
        .and_then(|text| parse(&text))
        .map_err(|error| format!("{path}: {error}"))?;
    // Take the hash and iteration count from the first user. A client picks its hash before it
    // gives its name, and unknown users should look like real ones.
    let shape = |(_, verifier): &(_, ScramVerifier)| (verifier.hash(), verifier.iterations());
    let (hash, iterations) = first.first().map_or((ScramHash::Sha256, 4096), shape);
    let users = UserStore::with_iterations(iterations).only_hash(hash);
    load(first, &users, hash)?;
    let result = (users.clone(), users.scram(hash));
    thread::spawn(move || {
        let (read, mut taken) = (|| read_text(&path).map_err(|e| e.to_string()), None);
        loop {
            thread::sleep(Duration::from_millis(500));
            let text = read();
            // Read the file again after a pause, and skip it if it has changed: it is still being
            // written.
            thread::sleep(Duration::from_millis(100));
            if text == read() && taken.replace(text.clone()).as_ref() != Some(&text) {
                let loaded =
                    text.map_err(Into::into).and_then(|text| load(parse(&text)?, &users, hash));
                if let Err(error) = loaded {
                    tracing::error!("{path}: {error}; the old users stay");
                }
            }
        }
    });
    Ok(result)
}

/// Reads UTF-8, or the UTF-16 that Windows PowerShell writes with `>`.
fn read_text(path: &str) -> Result<String> {
    let bytes = fs::read(path)?;
    let unit = match bytes[..] {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return Ok(String::from_utf8(bytes)?),
    };
    let units: Vec<_> = bytes.as_chunks().0.iter().map(|&pair| unit(pair)).collect();
    Ok(String::from_utf16(&units)?)
}

fn parse(text: &str) -> Result<Vec<(String, ScramVerifier)>> {
    let (mut users, mut names) = (Vec::new(), HashSet::new());
    for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [] => {}
            [first, ..] if first.starts_with('#') => {}
            [name, verifier] if names.insert(name) => {
                let verifier =
                    verifier.parse().map_err(|error| format!("line {number}: {error}"))?;
                users.push((name.into(), verifier));
            }
            _ => return Err(format!("line {number}: it is not a new NAME and a VERIFIER").into()),
        }
    }
    Ok(users)
}

fn load(lines: Vec<(String, ScramVerifier)>, users: &UserStore, hash: ScramHash) -> Result<()> {
    let edited = UserStore::new();
    for (name, verifier) in lines {
        if verifier.hash() != hash {
            tracing::warn!(name, "its verifier is not of {hash:?}, so it must ask for PLAIN");
        }
        edited.insert_verifiers(&name, [verifier])?;
    }
    users.replace_with(&edited);
    Ok(())
}
