//! `metrics`, checked by promtool.

use std::process::Command;

use serde_json::json;

use crate::view::mock::{Mock, status};
use crate::view::{HOSTILE, filter, lacks, stdout};

#[test]
fn promtool_accepts_the_metrics_whatever_the_names() {
    if lacks("promtool", "promtool --version") {
        return;
    }
    for status in [status(&["imu".into(), HOSTILE.into()], 1), json!({})] {
        let page = stdout(&mut Mock::saying([status]).ctl("metrics"), 0);
        assert_eq!(filter(Command::new("promtool").args(["check", "metrics"]), &page), "");
        assert!(page.contains("rtsched_stalls_total 0\n") && !page.contains('\x1b'));
    }
}

#[test]
fn the_figures_are_those_of_the_status_in_seconds() {
    let page = stdout(&mut Mock::saying([status(&["imu".into()], 1)]).ctl("metrics"), 0);
    for sample in [
        "rtsched_residual_seconds 0.03",
        "rtsched_alarms_queued 1",
        r#"rtsched_set_time_to_critical_seconds{set="1"} 0.025"#,
        r#"rtsched_task_max_execution_seconds{task="imu"} 0.008"#,
        r#"rtsched_task_latency_seconds{task="imu",stat="p99"} 0.000021"#,
        r#"rtsched_task_deadline_misses_total{task="imu",cause="late-producer"} 3"#,
        r#"rtsched_task_deadline_misses_total{task="imu",cause="overrun"} 0"#,
    ] {
        assert!(page.lines().any(|line| line == sample), "{sample} is not in\n{page}");
    }
    assert!(!page.contains(r#"stat="max""#), "a value that does not exist has no sample");
}
