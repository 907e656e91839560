//! Pipes, terminals and help.

use std::fs::File;
use std::io::{self, Read, Write};
use std::process::Command;

use crate::cli::{ctl, run};

fn piped_in(text: &str) -> io::PipeReader {
    let (reader, mut writer) = io::pipe().unwrap();
    writer.write_all(text.as_bytes()).unwrap();
    reader
}

fn closed_pipe() -> io::PipeWriter {
    io::pipe().unwrap().1
}

/// What `command` writes to a terminal.
fn on_terminal(mut command: Command) -> String {
    let terminal = nix::pty::openpty(None, None).unwrap();
    let mut child = command.env("TERM", "xterm").stdout(terminal.slave).spawn().unwrap();
    drop(command);
    let mut bytes = Vec::new();
    // A terminal ends with an error, once its other side is closed.
    let _ = File::from(terminal.master).read_to_end(&mut bytes);
    assert!(child.wait().unwrap().success());
    String::from_utf8(bytes).unwrap()
}

#[test]
fn a_closed_pipe_is_quiet_and_keeps_the_answer() {
    for arguments in
        ["check --example paper", "simulate --example paper --json", "schema", "--help"]
    {
        assert_eq!(run(ctl(arguments).stdout(closed_pipe())).exits(0).stderr, "");
    }
    let overloaded = piped_in("tasks: [{name: a, period: 1ms, wcet: 2ms}]");
    run(ctl("check /dev/stdin").stdin(overloaded).stdout(closed_pipe()).stderr(closed_pipe()))
        .exits(1);
}

#[test]
fn a_result_that_cannot_be_written_is_an_error() {
    let full = File::options().write(true).open("/dev/full").unwrap();
    run(ctl("check --example paper").stdout(full)).exits(3).complains("cannot write the result");
}

#[test]
fn colour_needs_a_terminal_and_no_no_color() {
    let check = || ctl("check --example paper");
    assert!(on_terminal(check()).contains('\u{1b}'));
    assert!(!run(&mut check()).exits(0).stdout.contains('\u{1b}'));
    let mut declined = check();
    declined.env("NO_COLOR", "1");
    assert!(!on_terminal(declined).contains('\u{1b}'));
}

#[test]
fn every_command_has_an_example_in_its_help() {
    rtsched_client::command().debug_assert();
    for command in rtsched_client::command().get_subcommands() {
        let name = command.get_name();
        let help = run(ctl(name).arg("--help")).exits(0).prints("Example").stdout;
        assert!(help.contains(&format!("  rtsched-ctl {name}")), "{help}");
    }
}
