//! The keys that describe the machine, in a task file or in the machine file that it names.

use serde::Deserialize;

use super::de;
use super::format::{Duration, Percent};
use super::quantity::{QuantityError, parse_duration, parse_percent};
use super::tree::Node;
use super::values::{Result, blame};
use crate::diagnostic::quoted;
use crate::model::{Figures, MachineFile, Origin};
use crate::{Diagnostic, Machine, Share};

const VERSION: &str = "1";
const WRITE_ONE: &str = "write one with `rtsched-ctl doctor --save`";

/// It is read only to refuse other keys, and values that are not single.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
#[expect(dead_code, reason = "the figures are read from the tree, as a task file's are")]
struct Keys {
    version: Option<String>,
    measured: Option<String>,
    margin: Option<Duration>,
    job_overhead: Option<Duration>,
    call_overhead: Option<Duration>,
    command_overhead: Option<Duration>,
    copy_overhead: Option<Duration>,
    headroom: Option<Percent>,
    kernel_budget: Option<Percent>,
    wake_ahead: Option<Duration>,
}

pub(super) fn read(root: &Node) -> Result<MachineFile> {
    if root.is_null() {
        return Err(Diagnostic::new("the file is empty").at(1).help(WRITE_ONE));
    }
    if let Some(version) = root.text_of("version").filter(|&version| version != VERSION) {
        return Err(root
            .key("version")
            .fault(format!("its version is {}, and this release knows {VERSION}", quoted(version)))
            .help(format!("upgrade rtsched, or {WRITE_ONE}")));
    }
    if let Some(tasks) = root.get("tasks").or(root.get("machine")) {
        return Err(tasks.fault("this is a task file, not a machine file").help(WRITE_ONE));
    }
    let Keys { measured, .. } = de::read(root)?;
    Ok(MachineFile { figures: figures(root)?, measured })
}

/// The text of a machine file.
pub fn write_machine(MachineFile { figures, measured }: &MachineFile) -> String {
    let measured = measured.as_deref().map(|text| serde_json::Value::from(text).to_string());
    let keys = [("version", Some(VERSION.into())), ("measured", measured)];
    let line = |(key, value): (&str, Option<String>)| Some(format!("{key}: {}\n", value?));
    let lines: String = keys.into_iter().chain(figures.keys()).filter_map(line).collect();
    format!(
        "# What rtsched's own work costs here. Name this file under `machine` in a task file.\n{lines}"
    )
}

/// What the task file at `root` says of its machine.
pub(super) fn origin(root: &Node) -> Result<Origin> {
    let path = root.get("machine").map(|node| match root.text_of("machine") {
        Some(path) if !path.is_empty() && !path.contains('\0') => Ok((path.into(), node.line)),
        _ => Err(node.fault("machine names no file").help("write \"machine: board.yaml\"")),
    });
    let (given, clock_slew) = (figures(root)?, clock_slew(root)?);
    Ok(Origin { given, clock_slew, path: path.transpose()?, file: MachineFile::default() })
}

fn clock_slew(root: &Node) -> Result<Share> {
    const KEY: &str = "clock-slew";
    const HELP: &str =
        "give 0.0001% to 1%, or leave it out; crystals differ by about 0.01%, which is 100 ppm";
    let Some(text) = root.text_of(KEY) else { return Ok(Share::NONE) };
    let slew = parse_percent(text).map_err(|error| QuantityError { help: HELP, ..error });
    match blame(slew, KEY, root)? {
        Share::NONE => {
            Err(root.key(KEY).fault(format!("{KEY} is too slow to follow a clock")).help(HELP))
        }
        slew if slew <= Share::percent(1) => Ok(slew),
        slew => Err(root.key(KEY).fault(format!("{KEY} of {slew} is too fast")).help(HELP)),
    }
}

fn figures(root: &Node) -> Result<Figures> {
    let time =
        |key| root.text_of(key).map(|text| blame(parse_duration(text), key, root)).transpose();
    let share = |key, default: Share, starving: Share| {
        let share =
            root.text_of(key).map(|text| blame(parse_percent(text), key, root)).transpose()?;
        if share == Some(starving) {
            let cause = format!("{key} of {starving} leaves no time for tasks");
            return Err(root.key(key).fault(cause).help(format!("the default is {default}")));
        }
        Ok(share)
    };
    let usual = Machine::default();
    Ok(Figures {
        margin: time("margin")?,
        job_overhead: time("job-overhead")?,
        call_overhead: time("call-overhead")?,
        command_overhead: time("command-overhead")?,
        copy_overhead: time("copy-overhead")?,
        headroom: share("headroom", usual.headroom, Share::ALL)?,
        kernel_budget: share("kernel-budget", usual.kernel_budget, Share::NONE)?,
        wake_ahead: time("wake-ahead")?,
    })
}
