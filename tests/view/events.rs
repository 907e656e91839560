//! `events`.

use serde_json::Value;

use crate::view::mock::{Mock, events};
use crate::view::{HOSTILE, TAMED, stdout};

#[test]
fn every_event_is_one_line_of_words_until_the_daemon_stops() {
    let expected = "    \
    0.005000 s  accepted  alarm 1 (imu) of 9 ms from imu will finish within 14 ms
    0.010000 s  demoted   alarm 1 drops below the tasks at the critical time of set 1
    0.015000 s  promoted  alarm 1 is back on top
    0.020000 s  late      alarm 1 (imu) finished 15 ms after it arrived, later than promised
    0.025000 s  rejected  alarm of 90 ms from uid 7: cannot finish by its deadline
    0.030000 s  overrun   imu job 0 passed its wcet: it ran 11 ms, and lost its priority
    0.035000 s  stall     the kernel or host woke the daemon 3 ms late
    0.040000 s  miss      imu job 0 missed its deadline: late wake-up
    0.045000 s  skipped   imu lost 1 release from job 1 on
    0.050000 s  crash     the process of imu died: imu
    0.055000 s  restart   the process of imu runs again
    0.060000 s  dropped   2 records lost here, not read in time
    0.065000 s  unknown   an event that this client does not know
";
    assert_eq!(stdout(&mut Mock::saying(events("imu")).ctl("events"), 1), expected);
}

#[test]
fn a_hostile_name_stays_text() {
    let mock = Mock::saying(events(HOSTILE));
    let text = stdout(&mut mock.ctl("events"), 1);
    assert_eq!(text.lines().count(), events("").len());
    assert!(text.contains(TAMED) && !text.contains('\x1b'), "{text}");

    let json = stdout(&mut mock.ctl("events --json"), 1);
    let lines: Vec<Value> = json.lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!(lines[7], events(HOSTILE)[7]);
    assert!(!json.contains('\x1b'));
}

#[test]
fn a_closed_pipe_ends_every_view_quietly() {
    let mock = Mock::saying(events("imu"));
    let views = ["events", "events --json", "metrics", "trace -o t", "check --example paper --dot"];
    for view in views {
        let (_, writer) = std::io::pipe().unwrap();
        let output = mock.ctl(view).stdout(writer).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{view}: {output:?}");
    }
}
