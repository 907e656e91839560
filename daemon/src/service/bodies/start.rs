//! Running the start hooks, each after those of its producers: libraries' one at a time, and commands'
//! side by side.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Select};
use rtsched_core::signal::Stamp;
use rtsched_core::{Diagnostic, model};
use rtsched_executive::ids::Address;

use super::monitor::Monitor;
use super::spec::{Declared, Spec, never_ready};
use super::stamps::{self, Expected};
use super::surroundings::Surroundings;
use super::wiring::{Started, Wiring};
use super::{Bodies, library};
use crate::error::Error;
use crate::rt::body::Body;
use crate::service::last_resort;
use crate::service::signals::Signals;
use crate::sys;
use crate::sys::memory::SpareHeap;

/// The heap that libraries' steps have without a page fault, beyond what their start hooks warmed.
pub(super) const SPARE_HEAP: usize = 1 << 20;
/// How often a wait looks for a signal.
const PAUSE: Duration = Duration::from_millis(20);

type Outcome = Result<(Declared, Started), Diagnostic>;

impl Bodies<'_> {
    /// Runs every start hook and checks what they declare. `None` if a signal came first.
    pub fn start(
        &mut self,
        signals: &Signals,
        wiring: Wiring,
        spare: &mut SpareHeap,
    ) -> Result<Option<Vec<Body>>, Error> {
        let unwanted = self.specs.iter_mut().filter(|(id, _)| !wiring.includes(id.place));
        unwanted.for_each(|(_, spec)| spec.body = &model::Body::Burn);
        self.check_stamps()?;
        if self.specs.values().any(Spec::is_library) {
            signals.await_listener();
        }
        let Some(started) = self.run_start_hooks(signals, spare)? else { return Ok(None) };
        if !self.libraries.is_empty() {
            spare.hold(SPARE_HEAP);
        }
        let connected = self.connect(started, &wiring, signals);
        if signals.stop().is_some() { Ok(None) } else { connected.map(Some) }
    }

    /// Those of the libraries, before any code runs.
    fn check_stamps(&self) -> Result<(), Error> {
        let mut found = HashMap::<&Path, Vec<Stamp>>::new();
        for (&id, spec) in &self.specs {
            let Some(path) = spec.body.library() else { continue };
            let read = || stamps::in_program(self.config.directory().join(path));
            let checked =
                Expected::of(spec).check(|| found.entry(path).or_insert_with(read).as_slice());
            checked.map_err(|flaw| self.blame(id, flaw))?;
        }
        Ok(())
    }

    fn run_start_hooks(
        &mut self,
        signals: &Signals,
        spare: &mut SpareHeap,
    ) -> Result<Option<Vec<(Declared, Started)>>, Error> {
        let ids = Vec::from_iter(self.ids());
        let (mut commands, others): (Vec<_>, Vec<_>) = self
            .order
            .of_starts()
            .into_iter()
            .partition(|&(place, _)| self.specs[&ids[place]].body.has_process());
        let (mut others, mut running) = (others.into_iter().peekable(), Vec::new());
        let mut started = Vec::from_iter(ids.iter().map(|_| None));
        loop {
            let may_start = |(_, producers): &(usize, Vec<usize>)| {
                producers.iter().all(|&it| started[it].is_some())
            };
            for (place, _) in commands.extract_if(.., |command| may_start(command)) {
                let monitor = self.monitors.start(ids[place], &self.specs[&ids[place]]);
                running.push((ids[place], monitor.map_err(Error::cannot("start a thread"))?));
            }
            let has_news = running.iter().any(|(_, monitor)| !monitor.reports.is_empty());
            let (id, outcome) = match others.next_if(|other| !has_news && may_start(other)) {
                Some((place, _)) => (ids[place], self.start_in_turn(ids[place], signals, spare)),
                None if running.is_empty() => return Ok(started.into_iter().collect()),
                None => self.await_a_command(&mut running, signals),
            };
            if signals.stop().is_some() {
                return Ok(None);
            }
            started[id.place] = Some(outcome.map_err(|flaw| self.blame(id, flaw))?);
        }
    }

    fn start_in_turn(&mut self, id: Address, signals: &Signals, spare: &mut SpareHeap) -> Outcome {
        let model::Body::Library(path) = self.specs[&id].body else {
            let output = self.specs[&id].types.output.map_or(0, |fields| fields.size());
            return Ok((Declared { output, ..Declared::default() }, Started::Burn));
        };
        // A hook that never returned may hold the heap's lock.
        self.start_library(id, path, signals).inspect(|_| spare.hold_what_was_freed())
    }

    /// Takes the first of those that are `running` to report. Their monitors keep the time.
    fn await_a_command(
        &self,
        running: &mut Vec<(Address, Monitor)>,
        signals: &Signals,
    ) -> (Address, Outcome) {
        self.allow_for(running.iter().map(|&(id, _)| id));
        let mut select = Select::new();
        running.iter().for_each(|(_, monitor)| _ = select.recv(&monitor.reports));
        let attempts = std::iter::repeat_with(|| select.ready_timeout(PAUSE).ok());
        let first = attempts.take_while(|_| signals.stop().is_none()).flatten().next();
        let (id, monitor) = running.swap_remove(first.unwrap_or(0));
        (
            id,
            self.report_of(id, &monitor, signals)
                .map(|declared| (declared, Started::Process(monitor))),
        )
    }

    /// Has systemd wait for as long as any of these commands may need.
    pub(super) fn allow_for(&self, commands: impl Iterator<Item = Address>) {
        let needs = commands.map(|id| self.specs[&id].needs);
        last_resort::allow(
            needs.map(|it| it.start_timeout() + it.stop_timeout()).max().unwrap_or_default(),
        );
    }

    pub(super) fn report_of(
        &self,
        id: Address,
        monitor: &Monitor,
        signals: &Signals,
    ) -> Result<Declared, Diagnostic> {
        receive(&monitor.reports, || signals.stop().is_none())
            .ok_or_else(|| never_ready(self.specs[&id].needs.start_timeout()))?
    }

    fn start_library(&mut self, id: Address, path: &Path, signals: &Signals) -> Outcome {
        let (Spec { hello, needs, .. }, surroundings) = (&self.specs[&id], Surroundings::note());
        last_resort::allow(needs.start_timeout());
        let (mut deadline, mut is_stopping) = (sys::monotonic() + needs.start_timeout(), false);
        let (file, is_live) = (self.config.directory().join(path), self.monitors.is_live());
        let starting = library::start(&mut self.hooks, id.body, file, hello.clone(), is_live)?;
        let result = receive(&starting, || {
            // A hook that is under way gets the time in which to earn its stop hook.
            if signals.stop().is_some() && !std::mem::replace(&mut is_stopping, true) {
                last_resort::allow(needs.stop_timeout());
                deadline = deadline.min(sys::monotonic() + needs.stop_timeout());
            }
            sys::monotonic() < deadline
        });
        let Some(result) = result else {
            self.late = Some((id, starting));
            return Err(never_ready(needs.start_timeout()));
        };
        self.hooks.reclaim();
        surroundings.restore(&hello.name, signals);
        let (library, step, declared) = result?;
        self.libraries.insert(id, library);
        Ok((declared?, Started::Library(step)))
    }
}

/// Waits for a `result` for as long as that is `worth_it`.
fn receive<T>(result: &Receiver<T>, mut worth_it: impl FnMut() -> bool) -> Option<T> {
    loop {
        match result.recv_timeout(PAUSE) {
            Err(RecvTimeoutError::Timeout) if worth_it() => {}
            result => return result.ok(),
        }
    }
}
