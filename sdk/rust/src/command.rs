//! A [`Task`] as a `command`.

use std::collections::BTreeMap;
use std::ops::ControlFlow::{Break, Continue};
use std::process::ExitCode;

use crate::edge::edge_size;
use crate::host::Host;
use crate::start::Declarations;
use crate::task::Guarded;
use crate::wire::{Hello, Ready};
use crate::{Error, Failure, Params, Start, Task, library};

/// Runs `T` as a `command` body until the daemon stops it. Return the result from `main`.
///
/// Once the start hook has returned, `SIGTERM` and `SIGINT` also lead to the stop hook, and the
/// process's memory is locked if no limit applies to that.
pub fn run<T: Task>() -> ExitCode {
    Host::connect().and_then(live::<T>).unwrap_or_else(|error| {
        eprintln!("error: {error}");
        ExitCode::from(2)
    })
}

fn live<T: Task>(host: Host) -> Result<ExitCode, Error> {
    let hello = &host.hello;
    let mut file = Declared { hello, params: Params::new(&hello.params), sizes: BTreeMap::new() };
    let Hello { ref name, period_ns, wcet_ns, .. } = *hello;
    let started = Guarded::<T>::start(&mut Start { name, period_ns, wcet_ns, file: &mut file });
    let (output, unread) = (edge_size::<T::Output>(), file.params.unread());
    let ready = Ready { output, unread, inputs: file.sizes, ..Ready::default() };
    let mut task = match started {
        Ok(task) => task,
        Err(why) => return Ok(host.refuse(why, None).map(|()| ExitCode::FAILURE)?),
    };
    let step = |step| {
        // SAFETY: that is the task's state, and the host keeps to the ABI.
        let code = unsafe { library::step::<T>((&raw mut task).cast(), step) };
        if task.has_panicked() { Break(code) } else { Continue(code) }
    };
    let served = host.serve(ready, None, step, Guarded::<T>::abandon);
    if task.has_panicked() | !task.stop() {
        return Ok(ExitCode::from(Failure::PANIC.code() as u8));
    }
    Ok(served.map(|()| ExitCode::SUCCESS)?)
}

/// The greeting, and the sizes that the start hook has declared against it.
struct Declared<'a> {
    hello: &'a Hello,
    params: Params<'a>,
    sizes: BTreeMap<String, usize>,
}

impl Declarations for Declared<'_> {
    fn param(&self, key: &str) -> Option<String> {
        self.params.get(key)
    }

    fn input(&mut self, name: &str, size: usize) -> Option<usize> {
        let index = self.hello.inputs.iter().position(|input| input == name)?;
        self.sizes.insert(name.to_owned(), size);
        Some(index)
    }

    fn alarm(&mut self, name: &str) -> Option<i32> {
        self.hello.alarms.iter().position(|alarm| alarm == name)?.try_into().ok()
    }
}
