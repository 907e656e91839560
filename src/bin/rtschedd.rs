//! The daemon.

#[global_allocator]
static ALLOCATOR: rtsched_daemon::CountingAllocator = rtsched_daemon::CountingAllocator;

fn main() -> std::process::ExitCode {
    rtsched_daemon::main()
}
