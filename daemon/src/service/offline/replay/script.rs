//! One task's part of a recording: step by step, what it read and what it delivered.

use rtsched_core::model::Task;
use rtsched_core::{Diagnostic, Instant, Nanos, TaskSet};
use rtsched_recording::{Kind, Logged, Read, Recording, Source, Step, Steps, Track};

use crate::service::config::Config;

/// Where the recording has a task, and each of its present inputs.
#[derive(Clone)]
pub struct Part {
    pub rank: usize,
    pub period: Nanos,
    pub source: usize,
    /// Whether a later process began with the output that the last had delivered.
    pub resumes: bool,
    /// The source, and the place among the inputs that were recorded.
    pub inputs: Vec<(usize, usize)>,
}

impl Part {
    /// Fails if the task file has changed from the `attached` one in a way that leaves a step with
    /// nothing to read, or with other jobs of its inputs.
    pub fn find(
        recording: &Recording,
        attached: Option<&TaskSet>,
        config: &Config,
        rank: usize,
    ) -> Result<Self, Diagnostic> {
        const AS_RECORDED: &str =
            "use the task file that it was recorded with, which is attached to it";
        let (task @ Task { name, period, .. }, sources) =
            (&config.partition.tasks[rank], &recording.manifest.sources);
        let find = |name: &str| {
            let absent =
                || Diagnostic::new(format!("it does not have \"{name}\"")).help(FROM_THE_START);
            sources.iter().position(|source| source.name == name).ok_or_else(absent)
        };
        let changed = |what: String| Diagnostic::new(what).help(AS_RECORDED);
        let source = find(name)?;
        let Kind::Task { period_ns, inputs: recorded, resumes } = &sources[source].kind else {
            return Err(changed(format!("\"{name}\" was not a task")));
        };
        if period_ns != period {
            return Err(changed(format!(
                "\"{name}\" had a period of {period_ns:#}, and now has {period:#}"
            )));
        }
        let input = |from| {
            let (input, fields) = (config.name_of(from), config.type_of(from));
            let place = recorded.iter().position(|each| each == input);
            let place =
                place.ok_or_else(|| changed(format!("\"{name}\" did not read \"{input}\"")))?;
            let keys = attached.and_then(|set| key_of(set, name, input)).zip(key_of(
                &config.set,
                name,
                input,
            ));
            if let Some((before, now)) = keys.filter(|(before, now)| before != now) {
                return Err(changed(format!(
                    "\"{name}\" had \"{input}\" under {before}, and now has it under {now}"
                )));
            }
            let (source, Source { fields: before, size, .. }) =
                find(input).map(|it| (it, &sources[it]))?;
            match fields
                .filter(|&now| before.as_ref().map_or(now.size() != *size, |before| before != now))
            {
                Some(now) => Err(changed(format!(
                    "\"{input}\" was {}, and is now {now}",
                    sources[source].layout()
                ))),
                None => Ok((source, place)),
            }
        };
        Ok(Self {
            rank,
            period: *period,
            source,
            resumes: *resumes,
            inputs: task.sources().map(input).collect::<Result<_, _>>()?,
        })
    }
}

/// The key under which the task `reader` lists the task `input`.
fn key_of(set: &TaskSet, reader: &str, input: &str) -> Option<&'static str> {
    let task = set.tasks.iter().find(|task| task.name == reader)?;
    let keys = [("inputs", &task.inputs), ("delayed-inputs", &task.delayed_inputs)];
    let has_it = |places: &[usize]| places.iter().any(|&place| set.tasks[place].name == input);
    keys.into_iter().find(|(_, places)| has_it(places)).map(|(key, _)| key)
}

const WITH_ROOM: &str = "record it again, on a disk that has room and keeps up";
const FROM_THE_START: &str = "a replay needs all from job 0 on, which `rtschedd --record` gives";

pub struct Script<'a> {
    pub part: Part,
    recording: &'a Recording,
    steps: Steps<'a>,
    output: Track<'a>,
    inputs: Vec<Track<'a>>,
    end: Instant,
    /// How many steps there have been, and the last.
    pub count: u64,
    pub step: Step,
}

/// Why a replay cannot go past an instant.
pub struct Gap(pub Instant, pub Diagnostic);

impl<'a> Script<'a> {
    /// For the jobs that are released before `end`.
    pub fn new(recording: &'a Recording, part: &Part, end: Instant) -> Self {
        let inputs = part.inputs.iter().map(|&(source, _)| recording.track(source)).collect();
        let (steps, output) = (recording.steps(part.source), recording.track(part.source));
        Self {
            part: part.clone(),
            recording,
            steps,
            output,
            inputs,
            end,
            count: 0,
            step: Step::default(),
        }
    }

    pub fn source(&self) -> &'a Source {
        &self.recording.manifest.sources[self.part.source]
    }

    pub fn release(&self) -> Instant {
        Instant::START + self.part.period * self.step.job
    }

    /// Goes on to the next step, if there is one.
    pub fn advance(&mut self) -> Result<bool, Gap> {
        let (soonest, name) =
            (self.release() + self.part.period * u64::from(self.count > 0), &self.source().name);
        if soonest >= self.end {
            return Ok(false);
        }
        let anew = if self.source().first == 0 { WITH_ROOM } else { FROM_THE_START };
        let lost = |count| {
            let steps = if count == 1 { "step" } else { "steps" };
            gap(soonest, format!("it lacks {count} {steps} of \"{name}\""), anew)
        };
        self.step = match self.steps.next().transpose().map_err(|flaw| Gap(soonest, flaw))? {
            None => return Ok(false),
            Some(Logged::Step(serial, step)) if serial == self.count => step,
            Some(Logged::Step(_, step)) if self.count == 0 => {
                return Err(gap(soonest, format!("\"{name}\" starts at job {}", step.job), anew));
            }
            Some(Logged::Step(serial, _)) => return Err(lost(serial.abs_diff(self.count))),
            Some(Logged::Gap(count)) => return Err(lost(count)),
        };
        let is_whole = self.release() < self.end && self.find_values()?;
        self.count += u64::from(is_whole);
        Ok(is_whole)
    }

    /// `false` if the recording was cut off before it had them all.
    fn find_values(&mut self) -> Result<bool, Gap> {
        let (release, Recording { manifest, is_complete, .. }) = (self.release(), self.recording);
        let output = (self.part.source, Some(self.step.job).filter(|_| self.step.code == Some(0)));
        let read = |&(source, place): &(usize, usize)| {
            let lacks = || {
                gap(
                    release,
                    format!(
                        "a step of \"{}\" lacks an input",
                        manifest.sources[self.part.source].name
                    ),
                    FROM_THE_START,
                )
            };
            Ok((source, u64::try_from(self.step.reads.get(place).ok_or_else(lacks)?.job).ok()))
        };
        let wanted: Vec<_> =
            self.part.inputs.iter().map(read).chain([Ok(output)]).collect::<Result<_, _>>()?;
        for ((source, job), track) in
            wanted.into_iter().zip(self.inputs.iter_mut().chain([&mut self.output]))
        {
            let (Source { name, size: 1.., .. }, Some(job)) = (&manifest.sources[source], job)
            else {
                continue;
            };
            match track.seek(job).map_err(|flaw| Gap(release, flaw))? {
                Some(found) if found == job => {}
                None if !is_complete => return Ok(false),
                _ => {
                    let reader = &manifest.sources[self.part.source].name;
                    return Err(gap(
                        release,
                        format!("it lacks job {job} of \"{name}\", which \"{reader}\" needs"),
                        FROM_THE_START,
                    ));
                }
            }
        }
        Ok(true)
    }

    /// What the step read, with its bytes unless those were zeros.
    pub fn inputs(&self) -> impl Iterator<Item = (Read, Option<&[u8]>)> {
        self.part.inputs.iter().zip(&self.inputs).map(|(&(_, place), track)| {
            let read = self.step.reads[place];
            (read, Some(track.value()).filter(|_| read.job >= 0))
        })
    }

    pub fn output(&self) -> &[u8] {
        self.output.value()
    }
}

/// With nothing before the gap to replay, the way out is to record `anew`.
fn gap(at: Instant, cause: String, anew: &str) -> Gap {
    let help = match at.since_start() {
        Nanos::ZERO => anew.into(),
        length => format!(
            "replay what comes before that, with --duration {}",
            format!("{length:#}").replace(' ', "")
        ),
    };
    Gap(at, Diagnostic::new(format!("the recording has a gap at {at}: {cause}")).help(help))
}
