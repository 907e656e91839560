//! Libraries as people write them. Nothing that one does goes unreported, or reaches another.

use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::fcntl::OFlag;
use nix::pty::{grantpt, posix_openpt, ptsname_r, unlockpt};
use nix::sys::signal::{SigHandler, Signal, signal};
use serde_json::{Value, json};

use crate::harness::probe::{body, vendor};
use crate::harness::{Daemon, MS, Site, task};

fn site(tasks: &[Value]) -> Site {
    Site::new(json!({"tasks": tasks}))
}

fn doing(name: &str, params: Value) -> Value {
    vendor(name, params, json!({}))
}

fn await_jobs(daemon: &Daemon, count: u64) {
    daemon.wait_until("jobs", |status| status.tasks.iter().all(|task| task.jobs >= count));
}

fn run_a_few_jobs(site: &Site) {
    let daemon = site.start();
    await_jobs(&daemon, 3);
    assert!(daemon.stop().tasks.iter().all(|task| task.failures == 0));
}

/// Starts the daemon as systemd would, in a session of its own. SIGHUP and SIGQUIT get this `handler`,
/// whatever the tests inherited.
fn start_alone(site: &Site, handler: SigHandler) -> Daemon<'_> {
    let mut command = site.command("200s");
    // SAFETY: they are plain system calls, and install no function.
    unsafe {
        command.pre_exec(move || {
            signal(Signal::SIGHUP, handler).and(signal(Signal::SIGQUIT, handler))?;
            Ok(nix::unistd::setsid().map(drop)?)
        })
    };
    site.spawn_with(&mut command)
}

/// Returns the log's last line.
fn last_words(site: &Site, status: Option<i32>) -> String {
    assert_eq!(site.spawn("200s").process.exit_status(), status, "{}", site.log());
    site.log().lines().last().unwrap().into()
}

#[test]
fn functions_named_like_the_c_librarys_are_the_librarys_own_and_buffers_suit_any_vector() {
    let tasks = [doing("a", json!({})), vendor("b", json!({}), json!({"inputs": ["a"]}))];
    let alarm =
        json!({"name": "c", "wcet": "1ms", "deadline": "9s", "library": body("libvendor.so")});
    let site = Site::new(json!({"tasks": tasks, "alarms": [alarm]}));
    let daemon = site.start();
    assert_eq!(
        site.connect().submit(json!({"name": "c", "data": "x", "wait": true})).code,
        Some(0)
    );
    await_jobs(&daemon, 3);
    let status = daemon.stop();
    assert_eq!(task(&status, "a").failures + task(&status, "b").failures, 0);
    site.assert_logged("c: stopped after 1 steps");
}

#[test]
fn under_ld_preload_such_a_hook_is_refused_by_name() {
    let site = site(&[doing("a", json!({}))]);
    site.spawn_with(site.command("200s").env("LD_PRELOAD", "libm.so.6")).exits(2);
    site.assert_logged("\"a\" has a hook named `step`");
}

#[test]
fn every_hook_has_its_whole_stack_in_either_thread_mode() {
    let frames = |size: u64| json!({"start": [format!("frame {size}")], "step": [format!("frame {size}")], "stop": [format!("frame {size}")]});
    for threads in ["per-task", "per-set"] {
        let tasks = [
            doing("usual", frames(8 << 20)),
            vendor("large", frames(40 << 20), json!({"stack": "40MiB"})),
        ];
        run_a_few_jobs(&Site::new(json!({"threads": threads, "tasks": tasks})));
    }
}

#[test]
fn a_frame_that_is_too_large_hits_the_guard_however_far_it_reaches() {
    for size in [700_000, 3 << 20, 200 << 20] {
        let small = |name, params| vendor(name, params, json!({"stack": "512KiB"}));
        let mpc = small("mpc", json!({"step": [format!("frame {size}")]}));
        let words =
            last_words(&site(&[small("imu", json!({})), mpc, small("motor", json!({}))]), None);
        assert!(
            words.contains("the step of \"mpc\" crashed with SIGSEGV: its stack of 512 KiB"),
            "{words}"
        );
    }
}

#[test]
fn the_last_line_says_who_ended_the_daemon_and_how() {
    for (hook, deed, status, words) in [
        ("step", "segfault", None, "the step of \"bad\" crashed with SIGSEGV"),
        ("start", "abort", None, "the start hook of \"bad\" crashed with SIGABRT"),
        ("start", "helper-crash", None, "a thread named \"bad\" crashed with SIGBUS"),
        ("step", "exit", Some(4), "the step of \"bad\" called exit, which ends every task"),
        ("start", "alarm 1", None, "ended by SIGALRM, for which no library has a handler"),
    ] {
        let tasks = [doing("good", json!({})), doing("bad", json!({hook: [deed]}))];
        let site = Site::new(json!({"threads": "per-set", "tasks": tasks}));
        assert_eq!(last_words(&site, status), format!("error: {words}"));
    }
}

#[test]
fn a_plug_in_finds_its_hosts_symbols() {
    let site = site(&[doing(
        "host",
        json!({"start": [format!("plugin {}", body("libplugin.so").display())]}),
    )]);
    run_a_few_jobs(&site);
    site.assert_logged("the plug-in says 42");
}

#[test]
fn a_library_that_was_linked_without_the_maths_library_finds_it() {
    let params = json!({"step": ["round-up", "rounding"]});
    let site = site(&[vendor("bare", params, json!({"library": "./libbare.so"}))]);
    let mut cc = Command::new("cc");
    cc.args(["-shared", "-fPIC", "-Isdk/include", "tests/bodies/vendor.c", "-o"]);
    assert!(cc.arg(site.path("libbare.so")).status().unwrap().success());
    run_a_few_jobs(&site);
    site.assert_logged("rounds up");
}

#[test]
fn two_hosts_of_plug_ins_are_warned_of_each_other() {
    let copy = vendor("b", json!({}), json!({"library": "./copy.so"}));
    let site = site(&[doing("a", json!({})), doing("same", json!({})), copy]);
    std::fs::copy(body("libvendor.so"), site.path("copy.so")).unwrap();
    run_a_few_jobs(&site);
    assert_eq!(site.log().matches("can both load plug-ins").count(), 1, "{}", site.log());
}

#[test]
fn an_embedded_python_imports_an_extension_module() {
    let query = "import sysconfig as s; print(s.get_config_var('LIBDIR') + '/' + s.get_config_var('INSTSONAME'))";
    let python = Command::new("/usr/bin/python3").args(["-c", query]).output();
    let library =
        python.map(|it| String::from_utf8_lossy(&it.stdout).trim().to_owned()).unwrap_or_default();
    if !library.contains(".so") || !std::fs::exists(&library).unwrap() {
        assert!(std::env::var_os("CI").is_none(), "CI needs libpython3");
        return println!("skipped: there is no shared libpython for /usr/bin/python3");
    }
    let site = site(&[vendor(
        "policy",
        json!({"start": ["python import ctypes"]}),
        json!({"library": "./libembed.so"}),
    )]);
    let mut cc = Command::new("cc");
    cc.args([
        "-shared",
        "-fPIC",
        "-Isdk/include",
        "tests/bodies/vendor.c",
        "-Wl,--no-as-needed",
        &library,
        "-lm",
        "-o",
    ]);
    assert!(cc.arg(site.path("libembed.so")).status().unwrap().success());
    site.spawn_with(site.command("20ms").env("PATH", "/usr/bin")).finish();
    site.assert_logged("Python returned 0");
}

#[test]
fn a_stop_is_clean_and_gives_its_reason_although_a_library_keeps_taking_the_signals() {
    let (usual, under_nohup) = (SigHandler::SigDfl, SigHandler::SigIgn);
    for (signal, handler) in
        [(Signal::SIGTERM, under_nohup), (Signal::SIGINT, usual), (Signal::SIGHUP, usual)]
    {
        let greedy = json!({"start": ["signals"], "step": ["handlers"]});
        // Only once, since the kernel discards a signal that is on its way at that instant.
        let deaf = json!({"job": 3, "step": ["signals", "say ignores SIGINT"]});
        let site = site(&[
            vendor("driver", greedy, json!({"period": "2ms", "wcet": "100us"})),
            doing("deaf", deaf),
        ]);
        let daemon = start_alone(&site, handler);
        await_jobs(&daemon, 3);
        site.await_logged("ignores SIGINT");
        if signal == Signal::SIGTERM {
            daemon.signal(Signal::SIGHUP);
            await_jobs(&daemon, daemon.status().tasks[0].jobs + 20);
        }
        daemon.signal(signal);
        daemon.finish();
        site.assert_logged(&format!("stopping: {signal} from process {}", std::process::id()));
        site.assert_logged("driver: stopped after");
    }
}

#[test]
fn a_serial_port_that_became_the_terminal_can_neither_interrupt_nor_hang_up_the_daemon() {
    let mut far = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC).unwrap();
    grantpt(&far).and_then(|()| unlockpt(&far)).unwrap();
    let site =
        site(&[doing("gps", json!({"start": [format!("open {}", ptsname_r(&far).unwrap())]}))]);
    let daemon = start_alone(&site, SigHandler::SigDfl);
    daemon.status();
    for (byte, signal) in [(3, "SIGINT"), (0x1c, "SIGQUIT")] {
        std::io::Write::write_all(&mut far, &[byte]).unwrap();
        site.await_logged(&format!("ignoring {signal}"));
    }
    drop(far);
    site.await_logged("ignoring SIGHUP");
    await_jobs(&daemon, daemon.status().tasks[0].jobs + 2);
    daemon.stop();
}

#[test]
fn a_start_hook_leaves_the_directory_and_the_umask_as_it_found_them() {
    let site = site(&[
        doing("a", json!({"start": ["surroundings", "chdir /"]})),
        doing("b", json!({"start": ["surroundings"]})),
    ]);
    run_a_few_jobs(&site);
    let seen = |name| site.log().lines().find_map(|line| line.strip_prefix(name).map(String::from));
    assert_eq!(seen("a: in ").unwrap(), seen("b: in ").unwrap());
    site.assert_logged(
        "\"a\" changed what all tasks share, and that is undone: the working directory, the umask",
    );
}

#[test]
fn each_task_keeps_its_own_rounding_in_either_thread_mode() {
    for threads in ["per-task", "per-set"] {
        let tasks = [
            doing("a", json!({"step": ["rounding", "round-up"]})),
            doing("b", json!({"start": ["round-up"], "step": ["rounding"]})),
        ];
        let site = Site::new(json!({"threads": threads, "tasks": tasks}));
        run_a_few_jobs(&site);
        let count = |words| site.log().matches(words).count();
        assert_eq!((count("a: rounds to nearest"), count("b: rounds up")), (1, 0));
        assert!(count("a: rounds up") >= 2 && count("b: rounds to nearest") >= 3);
    }
}

#[test]
fn a_fork_is_named_and_its_child_may_call_exit() {
    let site = site(&[doing("upload", json!({"step": ["fork"], "job": 1}))]);
    run_a_few_jobs(&site);
    site.assert_logged("the step of \"upload\" called fork");
    assert!(!site.log().contains("called exit"));
}

#[test]
fn status_and_metrics_show_blocked_time_and_page_faults_of_the_right_task() {
    let roomy = || json!({"period": "200ms", "wcet": "20ms"});
    let tasks = [
        vendor("serial", json!({"step": ["sleep 5"]}), roomy()),
        vendor("faulty", json!({"step": ["fault"]}), roomy()),
    ];
    let site = Site::new(json!({"threads": "per-set", "tasks": tasks}));
    let daemon = site.start();
    await_jobs(&daemon, 4);
    let printed = |command| String::from_utf8(site.ctl(command).output().unwrap().stdout).unwrap();
    assert!(printed("status").contains("blocked  page faults"));
    assert!(printed("metrics").contains("rtsched_task_max_blocked_seconds{task=\"serial\"} 0.0"));
    daemon.stop();
    let [serial, faulty] = &site.report().tasks[..] else { panic!() };
    assert!(serial.max_blocked_ns.unwrap().0 > 4 * MS, "{serial:?}");
    assert!(faulty.page_faults >= faulty.jobs, "{faulty:?}");
}
