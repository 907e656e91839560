//! Times that a test has taken on its way. No test judges them: `scripts/bench --lab` does.

use std::fs::{self, File};
use std::io::Write;

/// Adds these nanoseconds to the series of this `name`.
pub fn note(name: &str, times: impl IntoIterator<Item = u64>) {
    let lines: String = times.into_iter().map(|time| format!("{time}\n")).collect();
    fs::create_dir_all("/out/figures").unwrap();
    let file = File::options().create(true).append(true).open(format!("/out/figures/{name}"));
    file.unwrap().write_all(lines.as_bytes()).unwrap();
}
