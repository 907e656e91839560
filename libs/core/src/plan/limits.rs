//! What the daemon cannot run on any machine, although it fits.

use std::collections::HashSet;

use super::types::{MAX_SETS, Plan};
use crate::Diagnostic;

impl Plan {
    /// Whether the [daemon's verdict](Self::daemon_verdict) is yes, without the cost of saying why not.
    pub(crate) fn can_run(&self) -> bool {
        self.sets.len() + self.reserved.len() <= MAX_SETS && self.fits()
    }

    /// The [verdict](Self::verdict), and then whether the daemon has a priority for every set.
    pub fn daemon_verdict(&self) -> Result<(), Diagnostic> {
        self.verdict()?;
        let most = MAX_SETS.saturating_sub(self.reserved.len());
        let Some(set) = self.sets.get(most) else { return Ok(()) };
        let (task, sets) = (&self.tasks[set.ranks.start].task, self.sets.len());
        let periods = self.sets.iter().map(|set| set.period).collect::<HashSet<_>>().len();
        let help = if periods > most {
            format!("round the {periods} different periods to {most} or fewer")
        } else if self.sets.iter().any(|set| set.deadline < set.period) {
            "give tasks of one period the same deadline".into()
        } else {
            "inputs split tasks of one period into several sets: list some under delayed-inputs"
                .into()
        };
        Err(Diagnostic::new(format!(
            "no priority is left for \"{}\": the tasks form {sets} sets, and the daemon runs at \
             most {most}",
            task.name
        ))
        .at(task.line)
        .note(
            "a set is a run of tasks with one period and one deadline, and takes one SCHED_FIFO \
             priority, as a reserved alarm does",
        )
        .help(help + ", or move tasks to another core"))
    }
}
