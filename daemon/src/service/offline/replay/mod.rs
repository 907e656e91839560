//! `--replay`: the named tasks' steps as they were recorded, each on the inputs that it had then.

mod difference;
mod part;
mod script;

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use difference::{Comparison, difference_in_effects};
use part::Part;
use rtsched_core::file::{composed, suggestion};
use rtsched_core::model::Body;
use rtsched_core::scheduler::Job;
use rtsched_core::{Diagnostic, Instant, printable};
use rtsched_executive::step::Ending;
use rtsched_recording::{Recording, Source};
use script::{Role, Script};

use super::Setting;
use super::bench::Bench;
use crate::error::Error;
use crate::rt::body::{Call, Step};
use crate::service::bodies::Wiring;
use crate::service::config::Config;

pub fn run(setting: Setting, path: &Path) -> Result<(), Error> {
    let (Setting { options, config, .. }, blame) = (&setting, |flaw| Error::in_file(path, flaw));
    let (ranks, recording) = (ranks(config, &options.only)?, Recording::open(path).map_err(blame)?);
    let parts = part::find_all(&recording, config, &ranks).map_err(blame)?;
    let end = options.duration.map_or(Instant::NEVER, |duration| Instant::START + duration);
    rehearse(Script::new(&recording, &parts, end)).map_err(blame)?;
    if !recording.is_complete && recording.damage.is_none() {
        tracing::info!("the recording was cut off, and is replayed as far as it goes");
    }
    let sizes = |part: &Part| {
        part.inputs.iter().map(|&(source, _)| recording.manifest.sources[source].size).collect()
    };
    let wiring = Wiring::Only(parts.iter().map(|part| (part.rank, sizes(part))).collect());
    let results =
        rtsched_host::duplicate(io::stdout()).map_err(Error::cannot("keep standard output"))?;
    let play = Play { path: path.into(), recording, parts, end, results };
    super::run(setting, wiring, |_| Ok(move |bench: &mut Bench| play.go(bench)))
}

/// Those of the tasks with these `names`, in order.
fn ranks(config: &Config, names: &[String]) -> Result<Vec<usize>, Error> {
    let tasks = &config.partition.tasks;
    let all: HashMap<_, _> = tasks.iter().map(|task| task.name.as_str()).zip(0_usize..).collect();
    let rank_of = |name: &str| match all.get(name) {
        Some(&rank) if tasks[rank].body != Body::Burn => Ok(rank),
        Some(&rank) => Err(Diagnostic::new(format!("\"{name}\" has no code to replay"))
            .at(tasks[rank].line)
            .help("name a task that has a library or a command")),
        None => {
            let near = suggestion(name, tasks.iter().map(|task| task.name.as_str()));
            let help =
                near.unwrap_or_else(|| "name periodic tasks, with commas between them".into());
            Err(Diagnostic::new(format!("--only names {name:?}, which is not a task")).help(help))
        }
    };
    let ranks =
        names.iter().map(|name| rank_of(&composed(name.trim()))).collect::<Result<Vec<_>, _>>();
    let mut ranks = ranks.map_err(|flaw| Error::in_file(&config.path, flaw))?;
    ranks.sort_unstable();
    ranks.dedup();
    Ok(ranks)
}

/// Goes through a script with no body, so that a gap is found before any starts.
fn rehearse(mut script: Script) -> Result<(), Diagnostic> {
    while script.advance()?.is_some() {}
    if let Some(role) = script.roles.iter().find(|role| role.count == 0) {
        let flaw = Diagnostic::new(format!("it has no step of \"{}\"", role.source.name));
        return Err(
            flaw.help("record for longer, or name another task; a crash loses the last moments")
        );
    }
    if script.roles.iter().any(|role| role.step.effects.is_none()) {
        tracing::info!(
            "the recording is too old to say what steps raised or shifted, so that is not compared"
        );
    }
    Ok(())
}

struct Play {
    path: PathBuf,
    recording: Recording,
    parts: Vec<Part>,
    end: Instant,
    /// Standard output, from which the bodies are kept.
    results: File,
}

/// What a replay keeps for one task.
struct Player {
    comparison: Comparison,
    /// Which of its recorded processes the present one stands for, if it has had a step.
    life: Option<u32>,
    /// The output that was recorded for the latest step, and its release.
    recorded: Vec<u8>,
    last: Instant,
}

impl Play {
    fn go(self, bench: &mut Bench) -> Result<(), Error> {
        let (mut script, blame) = (Script::new(&self.recording, &self.parts, self.end), |flaw| {
            Error::in_file(&self.path, flaw)
        });
        let player = |&Role { part: &Part { rank, .. }, source, .. }: &Role| {
            let fields = bench.layout.plan.tasks()[rank].task.output.as_ref();
            let comparison = Comparison::new(source, fields, bench.bodies[rank].ports.channel.size);
            Player { comparison, life: None, recorded: vec![0; source.size], last: Instant::START }
        };
        let mut players = Vec::from_iter(script.roles.iter().map(player));
        while let Some(index) = script.advance().map_err(blame)? {
            players[index].prepare(&mut script, index, bench).map_err(blame)?;
            let role @ Role { source, step, .. } = &script.roles[index];
            let difference = self.step(&players[index], role, bench);
            if bench.is_stopping() {
                return Ok(());
            } else if let Some(how) = difference {
                let (who, job, at) =
                    (format!("\"{}\"{}", source.name, core_of(source)), step.job, role.release());
                return Err(Error::No(printable(&format!(
                    "error: {who} differs at job {job}, at {at}: {how}"
                ))));
            }
        }
        for (Role { source, count, .. }, Player { last, .. }) in script.roles.iter().zip(players) {
            let line = format!(
                "{}{}: all {count} jobs agree, up to {last}\n",
                source.name,
                core_of(source)
            );
            let _ = (&self.results).write_all(line.as_bytes());
        }
        Ok(())
    }

    /// Runs the step of that `role`, and says how it differs.
    fn step(
        &self,
        player: &Player,
        role @ Role { step, part, source, .. }: &Role,
        bench: &mut Bench,
    ) -> Option<String> {
        let (rank, release) = (part.rank, role.release());
        let deadline = release + bench.layout.plan.tasks()[rank].task.due();
        bench.progress.now.set(release.0);
        let call = Call { number: step.job, release, deadline, epoch: step.epoch_ns, payload: &[] };
        let before = step.code.is_none().then(|| bench.bodies[rank].ports.output().to_vec());
        let (ending, _) = bench.step(rank, &call, |_| {});
        let body = &mut bench.bodies[rank];
        let effects = body.take_effects();
        let Some(code) = step.code else {
            // The next process must not resume from what this one never delivered.
            body.ports.output().copy_from_slice(&before.unwrap_or_default());
            let now = if let Ending::Returned(_) = ending { "does not now" } else { "does again" };
            tracing::info!(
                "the process of \"{}\" died in job {}, and {now}",
                source.name,
                step.job
            );
            return None;
        };
        if ending == Ending::Returned(0) {
            body.ports.publish(&Job::new(&bench.layout.plan, rank, step.job));
        }
        player
            .comparison
            .difference((ending, body.ports.output()), (code, &player.recorded))
            .or_else(|| {
                let now =
                    effects.raised(bench.layout.alarms.iter().map(|alarm| alarm.name.as_str()));
                let before = step.effects?;
                difference_in_effects(
                    (effects, now),
                    (before, before.raised(self.recording.manifest.alarms())),
                )
            })
    }
}

/// Where it ran, if the daemon had several cores.
fn core_of(source: &Source) -> String {
    source.cpu.map(|cpu| format!(" (recorded on CPU {cpu})")).unwrap_or_default()
}

impl Player {
    /// Gives the body the process and the inputs that its next step had.
    fn prepare(
        &mut self,
        script: &mut Script,
        index: usize,
        bench: &mut Bench,
    ) -> Result<(), Diagnostic> {
        let role @ Role { part, step, inputs, output, .. } = &script.roles[index];
        let body = &mut bench.bodies[part.rank];
        if let Step::Process(process) = &mut body.step
            && self.life.replace(step.life).is_some_and(|life| life != step.life)
        {
            process.hang_up();
            if !part.resumes {
                process.forget_output();
            }
        }
        for (place, (&(_, recorded), &track)) in part.inputs.iter().zip(inputs).enumerate() {
            let (read, held) = (step.reads[recorded], body.ports.inputs[place].job);
            let buffer = body.ports.fill(place, read.job, read.stale);
            if read.job != held {
                script.reader.read(track, buffer)?;
            }
        }
        self.last = role.release();
        if step.code == Some(0) { script.reader.read(*output, &mut self.recorded) } else { Ok(()) }
    }
}
