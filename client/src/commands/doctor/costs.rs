//! What the daemon's own work costs on this machine, and the machine file that says so.

use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use nix::unistd::{AccessFlags, access};
use rtsched_core::file::write_machine;
use rtsched_core::model::{Figures, MachineFile, Threads};
use rtsched_core::{Diagnostic, Nanos, Share, TaskSet};
use rtsched_host::doctor::Measurement;
use rtsched_protocol::stopwatch::Laps;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::trial::Link::{self, Command, LargeOutput, Library};
use super::trial::Trial;
use crate::error::{Error, Result};
use crate::words::cpus;

/// Each has a thread. Only the fourth link and those after it cost more than a library's job.
const THREADS: [Link; 8] =
    [Library, Library, Library, Library, Command, Library, LargeOutput, Library];
const CALLS: [Link; 24] = [Library; _];

/// The times that the figures are made of. All but the first are what 99 in 100 stay within.
#[derive(Clone, Copy, Debug)]
struct Times {
    /// The longest wait, for a timer or between two tasks.
    worst: Nanos,
    /// From one step to the next: in another set, on the same thread, and to a command and back.
    hop: Nanos,
    call: Nanos,
    there_and_back: Nanos,
    /// The same as `hop`, after an output of 1 MiB.
    large_hop: Nanos,
    /// The mean CPU time of a decision on an alarm.
    request: Nanos,
}

/// Where the machine file goes. It is a setting, so the service must be able to read it, and it stays until there is another.
/// What it already says of things that are not measured is kept.
pub(super) struct Destination<'a> {
    path: &'a Path,
    before: Figures,
}

impl<'a> Destination<'a> {
    /// Refuses to replace anything but a machine file.
    pub fn new(path: &'a Path) -> Result<Self> {
        let is_new = path.metadata().map_or(true, |found| found.is_file() && found.len() == 0);
        let before =
            if is_new { Ok(MachineFile::default()) } else { rtsched_host::read_machine_file(path) };
        let before = before.map_err(|flaw| {
            let problem = Diagnostic::new("it is not a machine file, and so is not replaced");
            Error::in_file(
                path.display().to_string(),
                problem.note(flaw.message).help("choose another name, or remove it"),
            )
        })?;
        if path.as_os_str().as_encoded_bytes().ends_with(b"/") {
            let problem =
                Diagnostic::new("it names a folder").help("name a file, such as board.yaml");
            return Err(Error::in_file(path.display().to_string(), problem));
        }
        let folder = Path::new(".").join(path.parent().unwrap_or(path));
        access(if path.exists() { path } else { &folder }, AccessFlags::W_OK).map_err(|errno| {
            let problem = Diagnostic::new(format!("cannot write it: {}", io::Error::from(errno)));
            Error::in_file(
                path.display().to_string(),
                problem.help("name a file in a folder of your own"),
            )
        })?;
        Ok(Self { path, before: before.figures })
    }

    pub fn save(&self, mut file: MachineFile) -> Result<MachineFile> {
        (file.figures.kernel_budget, file.figures.wake_ahead) =
            (self.before.kernel_budget, self.before.wake_ahead);
        let text = write_machine(&file);
        self.replace(&text).map_err(|error| {
            let problem = Diagnostic::new(format!("cannot write {}: {error}", self.path.display()));
            Error::unavailable(text.lines().skip(1).fold(problem, Diagnostic::note))
        })?;
        Ok(file)
    }

    /// A daemon that starts meanwhile finds the old file or the new.
    fn replace(&self, text: &str) -> io::Result<()> {
        let path = self.path.canonicalize().or_else(|_| std::path::absolute(self.path))?;
        let mut draft = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
        draft.write_all(text.as_bytes())?;
        let mode =
            path.metadata().map_or(PermissionsExt::from_mode(0o644), |old| old.permissions());
        draft.as_file().set_permissions(mode)?;
        draft.as_file().sync_all()?;
        Ok(draft.persist(path).map(drop)?)
    }
}

/// Runs the daemon on each of the `cores` in turn for this `length`, with the settings of a file `like`
/// this, and keeps the worst of each figure.
pub(super) fn measure(
    like: &TaskSet,
    cores: &[(usize, Measurement)],
    length: Nanos,
) -> Result<MachineFile> {
    let is_interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        // Without the handler, a signal leaves a temporary directory behind.
        let _ = signal_hook::flag::register(signal, Arc::clone(&is_interrupted));
    }
    let mut figures = Figures::default();
    for (cpu, wake_ups) in cores {
        figures = worse(figures, times(like, *cpu, length, &is_interrupted)?.figures(wake_ups));
    }
    let system = nix::sys::utsname::uname().ok();
    let system = system
        .map(|it| format!(" of {}, Linux {}", it.nodename().display(), it.release().display()));
    let (cpus, system) = (cpus(cores.iter().map(|core| core.0)), system.unwrap_or_default());
    let each = if cores.len() > 1 { " each" } else { "" };
    let measured = format!("on {cpus}{system}, under load for {length}{each}");
    Ok(MachineFile { figures, measured: Some(measured) })
}

fn times(like: &TaskSet, cpu: usize, length: Nanos, is_interrupted: &AtomicBool) -> Result<Times> {
    let run = |chain, threads, length, has_alarms| {
        Trial { like, cpu, chain, threads, length, has_alarms, is_interrupted }
            .run()
            .map_err(Error::unavailable)
    };
    let threads = run(&THREADS, Threads::PerTask, length - length / 4, false)?.laps;
    let calls = run(&CALLS, Threads::PerSet, length / 4, true)?;
    Ok(Times {
        worst: threads[..4].iter().map(|laps| laps.max_ns).max().unwrap_or_default(),
        hop: typical(&threads[1..4]),
        call: typical(&calls.laps[1..]),
        there_and_back: threads[4].p99_ns + threads[5].p99_ns,
        large_hop: threads[7].p99_ns,
        request: calls.request.unwrap_or_default(),
    })
}

fn worse(one: Figures, other: Figures) -> Figures {
    Figures {
        margin: one.margin.max(other.margin),
        job_overhead: one.job_overhead.max(other.job_overhead),
        call_overhead: one.call_overhead.max(other.call_overhead),
        command_overhead: one.command_overhead.max(other.command_overhead),
        copy_overhead: one.copy_overhead.max(other.copy_overhead),
        headroom: one.headroom.max(other.headroom),
        ..one
    }
}

/// The median among tasks, of which one may have had more than its share of interrupts.
fn typical(laps: &[Laps]) -> Nanos {
    let mut times: Vec<_> = laps.iter().map(|laps| laps.p99_ns).collect();
    times.sort_unstable();
    times[times.len() / 2]
}

impl Times {
    fn figures(self, wake_ups: &Measurement) -> Figures {
        let wake_up = wake_ups.wake_up_cost_ns;
        // A dispatch may take half an overhead, a look by the supervisor the other half, and a request four.
        let job = (self.hop.max(wake_up * 3 / 2) * 2).max(self.request / 4);
        // Twice the load that was there, and room for a 1 kHz cyclictest. A quarter is for requests.
        let load = 2.0 * (wake_ups.other_load + wake_up.ratio(Nanos::millis(1))) / 0.75;
        let command = (self.there_and_back - self.hop * 2).max(self.hop);
        Figures {
            // The tasks bear half of it, and so half as much again as was seen.
            margin: Some((self.worst * 3).max(job * 4).round_up()),
            job_overhead: Some(job.round_up()),
            // Booking a call afterwards takes no longer than the call.
            call_overhead: Some((self.call * 2).round_up()),
            command_overhead: Some((command * 5 / 4).round_up()),
            copy_overhead: Some(((self.large_hop - self.hop) * 5 / 4).round_up()),
            headroom: Some(Share::percent((load * 100.0).ceil().clamp(1.0, 99.0) as u8)),
            ..Figures::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_figure_is_that_of_the_core_where_it_is_worst() {
        let figures = |margin, overhead| {
            let (margin, job_overhead) = (Some(Nanos(margin)), Some(Nanos(overhead)));
            Figures { margin, job_overhead, ..Figures::default() }
        };
        let cores = [figures(90, 1), figures(40, 7)];
        assert_eq!(cores.into_iter().fold(Figures::default(), worse), figures(90, 7));
    }
}
