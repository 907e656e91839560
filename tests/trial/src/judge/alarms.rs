//! An accepted alarm runs once and to its end by the time promised.

use std::collections::BTreeMap;

use rtsched_core::Nanos;
use rtsched_core::model::Alarm;
use rtsched_protocol::{EventKind, Reason};

use super::limits::Limits;
use super::{Judge, Judgement, Record, fault};
use crate::account::Step;
use crate::{Answer, Request};

impl Judge<'_> {
    /// Returns how many alarms were not owed their promise, and so may be counted late.
    pub(super) fn promises(&self, limits: &Limits, judgement: &mut Judgement) -> usize {
        let mut unowed = 0;
        for alarm in &self.alarms {
            judgement.totals.alarms_run += alarm.account.steps.len();
            self.tally(&alarm.account.steps, alarm.of.wcet, &mut judgement.totals);
            let own = self.runs(alarm, limits, judgement);
            self.terms(alarm, own > 0, judgement);
            self.reservation(alarm, own > 0, judgement);
            unowed += own;
        }
        self.answers(judgement);
        let stalled = |load: &&Answer| {
            let span =
                load.verdict.at_ns.0 as i64..load.verdict.finish_by_ns.unwrap_or_default().0 as i64;
            (0..self.partition.cores.len()).any(|core| limits.is_stalled(core, span.clone()))
        };
        unowed + self.loads().filter(stalled).count()
    }

    /// The synthetic loads that were accepted.
    pub(super) fn loads(&self) -> impl Iterator<Item = &Answer> {
        self.evidence
            .verdicts
            .iter()
            .filter(|it| matches!(it.request, Request::Load(_)) && it.verdict.accepted)
    }

    fn runs(&self, alarm: &Record<Alarm>, limits: &Limits, judgement: &mut Judgement) -> usize {
        let (name, steps, totals) = (&alarm.of.name, &alarm.account.steps, &mut judgement.totals);
        let (mut unowed, mut broken, mut held_up_until) = (0, Vec::new(), i64::MIN);
        for step in steps {
            let is_cut_off = limits.overrun(name, step).is_some();
            let is_carried_over =
                is_cut_off && step.cpu + step.slept + self.unrecorded() > alarm.of.wcet.0 as i64;
            // A reserved alarm's turn waits for its own last step, and keeps its distance from that.
            let is_forfeit = step.faulted || is_carried_over || step.release < held_up_until;
            if !is_forfeit && !is_cut_off && !step.is_late() {
                // A stall can come between its last clock reading and the daemon's.
                unowed += usize::from(limits.is_stalled(alarm.core, step.start..step.deadline));
                continue;
            }
            if !is_forfeit && (is_cut_off || step.deadline <= self.end) {
                if limits.is_stalled(alarm.core, step.release..step.deadline) {
                    totals.in_stalls += 1;
                } else if limits.is_cut_beside_a_sleeper(alarm.core, name, step) {
                    totals.beside_sleepers += 1;
                } else {
                    broken.push((if is_cut_off { "was cut off" } else { "was late" }, step));
                }
            }
            unowed += 1;
            if let Some(interval) = alarm.of.min_interval {
                held_up_until = step.end.unwrap_or(self.end).max(step.start + interval.0 as i64);
            }
        }
        judgement.list(name, "healthy alarms were not served", broken.into_iter());
        let repeated = steps.windows(2).filter(|pair| pair[1].job <= pair[0].job);
        judgement.list(name, "alarms ran twice or out of order", repeated);
        unowed
    }

    /// What was promised is what was asked for, and what the handler is told.
    fn terms(&self, alarm: &Record<Alarm>, has_trouble: bool, judgement: &mut Judgement) {
        let (name, promises) = (&alarm.of.name, self.promised(&alarm.of.name));
        let deadline = alarm.of.deadline.map_or(i64::MAX, |deadline| deadline.0 as i64);
        // A reserved alarm's deadline counts from its turn, if it may have been sent in good time.
        let interval = alarm.of.min_interval.map(|interval| interval.0 as i64);
        let (mut turn, unrun) = (i64::MIN, Vec::from_iter(self.turns_of_the_dead(alarm)));
        let too_far = alarm.account.steps.iter().filter(|step| {
            let before = unrun.iter().filter(|&&(id, _)| id < step.job);
            turn = before.map(|&(_, promise)| promise).fold(turn, i64::max);
            turn = interval.map_or(step.release, |it| step.release.max(turn + it));
            let promised = step.deadline - turn;
            turn = turn.max(step.start);
            promised > deadline
        });
        judgement.list(name, "promises lay beyond the deadline", too_far);
        let step = |id: u64| alarm.account.step(id as i64);
        let changed = promises
            .iter()
            .filter(|&(&id, &promise)| step(id).is_some_and(|step| step.deadline != promise));
        judgement.list(name, "promises (id, time) were not what the handler was told", changed);
        // Those that wait behind a step of their own handler that is cut off are cancelled.
        if !has_trouble && fault(&alarm.of.params).is_none() && self.trial.stalls.is_empty() {
            let lost = promises
                .iter()
                .filter(|&(&id, &promise)| promise <= self.end && step(id).is_none());
            judgement.list(name, "alarms (id, promise) never ran", lost);
        }
    }

    /// A reserved alarm has no more steps than its interval allows, and one that keeps its distance is
    /// served.
    fn reservation(&self, alarm: &Record<Alarm>, has_trouble: bool, judgement: &mut Judgement) {
        let (name, Some(interval)) = (&alarm.of.name, alarm.of.min_interval) else { return };
        // The slowest time base shows 99% of it.
        let turn = |number: usize| number as i64 * interval.0 as i64 * 99 / 100;
        let early = alarm
            .account
            .steps
            .iter()
            .enumerate()
            .filter(|(number, step)| step.start < turn(*number));
        judgement.list(name, "steps were beyond the reservation", early);
        if has_trouble || !self.trial.stalls.is_empty() {
            return;
        }
        let margin = self.partition.cores[alarm.core].plan.machine().margin;
        let accepted =
            Vec::from_iter(self.evidence.events.iter().filter_map(|event| match &event.kind {
                EventKind::Verdict { name: Some(of), reason: None, .. } if of == name => {
                    Some(event.at_ns)
                }
                _ => None,
            }));
        let mut free_from = 0;
        let refused = self.evidence.events.iter().filter(|event| match &event.kind {
            EventKind::Verdict { name: Some(of), reason, raised_by, .. } if of == name => {
                // One step can send only so many to another core.
                if *reason == Some(Reason::QueueFull)
                    && raised_by.as_ref().is_some_and(|it| self.babbles(it))
                {
                    return false;
                }
                if reason.is_none() {
                    free_from = event.at_ns.0.max(free_from) + interval.0;
                }
                // The first events may be missing, and arrivals by two ways are seen in either order.
                let is_overtaken =
                    || accepted.iter().any(|&at| (event.at_ns..event.at_ns + margin).contains(&at));
                free_from > 0
                    && reason.is_some()
                    && event.at_ns.0 > free_from + margin.0
                    && !is_overtaken()
                    || reason
                        .is_some_and(|why| ![Reason::TooSoon, Reason::QueueFull].contains(&why))
            }
            _ => false,
        });
        judgement.list(name, "reserved alarms were refused", refused);

        let device =
            self.trial.devices.iter().find(|it| alarm.of.params.get("device") == Some(&it.line));
        let spacing = device.map_or(Nanos::ZERO, |it| Nanos(*it.pause.start()));
        if self.rig.is_simulated && spacing >= interval {
            // The last event may have been seen late, and this one's turn is an interval after that.
            let lag =
                interval + self.partition.cores[alarm.core].plan.latency_tolerance() - spacing;
            let due = |sent: i64| sent + (alarm.of.deadline.unwrap_or(interval) + lag).0 as i64;
            let is_late = |step: &Step, sent| {
                due(sent) <= self.end && step.end.is_none_or(|end| end > due(sent))
            };
            let late = alarm
                .account
                .sent
                .iter()
                .filter(|&&(job, sent)| is_late(alarm.account.step(job).unwrap(), sent));
            judgement.list(name, "triggers (id, time) missed their deadline", late);
        }
    }

    fn babbles(&self, name: &str) -> bool {
        let mut bodies = (0..self.partition.cores.len()).flat_map(|core| self.bodies(core));
        bodies.any(|(its_name, params, _)| its_name == name && fault(params) == Some("babble"))
    }

    /// A verdict is made between the asking and the hearing, though the time base may have run ahead,
    /// and meets the deadline.
    fn answers(&self, judgement: &mut Judgement) {
        let slew = self.partition.cores[0].plan.machine().clock_slew;
        let made = |answer: &Answer| self.report.epoch_ns + answer.verdict.at_ns.0;
        let ahead = |answer: &Answer| slew.of(answer.verdict.at_ns.since_start()).0 * 2;
        let misdated = self
            .evidence
            .verdicts
            .iter()
            .filter(|it| !(it.asked..=it.heard + ahead(it)).contains(&made(it)));
        judgement.list("clients", "verdicts were not made when they say", misdated);
        let too_far = self.loads().filter(|Answer { request, verdict, .. }| {
            matches!(request, Request::Load(ask) if ask.deadline.is_some_and(|it| verdict.finish_by_ns > Some(verdict.at_ns + it)))
        });
        judgement.list("clients", "promises lay beyond the deadline", too_far);
    }

    /// The ids and promises of the turns that an `alarm` was given as its process died, which have no step.
    pub(super) fn turns_of_the_dead<'a>(
        &self,
        alarm: &'a Record<Alarm>,
    ) -> impl Iterator<Item = (i64, i64)> + 'a {
        let dies = matches!(fault(&alarm.of.params), Some("crash" | "scribble"));
        let promises = if dies { self.promised(&alarm.of.name) } else { BTreeMap::new() };
        let promises = promises.into_iter().map(|(id, promise)| (id as i64, promise));
        promises.filter(|&(id, _)| alarm.account.step(id).is_none())
    }

    /// By id, as clients were told them and as the events give them.
    fn promised(&self, alarm: &String) -> BTreeMap<u64, i64> {
        let told = self
            .evidence
            .verdicts
            .iter()
            .filter(|it| matches!(&it.request, Request::Alarm(name) if name == alarm));
        let published = self.evidence.events.iter().filter_map(|event| match &event.kind {
            EventKind::Verdict { name: Some(name), id, finish_by_ns, .. } if name == alarm => {
                id.zip(*finish_by_ns)
            }
            _ => None,
        });
        let all = published.chain(told.filter_map(|it| it.verdict.id.zip(it.verdict.finish_by_ns)));
        all.map(|(id, promise)| (id, promise.0 as i64)).collect()
    }
}
