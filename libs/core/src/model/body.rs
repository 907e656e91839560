//! The code behind a task or alarm, and what it is given.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::time::Nanos;

/// A body's parameters, each as the text that the file gave. A list or map is given as JSON, with
/// every single value in it as a string.
pub type Params = BTreeMap<String, String>;

/// What the file says of a body besides its code. Each is empty unless the file gives it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Needs {
    /// In bytes.
    pub stack: Option<usize>,
    /// How long its start hook may take.
    pub start_timeout: Option<Nanos>,
    /// How long its stop hook may take.
    pub stop_timeout: Option<Nanos>,
    /// The keys of the parameters that are lists or maps.
    pub nested_params: Vec<String>,
    /// Whether its steps write their whole output, and so need not find the last one there.
    pub overwrites_output: bool,
}

impl Needs {
    /// What a program's main thread usually has.
    const DEFAULT_STACK: usize = 8 << 20;

    /// The bytes of stack that its hooks get.
    pub fn stack(&self) -> usize {
        self.stack.unwrap_or(Self::DEFAULT_STACK)
    }

    /// The time that its start hook gets.
    pub fn start_timeout(&self) -> Nanos {
        self.start_timeout.unwrap_or(Nanos::secs(8))
    }

    /// The time that its stop hook gets.
    pub fn stop_timeout(&self) -> Nanos {
        self.stop_timeout.unwrap_or(Nanos::secs(5))
    }
}

/// The code behind a task or alarm. Paths stand as written: relative to the task file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub enum Body {
    /// Burns the wcet, for capacity planning.
    #[default]
    Burn,
    /// A shared object, loaded into the daemon.
    Library(PathBuf),
    /// A shared object, loaded into a process of its own.
    Isolated(PathBuf),
    /// A program and its arguments, run as a resident process. Never empty.
    Command(Vec<String>),
}

impl Body {
    /// Whether it runs in a process of its own.
    #[inline]
    pub fn has_process(&self) -> bool {
        matches!(self, Self::Isolated(_) | Self::Command(_))
    }

    /// Its shared object, wherever that is loaded.
    pub fn library(&self) -> Option<&Path> {
        match self {
            Self::Library(path) | Self::Isolated(path) => Some(path),
            Self::Burn | Self::Command(_) => None,
        }
    }
}
