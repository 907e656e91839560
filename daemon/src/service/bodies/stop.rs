//! Running the stop hooks in their [order](super::order): libraries' one at a time, and commands'
//! side by side.

use std::time::Duration;

use crossbeam_channel::{Receiver, Select};
use nix::unistd::Pid;
use rtsched_core::{Diagnostic, Nanos};
use rtsched_executive::ids::Address;

use super::Bodies;
use super::spec::{Spec, overtime};
use crate::error::Error;
use crate::service::last_resort;
use crate::sys;

/// How often the caller gets its thread back while hooks run.
const PAUSE: Duration = Duration::from_millis(5);

/// Reserved alarms stop last, so that a stop button works while the machine parks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// These, and the alarms that are not reserved.
    Tasks,
    Reserved,
}

impl Stage {
    pub(super) fn has(self, spec: &Spec) -> bool {
        spec.is_reserved == (self == Self::Reserved)
    }
}

/// A stop hook under way.
struct Stopping {
    id: Address,
    is_library: bool,
    /// Brings why it was cut short, if it was.
    done: Receiver<Result<(), String>>,
    deadline: Nanos,
}

impl Bodies<'_> {
    /// A command of this `stage` that dies from now on is left so.
    pub fn stop_restarting(&self, stage: Stage) {
        self.monitors.stop_restarting(|id| stage.has(&self.specs[&id]));
    }

    /// Stops all of this `stage` that need not wait for a library that is `stuck` in its step. Says whether
    /// that was all. It calls `meanwhile` every few milliseconds.
    pub fn stop(&mut self, stage: Stage, stuck: Vec<Address>, meanwhile: &mut dyn FnMut()) -> bool {
        let spared =
            Vec::from_iter(stuck.iter().copied().filter(|id| self.libraries.contains_key(id)));
        self.stuck.extend(stuck);
        last_resort::arm();
        let (ids, mut running) = (Vec::from_iter(self.ids()), Vec::<Stopping>::new());
        let is_due = Vec::from_iter(self.specs.values().map(|spec| stage.has(spec)));
        loop {
            let is_busy = running.iter().any(|hook| hook.is_library);
            let waits = |id| self.libraries.contains_key(id) && (is_busy || spared.contains(id));
            if let Some(place) = self.order.take(|place| is_due[place] && !waits(&ids[place])) {
                match self.begin(ids[place]) {
                    Some(hook) => running.push(hook),
                    None => self.order.finish(place),
                }
                continue;
            }
            let Some((hook, result)) = first_to_end(&mut running, meanwhile) else {
                return spared.is_empty();
            };
            self.conclude(&hook, result);
        }
    }

    /// Gives up on the step that `thread` is in, if that is a library's.
    pub fn abandon(&mut self, id: Address, thread: Pid) {
        let Some(library) = self.libraries.get_mut(&id) else { return };
        tracing::warn!("\"{}\" is stuck in its step", self.specs[&id].hello.name);
        if sys::thread::freeze(thread) {
            library.mark_abandoned();
        } else {
            self.libraries.remove(&id);
            self.note_cut(id, "cannot run, since its step cannot be frozen");
        }
    }

    /// Stops the rest.
    pub fn finish(mut self) -> Result<(), Error> {
        self.stop_the_rest();
        let Some(first) = self.cut_short.first() else { return Ok(()) };
        let Spec { hello, line, .. } = &self.specs[first];
        let others = match self.cut_short.len() - 1 {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        let diagnostic =
            Diagnostic::new(format!("the stop of \"{}\"{others} was cut short", hello.name))
                .at(*line)
                .help(
                    "see that its hardware is safe; if it needs longer, give it a `stop-timeout`",
                );
        Err(Error::No(self.config.render(&diagnostic)))
    }

    fn stop_the_rest(&mut self) {
        for stage in [Stage::Tasks, Stage::Reserved] {
            self.stop_restarting(stage);
            self.stop(stage, Vec::new(), &mut || {});
        }
        match self.late.take().map(|(id, starting)| (id, starting.try_recv())) {
            Some((id, Ok(Ok((library, ..))))) => {
                self.libraries.insert(id, library);
                let mut running = Vec::from_iter(self.begin(id));
                if let Some((hook, result)) = first_to_end(&mut running, &mut || {}) {
                    self.conclude(&hook, result);
                }
            }
            Some((id, Err(_))) => {
                self.note_cut(id, "cannot run, since its start hook has not returned")
            }
            Some((_, Ok(Err(_)))) | None => {}
        }
    }

    /// `None` if there is nothing to wait for.
    fn begin(&mut self, id: Address) -> Option<Stopping> {
        let Spec { hello, needs, .. } = &self.specs[&id];
        let (is_library, done, limit) = match self.libraries.remove(&id) {
            Some(library) => match library.stop(&mut self.hooks, &hello.name)? {
                Ok(done) => (true, done, needs.stop_timeout()),
                Err(error) => {
                    self.note_cut(id, &format!("cannot get a thread: {error}"));
                    return None;
                }
            },
            // Its monitor keeps the time, and may first have to wait for its start hook.
            None => (
                false,
                self.monitors.stop(id, self.stuck.contains(&id))?,
                needs.stop_timeout() * 2 + Nanos::secs(2),
            ),
        };
        last_resort::allow(limit);
        Some(Stopping { id, is_library, done, deadline: sys::monotonic() + limit })
    }

    fn conclude(
        &mut self,
        hook @ &Stopping { id, .. }: &Stopping,
        result: Option<Result<(), String>>,
    ) {
        match result {
            Some(Ok(())) if hook.is_library => self.hooks.reclaim(),
            Some(Ok(())) => {}
            Some(Err(why)) => self.note_cut(id, &why),
            None => self.note_cut(id, &overtime(self.specs[&id].needs.stop_timeout())),
        }
        self.order.finish(id.place);
    }

    fn note_cut(&mut self, id: Address, why: &str) {
        tracing::error!("the stop hook of \"{}\" {why}", self.specs[&id].hello.name);
        self.cut_short.push(id);
    }
}

impl Drop for Bodies<'_> {
    fn drop(&mut self) {
        self.stop_the_rest();
    }
}

/// Takes the first that ends, with its result, or that runs out of time, with none.
fn first_to_end(
    running: &mut Vec<Stopping>,
    meanwhile: &mut dyn FnMut(),
) -> Option<(Stopping, Option<Result<(), String>>)> {
    let most_urgent = (0..running.len()).min_by_key(|&index| running[index].deadline)?;
    let mut select = Select::new();
    running.iter().for_each(|hook| _ = select.recv(&hook.done));
    let (index, result) = loop {
        match select.select_timeout(PAUSE) {
            Ok(ended) => {
                let index = ended.index();
                // A monitor that has no process has nothing to say.
                break (index, Some(ended.recv(&running[index].done).unwrap_or(Ok(()))));
            }
            Err(_) if sys::monotonic() >= running[most_urgent].deadline => {
                break (most_urgent, None);
            }
            Err(_) => meanwhile(),
        }
    };
    Some((running.swap_remove(index), result))
}
