//! The daemon.

fn main() -> std::process::ExitCode {
    rtsched_daemon::main()
}
