//! Reserved alarms on the simulated core: their guards, their handlers, and who raises them.

use rtsched_core::scheduler::{Ask, Promise};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::MAX_PAYLOAD;

use super::{Next, Run, WAIT, submission};
use crate::gate::Duty;
use crate::ids::{BodyId, ReservedId, ThreadId};
use crate::kernel::Kernel;
use crate::record::Source;
use crate::simulation::cpu::READ_CPU_CLOCK;
use crate::simulation::reservations::Raiser;
use crate::{StepResult, Submission};

/// What is done under a gate's lock.
const GATE: Nanos = Nanos::micros(2);
/// What `poll` takes beyond a futex, on the way in and on the way out.
const POLL: Nanos = Nanos::micros(5);

impl Run<'_> {
    pub(super) fn guard(&mut self, id: ReservedId) -> Next {
        let (layout, now) = (&self.scenario.layout, self.executive.kernel().now());
        let (handler, outside) = (layout.handler_of(id).1, &mut self.scenario.outside[id]);
        let (polls, was_listening) = (outside.raiser != Raiser::Clients, self.looks[id].is_none());
        let is_triggered =
            outside.raiser == Raiser::Device && was_listening && outside.next() <= now;
        if is_triggered {
            let readable = outside.times.pop().unwrap_or(now);
            outside.times.retain(|&at| at > now);
            self.evidence.triggers[id].push(readable);
        }
        self.hear_clients(id, now);
        self.cpu().spend(GATE + POLL * u64::from(polls && was_listening));
        let now = self.cpu().now();
        while self.scenario.outside[id].raiser == Raiser::Relay
            && self.cpu().gates[id].is_vacant()
            && let Some(sent) = self.scenario.outside[id].times.pop_if(|at| *at <= now)
        {
            self.cpu().gates[id].relay(Source::Remote(0), &[], (sent, now));
            self.evidence.triggers[id].push(sent);
        }
        let duty = self.cpu().gates[id].duty(now, is_triggered);
        let look = match (duty, self.looks[id]) {
            (Duty::Rest, _) => return WAIT,
            (Duty::Listen, _) => {
                self.looks[id] = None;
                self.cpu().spend(POLL * u64::from(polls));
                let until = self.scenario.outside[id].next();
                return Next::Block { until, is_wait: true, spin_to: Instant::START };
            }
            (Duty::Await(turn), _) => {
                self.looks[id] = Some(turn);
                return Next::Block { until: turn, is_wait: false, spin_to: Instant::START };
            }
            (Duty::Begin(look), _) => {
                self.cpu().wake(handler);
                look
            }
            (Duty::Watch, Some(look)) if look <= now => self.call(|it| it.inspect_turn(id, look)),
            (Duty::Watch, look) => look.unwrap_or(Instant::NEVER),
        };
        self.looks[id] = Some(look);
        Next::Block { until: look, is_wait: true, spin_to: Instant::START }
    }

    /// Hands in what a server on another CPU has read by `now`, which costs the core nothing.
    pub(super) fn hear_clients(&mut self, id: ReservedId, now: Instant) {
        while self.scenario.outside[id].raiser == Raiser::Clients
            && let Some(at) = self.scenario.outside[id].times.pop_if(|at| *at <= now)
        {
            let (handler, alarm) =
                (self.scenario.layout.handler_of(id).0, self.scenario.layout.terms(id));
            let ask = Ask { wcet: alarm.alarm.wcet, deadline: alarm.alarm.deadline };
            let submission = submission(handler, ask, Source::User(0), ThreadId::DECIDER);
            let verdict = self.cpu().gates[id].submit(&submission, (at, at), || at);
            self.evidence.verdicts.extend(verdict.map(|verdict| (handler, ask, verdict)));
        }
    }

    /// Submits it from a thread on the core.
    pub(super) fn reserve(&mut self, id: ReservedId, submission: &Submission) {
        let (guard, now) = (self.scenario.layout.guard_of(id), self.executive.kernel().now());
        self.hear_clients(id, now);
        let mut gates = std::mem::take(&mut self.cpu().gates);
        let verdict = gates[id].submit(submission, (now, now), || {
            self.cpu().wake(guard);
            self.cpu().meet_at_gate();
            self.cpu().now()
        });
        self.cpu().gates = gates;
        self.cpu().spend(GATE);
        self.evidence.verdicts.extend(verdict.map(|it| (submission.handler, submission.ask, it)));
    }

    pub(super) fn take_turn(&mut self, id: ReservedId, result: Option<StepResult>) -> Next {
        if let Some(result) = result {
            let now = self.cpu().now();
            self.hear_clients(id, now);
            self.call(|executive| executive.end_turn(id, &result));
            return WAIT;
        }
        let Some(alarm) = self.cpu().gates[id].step(&mut [0; MAX_PAYLOAD]) else { return WAIT };
        let body = BodyId::Alarm(self.scenario.layout.handler_of(id).0);
        if self.scenario.layout.code(body).is_command() {
            self.call(|executive| executive.begin_turn());
        }
        self.cpu().spend(GATE + READ_CPU_CLOCK);
        self.cpu().take_switch();
        let Promise { id, finish_by } = alarm.promise;
        self.begin(body, id, finish_by, alarm.wcet, None)
    }
}
