//! What a probe writes down of its own steps.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reading {
    pub job: i64,
    pub stale: bool,
    /// The job that the data itself names.
    pub value: i64,
}

#[derive(Clone, Debug, Default)]
pub struct Step {
    pub job: i64,
    pub release: i64,
    pub deadline: i64,
    pub start: i64,
    pub end: Option<i64>,
    /// The CPU time that it used.
    pub cpu: i64,
    /// How long it asked to sleep.
    pub slept: i64,
    /// Whether it had the probe's fault.
    pub faulted: bool,
    /// How many alarms it raised.
    pub raised: usize,
    pub inputs: Vec<Reading>,
}

impl Step {
    pub fn is_late(&self) -> bool {
        self.end.is_none_or(|end| end > self.deadline)
    }

    fn from_row(row: &[i64]) -> Self {
        let (&[job, release, deadline, start, end, cpu, slept, faulted, raised], inputs) =
            row.split_first_chunk().expect("a row is too short for a step");
        let reading = |&[job, stale, value]: &[i64; 3]| Reading { job, stale: stale != 0, value };
        let inputs = inputs.as_chunks().0.iter().map(reading).collect();
        let (end, faulted, raised) = ((end >= 0).then_some(end), faulted != 0, raised as usize);
        Self { job, release, deadline, start, end, cpu, slept, faulted, raised, inputs }
    }
}

#[derive(Debug, Default)]
pub struct Account {
    pub steps: Vec<Step>,
    /// Each long wait for the core within a step: from, to.
    pub gaps: Vec<(i64, i64)>,
    /// Each step that read its device, and the monotonic time that it found there.
    pub sent: Vec<(i64, i64)>,
    /// The reason that each call of the stop hook was given.
    pub stops: Vec<i64>,
}

impl Account {
    /// From the rows of `tests/bodies/probe.c`, each of which is led by its length.
    pub fn from_numbers(mut rest: &[i64]) -> Self {
        let mut account = Self::default();
        while let [length, tail @ ..] = rest {
            let row;
            (row, rest) = tail.split_at(*length as usize);
            match *row {
                [why] => account.stops.push(why),
                [job, time] => account.sent.push((job, time)),
                [_, from, to] => account.gaps.push((from, to)),
                _ => account.steps.push(Step::from_row(row)),
            }
        }
        account
    }

    pub fn step(&self, job: i64) -> Option<&Step> {
        self.steps.binary_search_by_key(&job, |step| step.job).ok().map(|index| &self.steps[index])
    }

    pub fn jobs(&self) -> Vec<i64> {
        self.steps.iter().map(|step| step.job).collect()
    }
}
