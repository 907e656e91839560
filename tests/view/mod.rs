//! The views of `rtsched-ctl`, read back by programs that we did not write.

use std::io::Write;
mod cores;
mod devices;
mod dot;
mod events;
mod live;
mod metrics;
mod mock;
mod svg;
mod top;
mod trace;

use std::process::{Command, Stdio};

use crate::harness::lacks;

const CTL: &str = env!("CARGO_BIN_EXE_rtsched-ctl");

/// A name that no task file may hold, but a socket can still deliver.
const HOSTILE: &str = "<b>&\"'\\\x1b[2J\n\u{ffff}";
/// The same, as people get to see it.
const TAMED: &str = r#"<b>&"'\\u{1b}[2J\n"#;

/// The command with these words as its arguments.
fn ctl(words: &str) -> Command {
    let mut command = Command::new(CTL);
    command.args(words.split(' ')).env_remove("RTSCHED_SOCKET");
    command
}

/// Standard output, if the command ends with `status`.
#[track_caller]
fn stdout(command: &mut Command, status: i32) -> String {
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(status), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Standard error, if the command is refused as bad usage.
#[track_caller]
fn refusal(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(2));
    String::from_utf8(output.stderr).unwrap()
}

/// What a tool makes of `input`, if it has no complaint.
#[track_caller]
fn filter(tool: &mut Command, input: &str) -> String {
    let (reader, mut writer) = std::io::pipe().unwrap();
    let child = tool.stdin(reader).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    writer.write_all(input.as_bytes()).unwrap();
    drop(writer);
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// The visible words of an SVG, which must be well formed.
fn svg_texts(svg: &str) -> Vec<String> {
    let options = roxmltree::ParsingOptions { allow_dtd: true, ..Default::default() };
    let document = roxmltree::Document::parse_with_options(svg, options).unwrap();
    let texts = document.descendants().filter(|node| node.has_tag_name("text"));
    texts.filter_map(|node| node.text()).map(str::to_owned).collect()
}
