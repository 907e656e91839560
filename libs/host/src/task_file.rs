//! Reading a task file from a path.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

use rtsched_core::model::MachineFile;
use rtsched_core::{Diagnostic, TaskSet, file};

/// Reads and parses the task file at `path`, which may be a pipe, and the machine file that it names.
/// An endless one is cut short.
pub fn read_task_file(path: &Path) -> Result<TaskSet, Diagnostic> {
    with_machine_file(read_task_file_alone(path)?, path)
}

/// Gives the `set` that was read from `path` the figures of the machine file that it names.
pub fn with_machine_file(mut set: TaskSet, path: &Path) -> Result<TaskSet, Diagnostic> {
    if let Some((name, line)) = &set.origin.path {
        let path = path.parent().unwrap_or(Path::new("")).join(name);
        set.origin.file = read_machine_file(&path).map_err(|flaw| {
            let place = flaw.line.map(|line| format!(":{line}")).unwrap_or_default();
            let message = format!("the machine file {}{place}: {}", path.display(), flaw.message);
            Diagnostic { message, ..flaw }.at(*line)
        })?;
        set.machine = set.origin.machine();
    }
    Ok(set)
}

/// Reads a task file whose machine file is still to be written.
pub fn read_task_file_alone(path: &Path) -> Result<TaskSet, Diagnostic> {
    file::parse(&read_task_text(path)?)
}

/// The bytes of the task file at `path`, yet to be parsed.
pub fn read_task_text(path: &Path) -> Result<Vec<u8>, Diagnostic> {
    read_bounded(path).map_err(explain)
}

/// Reads and parses the machine file at `path`, which must be a regular file.
pub fn read_machine_file(path: &Path) -> Result<MachineFile, Diagnostic> {
    const HELP: &str =
        "the path is relative to the task file; `rtsched-ctl doctor --save` writes one";
    // Opening a pipe would wait for a writer.
    if path.metadata().is_ok_and(|found| !found.is_file()) {
        return Err(Diagnostic::new("it is not a regular file").help(HELP));
    }
    file::parse_machine(&read_bounded(path).map_err(|error| match error.kind() {
        ErrorKind::NotFound => explain(error).help(HELP),
        _ => explain(error),
    })?)
}

/// Reads one byte past the limit at most, which is enough for the parser to refuse.
fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(file::MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn explain(error: io::Error) -> Diagnostic {
    let (cause, help) = match error.kind() {
        ErrorKind::NotFound => ("no such file".into(), "check the path"),
        ErrorKind::IsADirectory => ("this is a directory".into(), "name a task file in it"),
        ErrorKind::PermissionDenied => {
            ("permission denied".into(), "let this user read the file and enter its directory")
        }
        _ => (format!("cannot read the file: {error}"), "check the path"),
    };
    Diagnostic::new(cause).help(help)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_that_hold_no_task_file_say_why() {
        let folder = tempfile::tempdir().unwrap();
        let cause = |path: &Path| read_task_file(path).unwrap_err().message;
        assert_eq!(cause(folder.path()), "this is a directory");
        assert_eq!(cause(&folder.path().join("absent.yaml")), "no such file");
        assert_eq!(cause(Path::new("/dev/zero")), "the file is larger than 16 MiB");
    }
}
