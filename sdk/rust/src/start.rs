//! What a start hook is told, and the handles that it gets for its steps.

use std::fmt::Display;
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::str::FromStr;
use std::time::Duration;

use crate::Pod;
use crate::edge::edge_size;

/// Why a start hook failed. `?` converts any error, and `.into()` any string.
pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// The task file, as the daemon shows it to a library or to a command.
pub(crate) trait Declarations {
    fn param(&self, key: &str) -> Option<String>;
    /// Declares an input's size, and returns its index in each step.
    fn input(&mut self, name: &str, size: usize) -> Option<usize>;
    fn alarm(&mut self, name: &str) -> Option<i32>;
    /// `false` for a command.
    fn trigger(&mut self, _fd: RawFd) -> bool {
        false
    }
}

/// The argument of [`Task::start`](crate::Task::start).
pub struct Start<'a> {
    pub(crate) name: &'a str,
    pub(crate) period_ns: u64,
    pub(crate) wcet_ns: u64,
    pub(crate) file: &'a mut dyn Declarations,
}

impl Start<'_> {
    /// The name of the task or alarm.
    pub fn name(&self) -> &str {
        self.name
    }

    /// The time between releases; zero for an alarm.
    pub fn period(&self) -> Duration {
        Duration::from_nanos(self.period_ns)
    }

    /// The most CPU time that a step may need.
    pub fn wcet(&self) -> Duration {
        Duration::from_nanos(self.wcet_ns)
    }

    /// A parameter that the task file must give. A path such as `gains.knee.p` or `joints.0` reaches
    /// into maps and lists.
    pub fn param<T: FromStr<Err: Display>>(&self, key: &str) -> Result<T, Error> {
        self.parse(key)?.ok_or_else(|| format!("needs {key:?} under params").into())
    }

    /// A parameter that the task file may give.
    pub fn param_or<T: FromStr<Err: Display>>(&self, key: &str, default: T) -> Result<T, Error> {
        Ok(self.parse(key)?.unwrap_or(default))
    }

    /// The items of a list that the task file must give.
    pub fn param_list<T: FromStr<Err: Display>>(&self, key: &str) -> Result<Vec<T>, Error> {
        (0..self.param_count(key)?).map(|place| self.param(&format!("{key}.{place}"))).collect()
    }

    /// The keys of a map that the task file must give, in sorted order.
    pub fn param_keys(&self, key: &str) -> Result<Vec<String>, Error> {
        let name = |place| self.file.param(&format!("{key}#{place}"));
        let keys: Option<_> = (0..self.param_count(key)?).map(name).collect();
        keys.ok_or_else(|| format!("needs a map as {key:?} under params").into())
    }

    /// How many items a list has, or entries a map, that the task file must give.
    pub fn param_count(&self, key: &str) -> Result<usize, Error> {
        let count = self.parse(&format!("{key}#"))?;
        count.ok_or_else(|| format!("needs a list or map as {key:?} under params").into())
    }

    fn parse<T: FromStr<Err: Display>>(&self, key: &str) -> Result<Option<T>, Error> {
        let Some(text) = self.file.param(key) else { return Ok(None) };
        let value = text.parse().map_err(|why| format!("parameter {key:?} is {text:?}: {why}"))?;
        Ok(Some(value))
    }

    /// Declares an input or delayed input. The daemon checks that its producer's output has the
    /// size of `T`.
    pub fn input<T: Pod>(&mut self, name: &str) -> Result<Input<T>, Error> {
        match self.file.input(name, edge_size::<T>()) {
            Some(index) => Ok(Input { index, value: PhantomData }),
            None => Err(format!("needs {name:?} under inputs or delayed-inputs").into()),
        }
    }

    /// Declares an alarm that steps may raise.
    pub fn alarm(&mut self, name: &str) -> Result<Alarm, Error> {
        let handle = self.file.alarm(name);
        handle.map(Alarm).ok_or_else(|| format!("needs {name:?} under alarms").into())
    }

    /// For a `library` whose alarm has a `min-interval`: has its step run whenever `device` is readable,
    /// and once when that hangs up or reports an error.
    ///
    /// The task must keep the device open, and its step must read it without blocking.
    pub fn trigger(&mut self, device: &impl AsFd) -> Result<(), Error> {
        match self.file.trigger(device.as_fd().as_raw_fd()) {
            true => Ok(()),
            false => Err("only a `library` can be triggered by a descriptor".into()),
        }
    }
}

/// A declared input, for [`Step::read`](crate::Step::read).
#[derive(Clone, Copy, Debug)]
pub struct Input<T> {
    pub(crate) index: usize,
    value: PhantomData<fn() -> T>,
}

/// A declared alarm, for [`Step::raise`](crate::Step::raise).
#[derive(Clone, Copy, Debug)]
pub struct Alarm(pub(crate) i32);

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Params;

    impl Declarations for Params<'_> {
        fn param(&self, key: &str) -> Option<String> {
            self.get(key)
        }

        fn input(&mut self, _: &str, _: usize) -> Option<usize> {
            None
        }

        fn alarm(&mut self, _: &str) -> Option<i32> {
            None
        }
    }

    #[test]
    fn lists_and_maps_are_read_and_a_bad_item_is_named() {
        let written = [("limits", r#"["1","2.5"]"#), ("gains", r#"{"knee":"3","hip":"4"}"#)];
        let written = written.map(|(key, text)| (key.into(), text.into())).into();
        let start = Start { name: "", period_ns: 0, wcet_ns: 0, file: &mut Params::new(&written) };
        assert_eq!(start.param_list::<f64>("limits").unwrap(), [1.0, 2.5]);
        assert_eq!(start.param_keys("gains").unwrap(), ["hip", "knee"]);
        assert!(
            start
                .param_list::<u8>("limits")
                .unwrap_err()
                .to_string()
                .contains("\"limits.1\" is \"2.5\"")
        );
        assert!(start.param_keys("limits").is_err() && start.param_count("joints").is_err());
    }
}
