//! Keeps a store in step with a file of lines `NAME VERIFIER`.

use std::{collections::HashSet, fs, thread, time::Duration};

use amqp_sasl::mechanism::UserStore;

use crate::Result;

/// Loads the file, and then each change that has stood for a second and so is not half written.
pub fn follow(path: &str, users: &UserStore) -> Result<()> {
    let (path, users) = (path.to_owned(), users.clone());
    let mut taken = read(&path);
    load(&taken, &users).map_err(|error| format!("{path}: {error}"))?;
    thread::spawn(move || {
        let mut seen = taken.clone();
        loop {
            thread::sleep(Duration::from_secs(1));
            let now = read(&path);
            if now == seen && now != taken {
                if let Err(error) = load(&now, &users) {
                    tracing::error!("{path}: {error}; the old users stay");
                }
                taken = now.clone();
            }
            seen = now;
        }
    });
    Ok(())
}

fn read(path: &str) -> Result<String, String> {
    let bytes = fs::read(path).map_err(|error| error.to_string())?;
    Ok(String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').into())
}

fn load(file: &Result<String, String>, users: &UserStore) -> Result<()> {
    let (edited, mut names) = (UserStore::new(), HashSet::new());
    for (number, line) in (1..).zip(file.as_deref().map_err(String::clone)?.lines().map(str::trim))
    {
        let mut add = || -> Result<()> {
            let (name, verifier) =
                line.rsplit_once([' ', '\t']).ok_or("it is not NAME VERIFIER")?;
            if !names.insert(name.trim()) {
                return Err("the name has come before".into());
            }
            Ok(edited.insert_verifiers(name.trim(), [verifier.parse()?])?)
        };
        if !line.is_empty() && !line.starts_with('#') {
            add().map_err(|error| format!("line {number}: {error}"))?;
        }
    }
    users.replace_with(&edited);
    Ok(())
}
