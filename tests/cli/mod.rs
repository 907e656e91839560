//! `rtsched-ctl` as its users meet it: the real binary, with files and a mock daemon.

mod check;
mod cores;
mod daemon;
mod docs;
mod doctor;
mod machine;
mod manners;
mod simulate;

use std::io::Write;
use std::process::Command;

use serde_json::Value;
use tempfile::NamedTempFile;

const MS: u64 = 1_000_000;

/// The command with these words as its arguments, run from the repository's root.
fn ctl(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rtsched-ctl"));
    command.args(arguments.split_whitespace()).current_dir(env!("CARGO_MANIFEST_DIR"));
    command.env_remove("RTSCHED_SOCKET").env_remove("NO_COLOR");
    command
}

#[derive(Debug)]
struct Run {
    status: Option<i32>,
    stdout: String,
    stderr: String,
}

fn run(command: &mut Command) -> Run {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Run { status: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
}

/// Runs a command on a task file that holds `text`.
fn run_on(text: &str, arguments: &str) -> Run {
    let mut file = NamedTempFile::with_suffix(".yaml").unwrap();
    file.write_all(text.as_bytes()).unwrap();
    run(ctl(arguments).arg(file.path()))
}

/// A light task file with so many `tasks` of so many `periods`, a line each after the first.
fn many_tasks(tasks: usize, periods: usize) -> String {
    let task = |n| format!("- {{name: t{n}, period: {}ms, wcet: 10us}}\n", 100 + n % periods);
    format!("tasks:\n{}", (0..tasks).map(task).collect::<String>())
}

impl Run {
    #[track_caller]
    fn exits(self, status: i32) -> Self {
        assert_eq!(self.status, Some(status), "{}{}", self.stdout, self.stderr);
        self
    }

    /// Asserts that a line of standard output holds `words`, however they are spaced.
    #[track_caller]
    fn prints(self, words: &str) -> Self {
        let squeezed = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
        assert!(self.stdout.lines().any(|line| squeezed(line).contains(words)), "{}", self.stdout);
        self
    }

    #[track_caller]
    fn complains(self, words: &str) -> Self {
        assert!(self.stderr.contains(words), "{}", self.stderr);
        self
    }

    #[track_caller]
    fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap()
    }
}

/// One field of each object in a list.
fn column(list: &Value, field: &str) -> Value {
    list.as_array().unwrap().iter().map(|item| item.get(field).unwrap().clone()).collect()
}
