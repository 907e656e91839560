//! How much latency a task file bears, and what would let it bear more.

use rtsched_core::plan::Tightest;
use rtsched_core::{Machine, Nanos, Plan};

/// The plan's latency tolerance, with the two figures that it follows from.
pub(super) struct Tolerance {
    length: Nanos,
    machine: Machine,
    /// The least slack of any task, and of any reserved alarm.
    slack: Nanos,
    alarm_slack: Nanos,
    /// The name of the one that limits it, if there is any task or alarm.
    name: Option<String>,
}

impl Tolerance {
    /// Where there is nothing to run, or the tasks do not fit, only the margin counts.
    pub(super) fn of(machine: Machine, plan: Option<&Plan>) -> Self {
        let plan = plan.filter(|plan| plan.verdict().is_ok());
        let of_tasks = plan.and_then(|plan| {
            let Tightest { name, task_slack: slack, alarm_slack } = plan.tightest()?;
            let name = Some(name.into());
            Some(Self { length: plan.latency_tolerance(), machine, slack, alarm_slack, name })
        });
        of_tasks.unwrap_or(Self {
            length: machine.margin / 2,
            machine,
            slack: Nanos::MAX,
            alarm_slack: Nanos::MAX,
            name: None,
        })
    }

    pub(super) fn length(&self) -> Nanos {
        self.length
    }

    /// What to change so that the tasks bear `latency`, for which a margin of `wider` is enough.
    pub(super) fn remedy(&self, latency: Nanos, wider: Nanos) -> String {
        let needed = self.machine.slack_to_bear(latency);
        let widen = (self.machine.margin < latency * 2).then(|| format!("set `margin: {wider}`"));
        let make_room = (self.slack < needed).then(|| {
            format!(
                "make room: shorten wcets or lengthen periods until every task has {} of \
                 slack, where {} has {}",
                needed.beside(self.slack),
                if self.alarm_slack == self.length { "the tightest".into() } else { self.task() },
                self.slack.beside(needed)
            )
        });
        let lengthen = (self.alarm_slack < latency).then(|| {
            format!("give each reserved alarm a deadline {latency} beyond its response in `check`")
        });
        widen.into_iter().chain(make_room).chain(lengthen).collect::<Vec<_>>().join(" and ")
    }

    fn task(&self) -> String {
        self.name.as_ref().map_or("the tightest task".into(), |name| format!("\"{name}\""))
    }

    /// In words, to be set against a `latency`.
    pub(super) fn describe(&self, latency: Nanos) -> String {
        let why = match self.length < self.machine.margin / 2 {
            true => format!("limited by the slack of {}", self.task()),
            false => "half the margin".into(),
        };
        format!("the {} that the tasks bear, which is {why}", self.length.beside(latency))
    }
}
