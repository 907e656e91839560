//! The code that a task file names and this machine does not have.

use std::collections::HashSet;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rtsched_core::model::Body;
use rtsched_core::{Diagnostic, TaskSet};

const RELATIVE: &str = "the path is relative to the task file";

/// One warning for each library or command, whose paths start from `directory`.
pub(super) fn bodies(set: &TaskSet, directory: &Path) -> Vec<Diagnostic> {
    let tasks = set.tasks.iter().map(|task| (&task.name, &task.body, task.line));
    let all = tasks.chain(set.alarms.iter().map(|alarm| (&alarm.name, &alarm.body, alarm.line)));
    let (mut looked_for, mut reported) = (HashSet::new(), HashSet::new());
    let warning = |(name, body, line): (&String, &Body, usize)| {
        let (lack, help) =
            lack(body, directory).filter(|(lack, _)| reported.insert(lack.clone()))?;
        Some(Diagnostic::new(format!("\"{name}\" cannot start here: {lack}")).at(line).help(help))
    };
    all.filter(|&(_, body, _)| looked_for.insert(body)).filter_map(warning).collect()
}

type Lack = Option<(String, &'static str)>;

fn lack(body: &Body, directory: &Path) -> Lack {
    match body {
        Body::Burn => None,
        Body::Library(path) | Body::Isolated(path) => absent("library", path, directory),
        Body::Command(words) => lack_in_command(words, directory),
    }
}

fn absent(what: &str, path: &Path, directory: &Path) -> Lack {
    (!directory.join(path).is_file()).then(|| (format!("there is no {what} {path:?}"), RELATIVE))
}

fn lack_in_command(words: &[String], directory: &Path) -> Lack {
    let (program, arguments) = words.split_first()?;
    lack_of_program(program, directory).or_else(|| {
        if Path::new(program).ends_with("env") {
            let start = arguments
                .iter()
                .position(|word| !word.contains('=') || word.starts_with("PATH="))?;
            let is_plain = !arguments[start].starts_with('-') && !arguments[start].contains('=');
            return lack_in_command(&arguments[start..], directory).filter(|_| is_plain);
        }
        let first = arguments
            .iter()
            .find(|word| !word.starts_with('-') || ["-c", "-m"].contains(&word.as_str()))?;
        let is_script =
            [".py", ".sh"].iter().any(|end| first.ends_with(end)) && !first.contains(' ');
        absent("script", first.as_ref(), directory).filter(|_| is_script)
    })
}

fn lack_of_program(program: &str, directory: &Path) -> Lack {
    let runs = |path: &Path| {
        let file = directory.join(path).metadata();
        file.is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    if !program.contains('/') {
        let search = std::env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
        let is_found = std::env::split_paths(&search).any(|place| runs(&place.join(program)));
        let help = "install it, or write ./ before a program that is beside the task file";
        return (!is_found).then(|| (format!("there is no program {program:?} on the PATH"), help));
    }
    if !runs(program.as_ref()) {
        let not_executable = || (format!("{program:?} is not executable"), "run chmod +x on it");
        return Some(absent("program", program.as_ref(), directory).unwrap_or_else(not_executable));
    }
    let mut head = Vec::new();
    File::open(directory.join(program)).ok()?.take(256).read_to_end(&mut head).ok()?;
    let line =
        String::from_utf8_lossy(head.strip_prefix(b"#!")?.split(|&byte| byte == b'\n').next()?);
    let interpreter = line.split([' ', '\t']).find(|word| !word.is_empty())?;
    (line.ends_with('\r') || !runs(interpreter.as_ref())).then(|| {
        (
            format!("{program:?} begins with {:?}, which cannot be run", format!("#!{line}")),
            "mend that line, and save it with Unix line ends",
        )
    })
}
