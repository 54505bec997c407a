//! Prints steps as lines when they happen, or as one JSON object at the end.

use std::{
    io::{self, Write},
    process::ExitCode,
    sync::{Arc, Mutex, PoisonError},
    time::Instant,
};

use serde_json::{Map, Value, json};

use crate::failure::Failure;

#[derive(Clone)]
pub struct Report(Arc<Mutex<Steps>>);

struct Steps {
    json: Option<Vec<Value>>,
    last: Instant,
}

/// Makes a peer's text safe for a terminal.
pub fn escape(text: &str) -> String {
    text.chars().take(400).flat_map(char::escape_debug).collect::<String>().replace("\\'", "'")
}

fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}

// Errors in writing are ignored: with nobody reading, the exit status still tells the result.
impl Report {
    pub fn new(json: bool) -> Self {
        Self(Arc::new(Mutex::new(Steps { json: json.then(Vec::new), last: Instant::now() })))
    }

    /// Notes a step, with the time since the last. A peer's text in `facts` must be escaped.
    pub fn step(&self, name: &str, facts: &[(&str, Value)]) {
        let mut steps = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let ms = std::mem::replace(&mut steps.last, Instant::now()).elapsed().as_micros() as f64
            / 1000.0;
        let facts = facts.iter().filter(|(_, value)| !value.is_null());
        match &mut steps.json {
            Some(json) => {
                let head = [("step", json!(name)), ("ms", json!(ms))];
                json.push(
                    head.iter()
                        .chain(facts)
                        .map(|(key, value)| ((*key).into(), value.clone()))
                        .collect::<Map<_, _>>()
                        .into(),
                );
            }
            None => {
                let facts: String =
                    facts.map(|(key, value)| format!("  {key}={}", plain(value))).collect();
                let _ = writeln!(io::stdout(), "{ms:9.1} ms  {name:<7}{facts}");
            }
        }
    }

    pub fn finish(&self, result: Result<(), Failure>) -> ExitCode {
        let failure = result.err();
        let _ = match (self.0.lock().unwrap_or_else(PoisonError::into_inner).json.take(), &failure)
        {
            (Some(steps), _) => {
                let error = failure.as_ref().map(|f| json!({"kind": format!("{:?}", f.kind).to_lowercase(), "message": f.message}));
                writeln!(
                    io::stdout(),
                    "{}",
                    json!({"ok": failure.is_none(), "steps": steps, "error": error})
                )
            }
            (None, Some(failure)) => writeln!(io::stderr(), "error: {}", failure.message),
            (None, None) => Ok(()),
        };
        failure.map_or(ExitCode::SUCCESS, |failure| failure.kind.into())
    }
}
