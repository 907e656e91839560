//! Task files made of the mixer in `tests/bodies`, and replays of them.

use std::process::Output;

use serde_json::{Value, json};

use super::probe::body;
use super::{Client, Site, program};

/// JSON would sort the fields, so they are put in once the rest is text.
const FIELDS: &str = "{hash: u64, read: i64, stale: i64, echo: f64, wide: [f64; WIDE]}";

pub fn task(name: &str, period: &str, inputs: &[&str], params: Value) -> Value {
    let output = FIELDS.replace("WIDE", &params.get("wide").unwrap_or(&json!(1)).to_string());
    json!({
        "name": name, "period": period, "wcet": "100us", "inputs": inputs, "output": format!("<{output}>"),
        "library": body("libmixer.so"), "params": params, "stack": "256KiB",
    })
}

/// The same in Python, for tasks with that type as its inputs.
pub fn command(name: &str, period: &str, inputs: &[&str], mut params: Value) -> Value {
    params["inputs"] = json!(inputs);
    let mut entry = task(name, period, inputs, params);
    entry.as_object_mut().unwrap().retain(|key, _| !["library", "stack"].contains(&key.as_str()));
    (entry["command"], entry["wcet"]) = (json!(["python3", body("mixer.py")]), "3ms".into());
    entry
}

/// Its fields are in alphabetical order, and its first is what a mixer echoes.
pub fn target() -> Value {
    json!({"name": "target", "fields": {"a": "f64", "b": "[i16; 3]", "on": "bool"}, "limits": {"a": [-1e6, 1e6]}})
}

pub fn text(file: &Value) -> String {
    file.to_string().replace("\"<", "").replace(">\"", "")
}

pub fn site(file: &Value) -> Site {
    Site::new(text(file))
}

/// What a program that has ended did.
pub struct Ended {
    pub status: Option<i32>,
    pub words: String,
}

impl From<Output> for Ended {
    fn from(Output { status, stdout, stderr }: Output) -> Self {
        Self {
            status: status.code(),
            words: String::from_utf8_lossy(&[stdout, stderr].concat()).into(),
        }
    }
}

impl Ended {
    #[track_caller]
    pub fn with(self, status: i32, words: &str) -> Self {
        assert!(
            self.status == Some(status) && self.words.contains(words),
            "{:?}: {}",
            self.status,
            self.words
        );
        self
    }
}

impl Site {
    /// Runs the daemon on this site's task file, with only these arguments.
    pub fn offline(&self, arguments: &str) -> Ended {
        let mut daemon = program("rtschedd");
        daemon.arg("tasks.yaml").args(arguments.split(' ').map(|word| word.replace('~', " ")));
        daemon.current_dir(self.path("")).output().unwrap().into()
    }

    pub fn run_ctl(&self, arguments: &str) -> Ended {
        self.ctl(arguments).output().unwrap().into()
    }

    pub fn rewrite(&self, from: &str, to: &str) {
        let text = std::fs::read_to_string(self.path("tasks.yaml")).unwrap();
        assert!(text.contains(from), "{text}");
        std::fs::write(self.path("tasks.yaml"), text.replace(from, to)).unwrap();
    }

    pub fn watch(&self, name: &str) -> Client {
        let mut watcher = self.connect();
        assert_eq!(watcher.ask(json!({"op": "watch", "names": [name]}))["name"], name);
        watcher
    }
}

impl Client {
    pub fn set(&mut self, value: Value) -> Value {
        self.ask(json!({"op": "set", "name": "target", "value": value}))
    }

    pub fn get(&mut self, name: &str) -> Value {
        self.ask(json!({"op": "get", "name": name}))
    }
}

#[track_caller]
pub fn whole(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no whole number"))
}
