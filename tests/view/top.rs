//! `top`, in a real terminal: a tmux server of the test's own.

use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::view::mock::{Mock, status};
use crate::view::{CTL, HOSTILE, lacks, refusal, stdout};

/// Runs `top`, and afterwards says how it ended and whether the terminal is as it was.
const SCRIPT: &str = r#"echo earlier output; before=$(stty -g)
    sh -c 'echo $$ > pid; exec "$0" top --interval 50ms --socket sock' "$0"
    echo "status $? $([ "$(stty -g)" = "$before" ] && echo restored)"; read -r _"#;

pub struct Terminal {
    daemon: Mock,
}

impl Terminal {
    fn with_top(names: &[String], no_color: &str) -> Option<Self> {
        Self::showing(status(names, 1), no_color)
    }

    pub fn showing(status: Value, no_color: &str) -> Option<Self> {
        if lacks("tmux", "tmux -V") {
            return None;
        }
        let terminal = Self { daemon: Mock::saying([status]) };
        let mut tmux = terminal.tmux("-f /dev/null new-session -d -x 80 -y 24 sh -c");
        stdout(tmux.args([SCRIPT, CTL]).env("NO_COLOR", no_color), 0);
        terminal.shows("PRIO");
        Some(terminal)
    }

    fn tmux(&self, words: &str) -> Command {
        let mut tmux = Command::new("tmux");
        tmux.args(["-u", "-S"]).arg(self.daemon.folder.path().join("tmux"));
        tmux.args(words.split(' ')).current_dir(&self.daemon.folder).env_remove("TMUX");
        tmux
    }

    fn run(&self, words: &str) -> String {
        stdout(&mut self.tmux(words), 0)
    }

    /// Waits for these words, however they are spaced.
    #[track_caller]
    pub fn shows(&self, words: &str) {
        let start = Instant::now();
        loop {
            let screen = self.run("capture-pane -p");
            if screen.split_whitespace().collect::<Vec<_>>().join(" ").contains(words) {
                return;
            }
            assert!(start.elapsed() < Duration::from_secs(20), "{words:?} is not in\n{screen}");
            thread::sleep(Duration::from_millis(20));
        }
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.tmux("kill-server").output();
    }
}

fn names(count: usize) -> Vec<String> {
    (1..=count).map(|number| format!("task{number}")).collect()
}

#[test]
fn tasks_sets_and_queue_fit_80_by_24_and_a_hostile_name_stays_text() {
    let Some(top) = Terminal::with_top(&[HOSTILE.into(), "motor".into()], "") else { return };
    top.shows("2 motor 10ms ■■■··· 80% 21us - 0 3 producer");
    top.shows("residual time 30ms of 200ms");
    top.shows("1 50ms 25ms 0 25ms");
    top.shows("1ms 45ms on top");
    top.shows(r#"1 <b>&"'\\u"#);
}

#[test]
fn the_drift_and_a_device_that_is_down_are_in_the_heading() {
    let Some(top) = Terminal::with_top(&names(1), "") else { return };
    top.daemon.say([crate::view::devices::status("stop")]);
    top.shows("drift +200.0 ppm");
    top.shows("1 devices down");
}

#[test]
fn a_thousand_tasks_scroll_and_the_worst_can_come_first() {
    let Some(top) = Terminal::with_top(&names(1_000), "") else { return };
    for (key, words) in [
        ("Down", "2-13 of 1000"),
        ("PageDown", "14-25 of 1000"),
        ("End", "1000 task1000"),
        ("Up", "988-999 of 1000"),
        ("w", "CAUSE 1000 task1000"),
        ("s", "JOBS LEFT"),
    ] {
        top.run(&format!("send-keys {key}"));
        top.shows(words);
    }
}

#[test]
fn it_outlives_a_restart_of_the_daemon_and_a_tiny_window() {
    let Some(top) = Terminal::with_top(&names(50), "") else { return };
    top.run("send-keys End");
    top.daemon.say([]);
    top.shows("STALE");
    top.run("resize-window -x 9 -y 2");
    top.daemon.say([status(&["fresh".into()], 2)]);
    top.shows("1-1 of 1");
    top.run("resize-window -x 80 -y 24");
    top.shows("1 restart");
    top.shows("1 fresh");
}

#[test]
fn the_terminal_is_restored_however_it_is_stopped() {
    for key in [Some("q"), Some("C-c"), None] {
        let Some(top) = Terminal::with_top(&names(1), "") else { return };
        if let Some(key) = key {
            top.run(&format!("send-keys {key}"));
        } else {
            let pid = fs::read_to_string(top.daemon.folder.path().join("pid")).unwrap();
            kill(Pid::from_raw(pid.trim().parse().unwrap()), Signal::SIGTERM).unwrap();
        }
        top.shows("earlier output status 0 restored");
        assert_eq!(top.run("display-message -p #{cursor_flag}"), "1\n");
    }
}

#[test]
fn no_color_leaves_no_colour() {
    for (no_color, coloured) in [("", true), ("1", false)] {
        let Some(top) = Terminal::with_top(&names(1), no_color) else { return };
        top.shows("producer");
        let screen = top.run("capture-pane -p -e");
        assert_eq!(
            screen.contains("\x1b[38;") || screen.contains("\x1b[31m"),
            coloured,
            "{screen:?}"
        );
    }
}

#[test]
fn without_a_terminal_it_says_what_to_use() {
    let complaint = refusal(&mut Mock::saying([]).ctl("top"));
    assert!(complaint.contains("top needs a terminal") && complaint.contains("rtsched-ctl status"));
}
