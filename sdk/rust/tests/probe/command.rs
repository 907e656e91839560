//! The probe as a `command` body.

#[path = "mod.rs"]
mod probe;

fn main() -> std::process::ExitCode {
    rtsched_sdk::run::<probe::Probe>()
}
