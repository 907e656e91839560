//! The command-line client.

fn main() -> std::process::ExitCode {
    rtsched_client::main()
}
