//! Commands as people write them: behind scripts, chatty, and with parameters of any shape.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};

use crate::daemon::bodies::is_gone;
use crate::harness::probe::{body, vendor};
use crate::harness::{Site, eventually};

/// A task that runs `script` in a shell, where `$0` is the probe.
pub fn shell(name: &str, script: &str) -> Value {
    let command = json!(["sh", "-c", script, body("probe_command")]);
    json!({"name": name, "period": "20ms", "wcet": "2ms", "command": command})
}

/// A site whose task `name` is a Python class with these `methods`.
pub fn python_site(methods: &str, more: Value) -> Site {
    let mut task =
        json!({"name": "node", "period": "10ms", "wcet": "2ms", "command": ["python3", "node.py"]});
    task.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    let site = Site::new(json!({"tasks": [task]}));
    std::fs::copy("sdk/python/rtsched.py", site.path("rtsched.py")).unwrap();
    let script =
        format!("import rtsched, time\nclass Node(rtsched.Task):\n{methods}\nrtsched.run(Node)\n");
    std::fs::write(site.path("node.py"), script).unwrap();
    site
}

#[test]
fn the_process_behind_a_wrapper_is_the_one_that_is_watched_restarted_and_never_left_behind() {
    for wrapper in ["$0; exec sleep 100", "setsid --fork --wait $0; true", "$0 & wait"] {
        let site = Site::new(json!({"tasks": [shell("wrapped", wrapper)]}));
        let daemon = site.start();
        let first = daemon.status().tasks[0].pid.unwrap();
        site.await_logged(&format!("from {first}\n"));
        kill(Pid::from_raw(first), Signal::SIGKILL).unwrap();
        let again =
            daemon.wait_until("a restart", |it| it.tasks[0].pid.is_some_and(|pid| pid != first));
        daemon.wait_until("a job", |status| status.tasks[0].jobs > again.tasks[0].jobs + 1);
        let second = again.tasks[0].pid.unwrap();
        kill(Pid::from_raw(second), Signal::SIGSTOP).unwrap();
        daemon.signal(Signal::SIGKILL);
        eventually("the worker to go", || is_gone(second).then_some(()));
    }
}

#[test]
fn steps_that_another_process_than_the_promoted_one_does_are_warned_of() {
    let worker = "import os\nwhile os.read(3, 99): os.write(3, bytes(12))";
    let script = format!("read hello <&3; echo {{}} >&3; python3 -c '{worker}'; true");
    let site = Site::new(json!({"tasks": [shell("split", &script), shell("whole", "$0; true")]}));
    let daemon = site.start();
    site.await_logged("the steps of \"split\" run in another process or thread");
    daemon.wait_until("more jobs", |status| status.tasks[1].jobs > 40);
    daemon.stop();
    assert!(!site.log().contains("the steps of \"whole\""));
}

#[test]
fn only_bodies_leave_the_signals_that_stop_the_daemon_unblocked() {
    let site = Site::new(json!({"tasks": [shell("command", "exec $0")]}));
    let daemon = site.start();
    let status = daemon.wait_until("a job", |status| status.tasks[0].jobs > 0);
    let blocks_sigint = |thread: &std::path::Path| {
        let status = std::fs::read_to_string(thread.join("status")).unwrap();
        let mask = status.lines().find_map(|line| line.strip_prefix("SigBlk:\t")).unwrap();
        u64::from_str_radix(mask, 16).unwrap() & 1 << (Signal::SIGINT as u32 - 1) != 0
    };
    assert!(!blocks_sigint(format!("/proc/{}", status.tasks[0].pid.unwrap()).as_ref()));
    let main = daemon.process.pid().to_string();
    for thread in std::fs::read_dir(format!("/proc/{main}/task")).unwrap().flatten() {
        assert!(thread.file_name() == *main || blocks_sigint(&thread.path()), "{thread:?}");
    }
    daemon.stop();
}

#[test]
fn a_command_gets_its_stack_and_none_of_the_signals_that_a_library_ignores() {
    let mut task = shell("command", "grep SigIgn /proc/$$/status; ulimit -s; exec $0");
    task["stack"] = "3MiB".into();
    let site = Site::new(
        json!({"tasks": [vendor("driver", json!({"step": ["signals"]}), json!({})), task]}),
    );
    let daemon = site.start();
    let status = daemon.wait_until("a job", |status| status.tasks[0].jobs > 0);
    kill(Pid::from_raw(status.tasks[1].pid.unwrap()), Signal::SIGKILL).unwrap();
    site.await_logged("is running again");
    daemon.stop();
    let log = site.log();
    let ignored = log.lines().filter_map(|line| line.strip_prefix("command: SigIgn:\\t"));
    // All but SIGHUP, and those that the C library keeps for itself.
    let ignored =
        Vec::from_iter(ignored.map(|mask| u64::from_str_radix(mask, 16).unwrap() & 0x7fff_fffe));
    assert_eq!((ignored, log.matches("command: 3072").count()), (vec![0, 0], 2), "{log}");
}

#[test]
fn a_traceback_reaches_the_log_before_the_report_of_the_crash_however_much_came_first() {
    let methods = " def __init__(self, start): pass\n def step(self, step):\n  print('reading\\n' * 3000, flush=True)\n  1 / 0";
    let site = python_site(methods, json!({}));
    let daemon = site.start();
    site.await_logged("restarting it in 200 ms");
    drop(daemon);
    let log = site.log();
    let lives = Vec::from_iter(log.split("exited with status 1").take(2));
    assert!(
        lives.iter().all(|life| life.contains("Traceback") && life.contains("ZeroDivisionError")),
        "{log}"
    );
    assert!(lives.iter().all(|life| life.lines().count() < 170), "{log}");
}

#[test]
fn python_gets_lists_and_maps_as_such_and_text_as_text() {
    let params = json!({"joints": ["hip", 2], "gains": {"hip": {"p": 0.5}}, "text": "[1]"});
    let site = python_site(
        " def __init__(self, start): print(start.params)\n def step(self, step): pass",
        json!({"params": params}),
    );
    site.spawn("20ms").finish();
    site.assert_logged("{'gains': {'hip': {'p': '0.5'}}, 'joints': ['hip', '2'], 'text': '[1]'}");
}

#[test]
fn an_alarm_is_found_however_its_accents_are_written() {
    let alarm = json!({"name": "arre\u{302}t", "wcet": "1ms", "deadline": "9s"});
    let site = Site::new(json!({"tasks": [shell("tick", "exec $0")], "alarms": [alarm]}));
    let daemon = site.start();
    for name in ["arr\u{ea}t", "arre\u{302}t"] {
        assert!(site.connect().submit(json!({"name": name})).accepted);
    }
    daemon.stop();
}

#[test]
fn a_python_task_that_has_failed_ends_whatever_threads_it_has() {
    let thread = "__import__('threading').Thread(target=time.sleep, args=[1000]).start()";
    for failure in ["raise OSError", "exit(5)"] {
        let methods =
            format!("  def __init__(self, start): {thread}\n  def step(self, step): {failure}");
        let site = python_site(&methods, json!({"stop-timeout": "1000s"}));
        let daemon = site.start();
        site.await_logged("is running again");
        site.assert_logged(if failure == "exit(5)" {
            "exited with status 5"
        } else {
            "exited with status 1"
        });
        daemon.signal(Signal::SIGKILL);
    }
}

#[test]
fn a_command_that_stays_cut_off_for_its_stop_timeout_is_killed_and_restarted() {
    let methods = "
  def __init__(self, start): pass
  def step(self, step):
    if not __import__('os').path.exists('hung'):
      open('hung', 'w').close()
      __import__('signal').signal(15, lambda *_: None)
      time.sleep(1000)";
    let site = python_site(methods, json!({"stop-timeout": "2s"}));
    let daemon = site.start();
    site.await_logged("was cut off for its stop-timeout of 2 s, and has been killed; restarting");
    let status = daemon.wait_until("jobs of the next process", |status| status.tasks[0].jobs > 5);
    assert_eq!(status.tasks[0].crashes, 1);
    daemon.signal(Signal::SIGKILL);
}

#[test]
fn a_python_step_neither_collects_what_the_start_hook_made_nor_faults_on_what_that_warmed() {
    let methods = "
  def __init__(self, start):
    self.map = [[cell] for cell in range(50_000)]
    [0.5 * point for point in range(200_000)]
  def step(self, step):
    import gc, resource, sys
    faults = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    before = faults()
    [0.5 * point for point in range(100_000)]
    print('is quiet:', faults() - before < 100, len(gc.get_objects()) < 10_000, not sys.flags.hash_randomization)";
    python_site(methods, json!({}))
        .offline("--virtual-time --duration 10ms")
        .with(0, "is quiet: True True True");
}

#[test]
fn the_garbage_that_a_python_step_may_have_to_collect_does_not_grow_with_what_the_start_hook_made()
{
    let methods = "
  def __init__(self, start):
    self.map, self.latest = [[cell] for cell in range(400_000)], []
  def step(self, step):
    import gc
    loops = [[] for _ in range(1_000)]
    for loop in loops: loop.append(loop)
    self.latest = self.latest[-9:] + [loops]
    assert len(gc.get_objects()) < 50_000";
    python_site(methods, json!({}))
        .offline("--virtual-time --duration 4s")
        .with(0, "of which 0 failed");
}

#[test]
fn a_restarted_command_that_has_not_asked_to_resume_keeps_the_zeros_that_it_wrote() {
    let script = r#"
import mmap, socket, struct
link = socket.socket(fileno=3)
while link.recv(1) != b"\n": pass
link.sendall(b'{"output":8000,"shared_above":2048}\n')
share, descriptors, _, _ = socket.recv_fds(link, 16, 1)
length, kept_at = struct.unpack("<Qq", share)
memory = mmap.mmap(descriptors[0], length)
memory[kept_at] = 0
link.sendall(b"\0")
for step in range(3):
    if not link.recv(48, socket.MSG_WAITALL): break
    print("step", step, "finds", memory[kept_at])
    memory[kept_at] += 1
    link.sendall(bytes(12))
"#;
    let site = python_site("", json!({}));
    std::fs::write(site.path("node.py"), script).unwrap();
    let daemon = site.start();
    site.await_logged("restarting it in 200 ms");
    drop(daemon);
    assert!(site.log().matches("step 0 finds 0").count() >= 2, "{}", site.log());
}

#[test]
fn a_launch_script_opens_no_pager_although_it_prints_to_a_terminal() {
    let site = Site::new(
        json!({"tasks": [shell("launch", "echo pages with $PAGER $GIT_PAGER; exec $0")]}),
    );
    let daemon =
        site.spawn_with(site.command("200s").envs([("PAGER", "less"), ("GIT_PAGER", "less")]));
    daemon.status();
    site.await_logged("launch: pages with cat cat");
    daemon.stop();
}
