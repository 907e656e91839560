//! What the repository shows to users stays true.

use std::fs;
use std::path::{Path, PathBuf};

use rtsched_core::Machine;

use crate::cli::{ctl, run, run_on};

fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn files_in(folder: &str, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(repository(folder)).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|found| found == extension)).collect()
}

#[test]
fn every_task_file_in_the_docs_loads_and_fits() {
    let mut checked = 0;
    for page in [files_in(".", "md"), files_in("docs", "md")].concat() {
        let text = fs::read_to_string(&page).unwrap();
        let blocks = text.split("```yaml\n").skip(1).filter_map(|rest| rest.split("```").next());
        for block in blocks.filter(|block| block.lines().any(|l| l.trim().starts_with("tasks:"))) {
            let check = run_on(block, "check");
            assert_eq!(check.status, Some(0), "{}:\n{block}{}", page.display(), check.stderr);
            assert!(!check.stdout.contains("is rejected"), "{}:\n{}", page.display(), check.stdout);
            checked += 1;
        }
    }
    assert!(checked > 0);
}

#[test]
fn every_task_file_in_config_fits_or_is_told_the_overhead_with_which_it_would() {
    for file in files_in("config", "yaml") {
        // A 20 kHz thread needs the costs of a PC, and `check` says so.
        match file.ends_with("stepper.yaml") {
            true => run(ctl("check").arg(file)).exits(1).complains("it fits with job-overhead"),
            false => run(ctl("check").arg(file)).exits(0),
        };
    }
}

#[test]
fn the_committed_schema_is_current() {
    let committed = fs::read_to_string(repository("config/tasks.schema.json")).unwrap();
    let generated = run(&mut ctl("schema")).exits(0).stdout;
    assert!(committed == generated, "run: rtsched-ctl schema > config/tasks.schema.json");
}

#[test]
fn the_task_file_page_has_every_key() {
    let page = fs::read_to_string(repository("docs/task-file.md")).unwrap();
    let schema = run(&mut ctl("schema")).json();
    for object in [&schema, &schema["definitions"]["Task"], &schema["definitions"]["Alarm"]] {
        for key in object["properties"].as_object().unwrap().keys() {
            assert!(page.contains(&format!("`{key}`")), "{key}");
        }
    }
}

#[test]
fn the_task_file_page_gives_the_real_defaults() {
    let page = fs::read_to_string(repository("docs/task-file.md")).unwrap().replace(' ', "");
    let Machine { margin, job_overhead, headroom, kernel_budget, .. } = Machine::default();
    for row in [
        format!("`margin` | `{margin}`"),
        format!("`job-overhead` | `{job_overhead}`"),
        format!("`headroom` | `{headroom}`"),
        format!("`kernel-budget` | `{kernel_budget}`"),
    ] {
        assert!(page.contains(&row.replace(' ', "")), "docs/task-file.md should say {row}");
    }
}

#[test]
fn the_commands_page_shows_what_is_really_printed() {
    let page = fs::read_to_string(repository("docs/commands.md")).unwrap();
    let offline = |text: &&str| text.starts_with("check ") || text.starts_with("simulate ");
    let transcripts: Vec<_> = page.split("```console\n$ rtsched-ctl ").filter(offline).collect();
    assert!(!transcripts.is_empty());
    for transcript in transcripts {
        let (arguments, rest) = transcript.split_once('\n').unwrap();
        let (shown, _) = rest.split_once("```").unwrap();
        assert_eq!(run(&mut ctl(arguments)).stdout, shown, "{arguments}");
    }
}
