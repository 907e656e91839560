//! The warning for a body that has opened a tty whose input the tasks can hold up.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::fs;
use std::path::PathBuf;

use super::bodies::Bodies;

/// Call once the start hooks have run.
pub fn warn_if_starved(cpus: &[usize], bodies: &Bodies) {
    let Err(starved) = cpus.iter().copied().try_for_each(rtsched_host::check_tty_input) else {
        return;
    };
    let ttys: BTreeSet<_> =
        bodies.processes().flat_map(|(_, pid)| open_ttys(pid)).chain(open_ttys("self")).collect();
    if let Some(tty) = ttys.first() {
        tracing::warn!("{} is open: {}; {}", tty.display(), starved.cause, starved.fix);
    }
}

/// Standard input, output and error do not count: they may be the user's terminal.
fn open_ttys(process: impl Display) -> impl Iterator<Item = PathBuf> {
    let is_tty = |path: &PathBuf| {
        let path = path.to_string_lossy();
        ["/dev/tty", "/dev/pts/", "/dev/rfcomm"].iter().any(|prefix| path.starts_with(prefix))
    };
    let entries = fs::read_dir(format!("/proc/{process}/fd")).into_iter().flatten().flatten();
    entries
        .filter(|entry| !matches!(entry.file_name().to_str(), Some("0" | "1" | "2")))
        .filter_map(|entry| fs::read_link(entry.path()).ok())
        .filter(is_tty)
}
