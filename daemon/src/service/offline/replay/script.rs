//! The named tasks' steps in the order of their releases, each with what it read and what it delivered.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rtsched_core::{Diagnostic, Instant, Nanos};
use rtsched_recording::{Logged, Reader, Recording, Source, Step, Steps, Track};

use super::part::{FROM_THE_START, Part};

const WITH_ROOM: &str = "record it again, on a disk that has room and keeps up";

pub struct Script<'a> {
    recording: &'a Recording,
    pub reader: Reader<'a>,
    pub roles: Vec<Role<'a>>,
    /// Each role that may have a further step: the soonest release of that, and whether it is known.
    next: BinaryHeap<Reverse<(Instant, usize, bool)>>,
    end: Instant,
}

/// One task's way through the script.
pub struct Role<'a> {
    pub part: &'a Part,
    pub source: &'a Source,
    steps: Steps,
    pub output: Track,
    pub inputs: Vec<Track>,
    /// How many steps it has had, and the last.
    pub count: u64,
    pub step: Step,
}

impl Role<'_> {
    pub fn release(&self) -> Instant {
        Instant::START + self.part.period * self.step.job
    }
}

impl<'a> Script<'a> {
    /// For the jobs that are released before `end`. The `parts` are in the order of their ranks.
    pub fn new(recording: &'a Recording, parts: &'a [Part], end: Instant) -> Self {
        let mut reader = Reader::new(recording);
        let role = |part: &'a Part| Role {
            part,
            source: &recording.manifest.sources[part.source],
            steps: reader.steps(part.source),
            output: reader.track(part.source),
            inputs: part.inputs.iter().map(|&(source, _)| reader.track(source)).collect(),
            count: 0,
            step: Step::default(),
        };
        let roles = parts.iter().map(role).collect();
        let next = (0..parts.len()).map(|role| Reverse((Instant::START, role, false))).collect();
        Self { recording, reader, roles, next, end }
    }

    /// Goes on to the next step, if there is one, and returns its role.
    pub fn advance(&mut self) -> Result<Option<usize>, Diagnostic> {
        while let Some(Reverse((at, index, is_known))) =
            self.next.pop().filter(|it| it.0.0 < self.end)
        {
            if !is_known && self.find_step(index, at)? {
                self.next.push(Reverse((self.roles[index].release(), index, true)));
            } else if is_known && self.find_values(index, at)? {
                self.roles[index].count += 1;
                self.next.push(Reverse((at + self.roles[index].part.period, index, false)));
                return Ok(Some(index));
            }
        }
        Ok(None)
    }

    /// `false` if the recording has no more of them.
    fn find_step(&mut self, index: usize, soonest: Instant) -> Result<bool, Diagnostic> {
        let Role { source: Source { name, first, .. }, steps, count, .. } = self.roles[index];
        let anew = if *first == 0 { WITH_ROOM } else { FROM_THE_START };
        let lost = |count| {
            let steps = if count == 1 { "step" } else { "steps" };
            Err(gap(soonest, format!("it lacks {count} {steps} of \"{name}\""), anew))
        };
        self.roles[index].step = match self.reader.next_step(steps)? {
            None => return self.run_out(soonest),
            Some(Logged::Step(serial, step)) if serial == count => step,
            Some(Logged::Step(_, step)) if count == 0 => {
                return Err(gap(soonest, format!("\"{name}\" starts at job {}", step.job), anew));
            }
            Some(Logged::Step(serial, _)) => return lost(serial.abs_diff(count)),
            Some(Logged::Gap(count)) => return lost(count),
        };
        Ok(true)
    }

    /// `false` if the recording was cut off before it had them all.
    fn find_values(&mut self, index: usize, release: Instant) -> Result<bool, Diagnostic> {
        let Role { part, source: Source { name: reader, .. }, output, inputs, step, .. } =
            &self.roles[index];
        if part.inputs.iter().any(|&(_, place)| place >= step.reads.len()) {
            return Err(gap(
                release,
                format!("a step of \"{reader}\" lacks an input"),
                FROM_THE_START,
            ));
        }
        let read = part
            .inputs
            .iter()
            .map(|&(source, place)| (source, u64::try_from(step.reads[place].job).ok()));
        let delivered = (part.source, Some(step.job).filter(|_| step.code == Some(0)));
        for ((source, job), &track) in read.chain([delivered]).zip(inputs.iter().chain([output])) {
            let (Source { name, size: 1.., .. }, Some(job)) =
                (&self.recording.manifest.sources[source], job)
            else {
                continue;
            };
            match self.reader.seek(track, job)? {
                Some(found) if found == job => {}
                None if !self.recording.is_complete => return self.run_out(release),
                _ => {
                    let cause =
                        format!("it lacks job {job} of \"{name}\", which \"{reader}\" needs");
                    return Err(gap(release, cause, FROM_THE_START));
                }
            }
        }
        Ok(true)
    }

    /// The sound data has nothing of this instant. That is the end, unless more may lie beyond some damage.
    fn run_out(&self, at: Instant) -> Result<bool, Diagnostic> {
        let Some(damage) = self.recording.damage.clone() else { return Ok(false) };
        Err(Diagnostic { help: up_to(at).or(damage.help.clone()), ..damage })
    }
}

/// With nothing before the gap to replay, the way out is to record `anew`.
fn gap(at: Instant, cause: String, anew: &str) -> Diagnostic {
    Diagnostic::new(format!("the recording has a gap at {at}: {cause}"))
        .help(up_to(at).unwrap_or(anew.into()))
}

fn up_to(at: Instant) -> Option<String> {
    let length = format!("{:#}", Some(at.since_start()).filter(|&it| it > Nanos::ZERO)?);
    Some(format!("replay what comes before that, with --duration {}", length.replace(' ', "")))
}
