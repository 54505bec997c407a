//! Prints steps as lines when they happen, or as one JSON object at the end.

use std::{
    io::{self, Write},
    process::ExitCode,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Instant,
};

use serde_json::{Map, Value, json};

use crate::failure::Failure;

#[derive(Clone)]
pub struct Report(Arc<Mutex<Steps>>);

struct Steps {
    json: Option<Vec<Value>>,
    last: Instant,
    setup_ms: Option<f64>,
    notes: Vec<String>,
}

impl Steps {
    /// The milliseconds since the last call.
    fn lap(&mut self) -> f64 {
        std::mem::replace(&mut self.last, Instant::now()).elapsed().as_micros() as f64 / 1000.0
    }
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

// Write errors are ignored. If nobody reads the output, the exit status still tells the result.
impl Report {
    pub fn new(json: bool) -> Self {
        let json = json.then(Vec::new);
        Self(Arc::new(Mutex::new(Steps {
            json,
            last: Instant::now(),
            setup_ms: None,
            notes: Vec::new(),
        })))
    }

    fn lock(&self) -> MutexGuard<'_, Steps> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Records how long the probe's own set-up took, so that the first step does not include that
    /// time. The text output shows it only with TLS.
    pub fn set_up(&self, for_tls: bool) {
        let mut steps = self.lock();
        let ms = steps.lap();
        steps.setup_ms = Some(ms);
        if for_tls && steps.json.is_none() {
            let _ = writeln!(io::stdout(), "{ms:9.1} ms  setup");
        }
    }

    /// Stores a note, which is printed at the end.
    pub fn note(&self, text: String) {
        self.lock().notes.push(text);
    }

    /// Records a step, with the time since the previous step. The caller must escape any peer's
    /// text in `facts`.
    pub fn step(&self, name: &str, facts: &[(&str, Value)]) {
        let mut steps = self.lock();
        let ms = steps.lap();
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
        let Steps { json, setup_ms, notes, .. } = &*self.lock();
        if let Some(steps) = json {
            let error = failure.as_ref().map(|failure| {
                let kind = format!("{:?}", failure.kind).to_lowercase();
                json!({"kind": kind, "message": failure.message})
            });
            let all = json!({
                "ok": failure.is_none(),
                "setup_ms": setup_ms,
                "steps": steps,
                "notes": notes,
                "error": error,
            });
            let _ = writeln!(io::stdout(), "{all}");
        } else {
            for note in notes {
                let _ = writeln!(io::stderr(), "note: {note}");
            }
            if let Some(failure) = &failure {
                let _ = writeln!(io::stderr(), "error: {}", failure.message);
            }
        }
        failure.map_or(ExitCode::SUCCESS, |failure| failure.kind.into())
    }
}
