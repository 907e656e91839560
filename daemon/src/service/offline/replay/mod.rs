//! `--replay`: the named tasks' steps as they were recorded, each on the inputs that it had then.

mod difference;
mod script;

use std::io::Write;
use std::path::Path;

use difference::Comparison;
use rtsched_core::file::{self, composed, suggestion};
use rtsched_core::model::Body;
use rtsched_core::scheduler::Job;
use rtsched_core::{Diagnostic, Instant, printable};
use rtsched_executive::Ending;
use rtsched_recording::{Recording, Source};
use script::{Gap, Part, Script};

use super::bench::Bench;
use crate::cli::Options;
use crate::error::Error;
use crate::rt::body::{Call, Step};
use crate::service::bodies::Wiring;
use crate::service::config::Config;
use crate::service::paths::is_same_file;
use crate::service::signals::Signals;

pub fn run(options: &Options, path: &Path, signals: &Signals) -> Result<(), Error> {
    if options.report.as_ref().is_some_and(|report| is_same_file(report, path)) {
        return Err(Error::input(
            "the --report would overwrite the recording",
            "give --report another path",
        ));
    }
    let (config, blame) = (Config::read(options)?, |flaw| Error::in_file(path, flaw));
    let mut ranks =
        options.only.iter().map(|name| rank_of(&config, name)).collect::<Result<Vec<_>, _>>()?;
    ranks.sort_unstable();
    ranks.dedup();
    let recording = &*Box::leak(Box::new(Recording::open(path).map_err(blame)?));
    let attached = recording.manifest.task_file.as_ref().and_then(|it| file::parse(&it.bytes).ok());
    if attached.is_none() {
        tracing::warn!(
            "the recording has no task file that can be read, so a change in which inputs are delayed goes unseen"
        );
    }
    let parts = ranks.iter().map(|&rank| Part::find(recording, attached.as_ref(), &config, rank));
    let parts = parts.collect::<Result<Vec<_>, _>>().map_err(blame)?;
    let end = options.duration.map_or(Instant::NEVER, |duration| Instant::START + duration);
    let gaps = parts.iter().filter_map(|part| rehearse(Script::new(recording, part, end)).err());
    if let Some(Gap(_, flaw)) = gaps.min_by_key(|gap| gap.0) {
        return Err(blame(flaw));
    }
    if !recording.is_complete {
        tracing::info!("the recording was cut off, and is replayed as far as it goes");
    }
    let sizes = |part: &Part| {
        part.inputs.iter().map(|&(source, _)| recording.manifest.sources[source].size).collect()
    };
    let (wiring, path) = (
        Wiring::Only(parts.iter().map(|part| (part.rank, sizes(part))).collect()),
        path.to_owned(),
    );
    super::run((options, &config, signals), wiring, |_| {
        let scripts = move || parts.iter().map(|part| Script::new(recording, part, end)).collect();
        Ok(move |bench: &mut Bench| play(bench, scripts(), &path))
    })
}

fn rank_of(config: &Config, name: &str) -> Result<usize, Error> {
    let (name, tasks) = (&*composed(name.trim()), &config.partition.tasks);
    let flaw = match tasks.iter().position(|task| task.name == name) {
        Some(rank) if tasks[rank].body != Body::Burn => return Ok(rank),
        Some(rank) => Diagnostic::new(format!("\"{name}\" has no code to replay"))
            .at(tasks[rank].line)
            .help("name a task that has a library or a command"),
        None => {
            let near = suggestion(name, tasks.iter().map(|task| task.name.as_str()));
            Diagnostic::new(format!("--only names {name:?}, which is not a task")).help(
                near.unwrap_or_else(|| "name periodic tasks, with commas between them".into()),
            )
        }
    };
    Err(Error::in_file(&config.path, flaw))
}

/// Goes through a script with no body, so that a gap is found before any starts.
fn rehearse(mut script: Script) -> Result<(), Gap> {
    while script.advance()? {}
    if script.count > 0 {
        return Ok(());
    }
    let flaw = Diagnostic::new(format!("it has no step of \"{}\"", script.source().name));
    Err(Gap(
        Instant::START,
        flaw.help("record for longer, or name another task; a crash loses the last moments"),
    ))
}

struct Player<'a> {
    script: Script<'a>,
    comparison: Comparison,
    /// Which of its recorded processes the present one stands for, if it has had a step.
    life: Option<u32>,
    has_step: bool,
    last: Instant,
}

fn play(bench: &mut Bench, scripts: Vec<Script>, path: &Path) -> Result<(), Error> {
    let advance =
        |script: &mut Script| script.advance().map_err(|Gap(_, flaw)| Error::in_file(path, flaw));
    let mut players = Vec::new();
    for mut script in scripts {
        let rank = script.part.rank;
        let (fields, size) = (
            bench.layout.plan.tasks()[rank].task.output.as_ref(),
            bench.bodies[rank].ports.channel.size,
        );
        let (comparison, has_step) =
            (Comparison::new(script.source(), fields, size), advance(&mut script)?);
        players.push(Player { script, comparison, life: None, has_step, last: Instant::START });
    }
    while let Some(next) =
        players.iter_mut().filter(|it| it.has_step).min_by_key(|it| it.script.release())
    {
        let difference = next.step(bench);
        if bench.is_stopping() {
            return Ok(());
        } else if let Some(how) = difference {
            let (source, job) = (next.script.source(), next.script.step.job);
            let (name, core) = (&source.name, core_of(source));
            return Err(Error::No(printable(&format!(
                "error: \"{name}\"{core} differs at job {job}, at {}: {how}",
                next.last
            ))));
        }
        next.has_step = advance(&mut next.script)?;
    }
    for Player { script, last, .. } in players {
        let _ = writeln!(
            std::io::stdout(),
            "{}{}: all {} jobs agree, up to {last}",
            script.source().name,
            core_of(script.source()),
            script.count
        );
    }
    Ok(())
}

/// Where it ran, if the daemon had several cores.
fn core_of(source: &Source) -> String {
    source.cpu.map(|cpu| format!(" (recorded on CPU {cpu})")).unwrap_or_default()
}

impl Player<'_> {
    /// Runs the script's step, and says how it differs.
    fn step(&mut self, bench: &mut Bench) -> Option<String> {
        let (rank, step, release) =
            (self.script.part.rank, &self.script.step, self.script.release());
        let (body, deadline) =
            (&mut bench.bodies[rank], release + bench.layout.plan.tasks()[rank].task.due());
        if let Step::Command(command) = &mut body.step
            && self.life.replace(step.life).is_some_and(|life| life != step.life)
        {
            command.hang_up();
            if !self.script.part.resumes {
                command.forget_output();
            }
        }
        for (place, (read, value)) in self.script.inputs().enumerate() {
            let buffer = body.ports.fill(place, read.job, read.stale);
            value.into_iter().for_each(|value| buffer.copy_from_slice(value));
        }
        self.last = release;
        bench.progress.now.set(release.0);
        let call = Call { number: step.job, release, deadline, epoch: step.epoch_ns, payload: &[] };
        let (ending, _) = bench.step(rank, &call, |_| {});
        if ending == Ending::Returned(0) {
            bench.bodies[rank].ports.publish(&Job { rank, number: step.job, release, deadline });
        }
        let Some(code) = step.code else {
            let now = if let Ending::Returned(_) = ending { "does not now" } else { "does again" };
            tracing::info!(
                "the process of \"{}\" died in job {}, and {now}",
                self.script.source().name,
                step.job
            );
            return None;
        };
        self.comparison
            .difference((ending, bench.bodies[rank].ports.output()), (code, self.script.output()))
    }
}
