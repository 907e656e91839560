//! Plays the daemon's side against the Rust SDK, which has a mailbox, and the Python module.

mod post;

use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use post::Post;
use rtsched_sdk::wire::{self, DONE, Hello, InputHeader, RAISE, Ready, ReplyHeader, StepHeader};
use rtsched_sdk::{abi, mailbox};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Language {
    Rust,
    Python,
}

/// Both languages, or only Rust where there is no Python.
fn languages() -> Vec<Language> {
    if Command::new("python3").arg("-V").output().is_ok() {
        return vec![Language::Rust, Language::Python];
    }
    assert!(std::env::var("CI").as_deref() != Ok("true"), "CI must have python3");
    eprintln!("skipped for Python: python3 is not on PATH");
    vec![Language::Rust]
}

/// The probe, started by a shell that makes these redirections.
fn probe_command(language: Language, redirections: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", &format!("exec \"$@\" {redirections}"), "sh"]);
    match language {
        Language::Rust => {
            let path = std::env::current_exe().unwrap().with_file_name("../examples/probe");
            assert!(path.exists(), "build it first: cargo build -p rtsched-sdk --examples");
            command.arg(path)
        }
        Language::Python => command.args(["python3", "-B", "tests/probe/probe.py"]),
    };
    command.env("PYTHONPATH", "../python").stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

struct Probe {
    child: Child,
    socket: BufReader<UnixStream>,
    ready: Ready,
    post: Option<Post>,
}

impl Probe {
    fn start(language: Language) -> Self {
        Self::start_with_input(language, "source")
    }

    fn start_with_input(language: Language, input: &str) -> Self {
        let (mut ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        let child = probe_command(language, "3<&0").stdin(OwnedFd::from(theirs)).spawn().unwrap();
        let hello = Hello {
            version: wire::VERSION,
            params: [("gain".into(), "2".into())].into(),
            inputs: vec!["unread".into(), input.into()],
            alarms: vec!["other".into(), "bell".into()],
            ..Hello::default()
        };
        let mut greeting = serde_json::to_value(hello).unwrap();
        greeting["mailbox"] = mailbox::VERSION.into();
        writeln!(ours, "{greeting}").unwrap();
        let mut socket = BufReader::new(ours);
        let ready: Ready =
            serde_json::from_str(&(&mut socket).lines().next().unwrap().unwrap()).unwrap();
        let post = ready.mailbox.map(|_| Post::new(socket.get_ref(), ready.output));
        Self { child, socket, ready, post }
    }

    /// Sends a step, and returns its first reply.
    fn step(&mut self, payload: &[u8]) -> (u32, i32, Vec<u8>) {
        if let Some(post) = &mut self.post {
            post.give(payload);
            return post.reply();
        }
        let rest = [
            &InputHeader { job: -1, stale: 0, size: 1 << 16 }.to_bytes()[..],
            &[0xff; 1 << 16],
            &InputHeader { job: 4, stale: 1, size: 8 }.to_bytes(),
            &21_u64.to_ne_bytes(),
            payload,
        ]
        .concat();
        let header = StepHeader {
            job: 10,
            release_ns: 11,
            deadline_ns: 12,
            epoch_ns: 13,
            payload_size: payload.len() as u32,
            rest_size: rest.len() as u32,
        };
        self.socket.get_mut().write_all(&[&header.to_bytes()[..], &rest].concat()).unwrap();
        self.reply()
    }

    fn reply(&mut self) -> (u32, i32, Vec<u8>) {
        if let Some(post) = &mut self.post {
            return post.reply();
        }
        let mut header = [0; ReplyHeader::SIZE];
        self.socket.read_exact(&mut header).unwrap();
        let ReplyHeader { kind, value, size } = ReplyHeader::from_bytes(&header);
        let mut bytes = vec![0; size as usize];
        self.socket.read_exact(&mut bytes).unwrap();
        (kind, value, bytes)
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    fn hang_up(&self) {
        self.socket.get_ref().shutdown(std::net::Shutdown::Both).unwrap();
    }

    /// Waits for the process to end by itself. Returns its exit status and what it printed.
    fn end(mut self) -> (Option<i32>, String) {
        assert_eq!(self.socket.read(&mut [0]).unwrap(), 0, "nothing more is sent");
        let output = self.child.wait_with_output().unwrap();
        (output.status.code(), String::from_utf8(output.stdout).unwrap())
    }
}

#[test]
fn a_step_sees_its_job_and_the_input_that_it_declared() {
    for language in languages() {
        let mut probe = Probe::start(language);
        let inputs = [("source".into(), 8)].into();
        let stamps = (language == Language::Python).then(Vec::new);
        let ready = Ready { output: 56, inputs, resumes: true, stamps, ..Ready::default() };
        assert_eq!(Ready { mailbox: None, ..probe.ready.clone() }, ready, "{language:?}");
        probe.step(b"");
        let output = bytemuck::bytes_of(&[84_u64, 5, 1, 10, 11, 12, 13]).to_vec();
        assert_eq!(probe.step(&[b'x'; abi::MAX_PAYLOAD]), (DONE, 0, output), "{language:?}");
        probe.hang_up();
        assert_eq!(probe.end(), (Some(0), "stop\n".into()), "{language:?}");
    }
}

#[test]
fn a_failed_step_delivers_nothing_and_the_next_can_raise_an_alarm() {
    for language in languages() {
        let mut probe = Probe::start(language);
        assert_eq!(probe.step(b"fail"), (DONE, 7, vec![]), "{language:?}");
        assert_eq!(probe.step(b"raise"), (RAISE, 1, b"ding".to_vec()), "{language:?}");
        assert!(matches!(probe.reply(), (DONE, 0, _)), "{language:?}");
    }
}

#[test]
fn a_step_can_shift_the_time_base() {
    for language in languages() {
        let (mut probe, by) = (Probe::start(language), (-1_500_i64).to_le_bytes());
        assert_eq!(probe.step(b"shift"), (wire::SHIFT, 0, by.into()), "{language:?}");
        assert!(matches!(probe.reply(), (DONE, 0, _)), "{language:?}");
    }
}

#[test]
fn the_rust_glue_allocates_nothing_from_step_to_step() {
    let mut probe = Probe::start(Language::Rust);
    let before = probe.step(b"allocations").1;
    assert!(before > 1, "the allocator counts");
    probe.step(b"");
    probe.step(b"raise");
    probe.reply();
    assert_eq!(probe.step(b"allocations").1, before);
}

#[test]
fn a_failed_start_says_why_and_runs_no_stop_hook() {
    for language in languages() {
        let probe = Probe::start_with_input(language, "misspelt");
        let error = probe.ready.error.clone().unwrap();
        assert!(error.ends_with(r#"needs "source" under inputs or delayed-inputs"#), "{error}");
        assert_eq!(probe.end(), (Some(1), String::new()), "{language:?}");
    }
}

#[test]
fn a_crash_fails_the_step_then_stops_the_process() {
    for language in languages() {
        let mut probe = Probe::start(language);
        assert_eq!(probe.step(b"crash"), (DONE, 101, vec![]), "{language:?}");
        let (status, printed) = probe.end();
        assert!(status.is_some_and(|status| status != 0), "{language:?}");
        assert_eq!(printed, "stop\n", "{language:?}");
    }
}

#[test]
fn a_signal_between_steps_runs_the_stop_hook_once() {
    for language in languages() {
        for signal in [Signal::SIGTERM, Signal::SIGINT] {
            let probe = Probe::start(language);
            probe.signal(signal);
            assert_eq!(probe.end(), (Some(0), "stop\n".into()), "{language:?} {signal}");
        }
    }
}

#[test]
fn a_command_stuck_in_its_step_runs_one_stop_hook() {
    for language in languages() {
        let mut probe = Probe::start(language);
        assert_eq!(probe.step(b"hang").0, RAISE);
        probe.post.iter_mut().for_each(Post::ask);
        probe.hang_up();
        probe.signal(Signal::SIGTERM);
        probe.signal(Signal::SIGINT);
        let hook = if language == Language::Rust { "abandoned\n" } else { "stop\n" };
        assert_eq!(probe.end().1, hook);
    }
}

#[test]
fn a_command_started_by_hand_says_how_to_start_it() {
    for language in languages() {
        for redirection in ["3<&-", "3</dev/null"] {
            let output = probe_command(language, redirection).output().unwrap();
            let error = String::from_utf8(output.stderr).unwrap();
            assert!(!output.status.success() && error.contains("in a task file"), "{error}");
        }
    }
}
