//! Reads what the real-time threads recorded, into histograms, the history and the log.

use std::collections::HashMap;

use hdrhistogram::Histogram;
use rtsched_core::Nanos;
use rtsched_protocol::Outcome;

use super::history::History;
use super::log::Limiter;
use crate::rt::Board;
use crate::rt::record::{Fact, HandlerId, Record, Source};

pub struct Recorder {
    board: &'static Board,
    ring: rtrb::Consumer<Record>,
    pub history: History,
    /// By rank.
    pub latencies: Vec<Histogram<u64>>,
    /// The handler of each alarm that is queued.
    pub handlers: HashMap<u64, HandlerId>,
    pub has_seen_a_job: bool,
    dropped: u64,
    acceptances: Limiter,
    rejections: Limiter,
    faults: Limiter,
    stalls: Limiter,
}

impl Recorder {
    pub fn new(board: &'static Board, ring: rtrb::Consumer<Record>) -> Self {
        // To two digits from 6 us up, and to 32 ns below. Each grows to its task's worst latency.
        let mut histogram = Histogram::new_with_bounds(32, 64, 2).expect("the bounds are in order");
        histogram.auto(true);
        Self {
            board,
            ring,
            history: History::new(),
            latencies: vec![histogram; board.plan.tasks().len()],
            handlers: HashMap::new(),
            has_seen_a_job: false,
            dropped: 0,
            acceptances: Limiter::new("accepted alarms"),
            rejections: Limiter::new("rejected alarms"),
            faults: Limiter::new("faults"),
            stalls: Limiter::new("stalls"),
        }
    }

    /// Takes in what is in the ring now, showing `watcher` all but the latencies. Returns how many
    /// records have been dropped since the last call.
    pub fn drain(&mut self, mut watcher: impl FnMut(&Record)) -> u64 {
        for _ in 0..self.ring.slots() {
            let Ok(record) = self.ring.pop() else { break };
            if let Fact::Latency { rank, latency } = record.fact {
                self.latencies[rank].record(latency.0).expect("the histogram grows");
                continue;
            }
            self.note(&record);
            self.history.add(self.board, &record);
            watcher(&record);
        }
        let dropped = self.board.counters.dropped_records.get();
        dropped - std::mem::replace(&mut self.dropped, dropped)
    }

    fn note(&mut self, record: &Record) {
        let (board, at) = (self.board, record.at);
        let name = |rank| board.body_name(rank);
        match record.fact {
            Fact::Switch(_) => self.has_seen_a_job = true,
            Fact::Verdict { handler, wcet, verdict: Ok(promise), source } => {
                self.handlers.insert(promise.id, handler);
                if self.acceptances.allows() {
                    let (id, alarm) = (promise.id, describe(board, handler, wcet, source));
                    tracing::info!(
                        "{at}: accepted alarm {id}, {alarm}, to finish by {}",
                        promise.finish_by
                    );
                }
            }
            Fact::Verdict { handler, wcet, verdict: Err(reason), source }
                if self.rejections.allows() =>
            {
                let alarm = describe(board, handler, wcet, source);
                tracing::info!("{at}: rejected an alarm, {alarm}: {}", word(reason));
            }
            Fact::Completion { id, outcome, late, response, .. } => {
                self.handlers.remove(&id);
                if (late || outcome != Outcome::Completed) && self.faults.allows() {
                    let late = if late { ", later than promised" } else { "" };
                    tracing::warn!(
                        "{at}: alarm {id} ended after {response}: {}{late}",
                        word(outcome)
                    );
                }
            }
            Fact::Overrun { rank, job, execution, cut } if self.faults.allows() => {
                let (task, wcet) = (name(rank), board.plan.tasks()[rank].task.wcet);
                let what = if cut { "was cut off after" } else { "overran, with" };
                tracing::warn!(
                    "{at}: \"{task}\" job {job} {what} {execution} of CPU time; its wcet is {wcet}"
                );
            }
            Fact::Miss { rank, job, cause } if self.faults.allows() => {
                tracing::warn!(
                    "{at}: \"{}\" job {job} missed its deadline: {}",
                    name(rank),
                    word(cause)
                );
            }
            Fact::Stall(length) if !board.best_effort && self.stalls.allows() => {
                tracing::warn!("{at}: the kernel or the host held the core for {length} or more");
            }
            _ => {}
        }
    }
}

fn describe(board: &Board, handler: HandlerId, wcet: Nanos, source: Source) -> String {
    let what = match board.alarms.get(handler) {
        Some(alarm) => format!("\"{}\"", alarm.name),
        None => format!("a load of {wcet}"),
    };
    match source {
        Source::User(uid) => format!("{what} from uid {uid}"),
        Source::Body(body) => format!("{what} raised by \"{}\"", board.body_name(body)),
    }
}

/// The word that JSON has for `value`, so that logs and clients agree.
fn word(value: impl serde::Serialize) -> String {
    serde_json::to_string(&value).unwrap_or_default().replace('"', "")
}
