//! What goes into a run, and what comes out.

use crate::scheduler::{Admission, Ask, Job, Level, SetStatus};
use crate::time::Instant;

/// An alarm to submit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    /// When.
    pub at: Instant,
    /// What it asks for.
    pub ask: Ask,
    /// Its place among the task file's alarms, if it is one of those.
    pub named: Option<usize>,
}

/// Who has the core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Runner {
    /// The task of this rank.
    Task(usize),
    /// The alarm with this id.
    Alarm(u64),
}

/// An unbroken run of one job or alarm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slice {
    /// Who ran.
    pub runner: Runner,
    /// From when.
    pub start: Instant,
    /// Until when.
    pub end: Instant,
}

/// What became of an [`Arrival`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AlarmRun {
    /// What was submitted.
    pub arrival: Arrival,
    /// The answer.
    pub admission: Admission,
    /// The paper's table when it arrived.
    pub sets: Vec<SetStatus>,
    /// When it ended, if it did within the run.
    pub finish: Option<Instant>,
    /// Its place among the arrivals on all cores.
    pub order: usize,
}

/// An alarm dropped from the top, or came back to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Move {
    /// When.
    pub at: Instant,
    /// Which alarm.
    pub id: u64,
    /// Where to.
    pub to: Level,
    /// The set with the least slack.
    pub behind: usize,
}

/// The result of a run.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Simulation {
    /// Where the slices end.
    pub end: Instant,
    /// Whether a cap ended the slices early.
    pub capped: bool,
    /// Who had the core, in order.
    pub slices: Vec<Slice>,
    /// The alarms that arrived within the run, in order of arrival.
    pub alarms: Vec<AlarmRun>,
    /// Demotions and promotions, in order.
    pub moves: Vec<Move>,
    /// The jobs that ended late, or were overdue at the end.
    pub misses: Vec<Job>,
    /// Those, and the releases that were lost behind them.
    pub deadline_misses: u64,
}
