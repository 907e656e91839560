//! How the daemon gets on with the kernel and with other users. These assert no timing.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::IntoRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sched::{CloneFlags, CpuSet, sched_setaffinity, unshare};
use nix::sys::resource::{RLIM_INFINITY, Resource, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, gettid, setuid};
use rtsched_host::claim;
use serde_json::{Value, json};

use crate::harness::probe::body;
use crate::harness::{Daemon, Process, Site, core, eventually, task};
use crate::trial;

const NOBODY: Uid = Uid::from_raw(65534);

fn read(path: impl AsRef<std::path::Path>) -> String {
    fs::read_to_string(path).unwrap().trim().into()
}

pub fn status_field(thread: Pid, key: &str) -> Option<String> {
    let status = fs::read_to_string(format!("/proc/{thread}/status")).ok()?;
    status.lines().find_map(|line| Some(line.strip_prefix(key)?.strip_prefix(":\t")?.into()))
}

fn is_alive(process: Pid) -> bool {
    status_field(process, "State").is_some_and(|state| !state.starts_with('Z'))
}

fn threads(process: Pid) -> Vec<Pid> {
    let names = fs::read_dir(format!("/proc/{process}/task")).unwrap().flatten();
    names.map(|name| Pid::from_raw(name.file_name().to_str().unwrap().parse().unwrap())).collect()
}

pub fn named(process: Pid, name: &str) -> Pid {
    let is_it = |thread: &Pid| status_field(*thread, "Name").as_deref() == Some(name);
    threads(process).into_iter().find(is_it).expect(name)
}

pub fn policy(thread: Pid) -> i32 {
    // SAFETY: the call takes only an integer.
    unsafe { libc::sched_getscheduler(thread.as_raw()) & !libc::SCHED_RESET_ON_FORK }
}

fn become_fifo(priority: i32) -> io::Result<()> {
    let parameter = libc::sched_param { sched_priority: priority };
    // SAFETY: the parameter outlives the call.
    let result = unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &parameter) };
    Ok(nix::errno::Errno::result(result).map(drop)?)
}

fn pin(thread: Pid, cpus: impl IntoIterator<Item = usize>) {
    let mut set = CpuSet::new();
    cpus.into_iter().for_each(|cpu| set.set(cpu).unwrap());
    sched_setaffinity(thread, &set).unwrap();
}

/// A task file of `settings` and `tasks`, and a task called tick.
fn site(mut settings: Value, tasks: &[Value]) -> Site {
    let tick = json!({"name": "tick", "period": "20ms", "wcet": "50us"});
    settings["tasks"] = [&[tick], tasks].concat().into();
    let site = Site::new(settings);
    fs::set_permissions(site.path(""), fs::Permissions::from_mode(0o777)).unwrap();
    site
}

fn plain_site() -> Site {
    site(json!({}), &[])
}

fn command_task(arguments: &[&str]) -> Value {
    let command: Vec<_> = [json!(body("probe_command"))]
        .into_iter()
        .chain(arguments.iter().map(|a| json!(a)))
        .collect();
    json!({"name": "command", "period": "10s", "wcet": "500ms", "command": command})
}

fn holder_task(params: Value) -> Value {
    let library = body("libholder.so");
    json!({"name": "holder", "period": "20ms", "wcet": "1ms", "library": library, "params": params})
}

fn command_pid(daemon: &Daemon) -> Pid {
    Pid::from_raw(task(&daemon.status(), "command").pid.unwrap())
}

/// Has the new process call `prepare` before it runs its program.
pub fn prepared(mut command: Command, prepare: fn() -> io::Result<()>) -> Command {
    // SAFETY: the tests run one at a time, so no other thread holds a lock across the fork.
    unsafe { command.pre_exec(prepare) };
    command
}

/// Becomes a user who has the service's limits and no capability.
pub fn become_real_time_user() -> io::Result<()> {
    setrlimit(Resource::RLIMIT_RTPRIO, 90, 90)?;
    setrlimit(Resource::RLIMIT_MEMLOCK, RLIM_INFINITY, RLIM_INFINITY)?;
    Ok(setuid(NOBODY)?)
}

/// A user with no real-time rights who makes a claim with a thread of its own.
fn squatter() -> Process {
    let mut sleep = Command::new("sleep");
    sleep.arg("200");
    Process::spawn(&mut prepared(sleep, || {
        setuid(Uid::from_raw(1000))?;
        let lock = claim::lock(core(), gettid())?;
        fcntl(&lock, FcntlArg::F_SETFD(FdFlag::empty()))?;
        let _inherited = lock.into_raw_fd();
        Ok(())
    }))
}

#[track_caller]
fn assert_refused(site: &Site, command: &mut Command, by: Pid) {
    site.spawn_with(command).exits(3);
    site.assert_logged(&format!("another rtschedd is running on CPU {}, as process {by}", core()));
}

fn in_cgroup_root(script: &str) {
    const ROOT: &str = "/sys/fs/cgroup";
    let script = format!("mount -t cgroup2 none {ROOT}; cd {ROOT}; {script}; cd /; umount {ROOT}");
    assert!(Command::new("sh").args(["-ec", &script]).status().unwrap().success());
}

/// What all requests to `/dev/cpu_dma_latency` come to.
fn idle_latency_us() -> i32 {
    let mut value = [0; 4];
    File::open("/dev/cpu_dma_latency").unwrap().read_exact(&mut value).unwrap();
    i32::from_ne_bytes(value)
}

const NO_IDLE_LIMIT: i32 = 2_000_000_000;

#[test]
fn a_squatter_blocks_no_daemon_and_lets_no_second_one_in_whatever_their_users() {
    let _squatter = squatter();
    let (root, user): (fn() -> _, fn() -> _) = (|| Ok(()), become_real_time_user);
    for (one, other) in [(root, user), (user, root)] {
        let (first, second) = (plain_site(), plain_site());
        let daemon = first.spawn_with(&mut prepared(first.command("200s"), one));
        daemon.status();
        assert_refused(&second, &mut prepared(second.command("200s"), other), daemon.process.pid());
        daemon.stop();
        first.assert_logged("but cannot be seen to be a daemon");
    }
}

#[test]
fn a_daemon_in_a_container_keeps_one_outside_from_its_core() {
    let (inside, outside) = (plain_site(), plain_site());
    let contained = || unshare(CloneFlags::CLONE_NEWPID).map(|()| inside.spawn("200s")).unwrap();
    let daemon = std::thread::scope(|scope| scope.spawn(contained).join().unwrap());
    inside.await_logged("running");
    assert_refused(&outside, &mut outside.command("200s"), daemon.process.pid());
    daemon.stop();
}

#[test]
fn of_daemons_that_start_together_beside_a_squatter_exactly_one_runs() {
    let _squatter = squatter();
    let sites = [(); 3].map(|()| plain_site());
    let mut daemons = Vec::from(sites.each_ref().map(|site| site.spawn("200s")));
    eventually("two to give way", || {
        daemons.retain_mut(|daemon| daemon.process.0.try_wait().unwrap().is_none());
        (daemons.len() <= 1).then_some(())
    });
    let winner = daemons.pop().expect("every daemon gave way");
    winner.status();
    winner.stop();
    assert_eq!(sites.iter().filter(|site| site.log().contains("another rtschedd")).count(), 2);
}

#[test]
fn a_killed_daemon_leaves_no_command_and_no_claim_whatever_its_bodies_did() {
    let tasks = [command_task(&["block", "0", "65534"]), holder_task(json!({"fork": "child"}))];
    let site = site(json!({}), &tasks);
    let mut daemon = site.start();
    let (command, child) = (command_pid(&daemon), read(site.path("child")).parse().unwrap());
    eventually("the command's step", || (policy(command) == libc::SCHED_FIFO).then_some(()));
    assert!(status_field(command, "Uid").unwrap().starts_with("65534"));

    daemon.signal(Signal::SIGKILL);
    daemon.process.exit_status();
    eventually("the command to go", || (!is_alive(command)).then_some(()));
    assert_eq!(idle_latency_us(), NO_IDLE_LIMIT);
    fs::copy(plain_site().path("tasks.yaml"), site.path("tasks.yaml")).unwrap();
    site.spawn("20ms").finish();
    assert!(!site.log().contains("claims CPU") && is_alive(Pid::from_raw(child)));
    kill(Pid::from_raw(child), Signal::SIGKILL).unwrap();
}

#[test]
fn neither_an_inherited_policy_nor_protection_from_the_oom_killer_is_passed_on() {
    let site = site(json!({}), &[command_task(&[])]);
    let daemon = site.spawn_with(&mut prepared(site.command("200s"), || {
        fs::write("/proc/self/oom_score_adj", "-900")?;
        become_fifo(90)
    }));
    daemon.wait_until("the command's only step", |status| task(status, "command").jobs == 1);
    let (pid, command) = (daemon.process.pid(), command_pid(&daemon));
    for thread in [pid, named(pid, "log"), named(pid, "monitor"), command] {
        assert_eq!(policy(thread), libc::SCHED_OTHER, "{:?}", status_field(thread, "Name"));
    }
    assert_eq!([pid, command].map(|id| read(format!("/proc/{id}/oom_score_adj"))), ["-900", "0"]);
    daemon.stop();
}

#[test]
fn as_process_1_the_last_resort_ends_a_stop_that_hangs() {
    let site = plain_site();
    // The report goes to a pipe that is full.
    nix::unistd::mkfifo(&site.path("report"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let mut pipe = File::options().read(true).write(true).open(site.path("report")).unwrap();
    let size = fcntl(&pipe, FcntlArg::F_GETPIPE_SZ).unwrap() as usize;
    io::Write::write_all(&mut pipe, &vec![0; size]).unwrap();
    let in_namespace = || unshare(CloneFlags::CLONE_NEWPID).map(|()| site.spawn("20ms")).unwrap();
    let daemon = std::thread::scope(|scope| scope.spawn(in_namespace).join().unwrap());
    eventually("the stop", || site.log().contains("stopping").then_some(()));
    assert!(status_field(daemon.process.pid(), "NSpid").unwrap().ends_with("\t1"));
    trial::with_long_turns(|| daemon.exits(128 + libc::SIGALRM));
    site.assert_logged("the stop hangs");
}

#[test]
fn every_thread_is_back_on_its_cpus_after_a_move_to_a_cpuset() {
    let site = site(json!({}), &[command_task(&[])]);
    let daemon = site.start();
    let (pid, command) = (daemon.process.pid(), command_pid(&daemon));
    let all = [threads(pid), vec![command]].concat();
    let masks =
        || -> Vec<_> { all.iter().map(|&id| status_field(id, "Cpus_allowed_list")).collect() };
    let before = masks();

    in_cgroup_root(&format!(
        "echo +cpuset >cgroup.subtree_control; mkdir all; \
         echo {command} >all/cgroup.procs; echo {pid} >all/cgroup.procs"
    ));
    eventually("the affinity to be back", || (masks() == before).then_some(()));

    // From 6.2 on the move changes nothing, so do to each kernel what 6.1 does.
    all.iter().for_each(|&thread| pin(thread, 0..=core()));
    eventually("the affinity to be back again", || (masks() == before).then_some(()));
    daemon.stop();
    in_cgroup_root("rmdir all; echo -cpuset >cgroup.subtree_control");
    assert_eq!(site.log().contains("pinned the tasks to CPU"), core() > 0, "{}", site.log());
}

#[test]
fn idle_states_are_limited_as_the_task_file_says() {
    for (settings, limit) in [
        (json!({}), 10),
        (json!({"idle-latency": "0us"}), 0),
        (json!({"idle-latency": "off"}), NO_IDLE_LIMIT),
    ] {
        let site = site(settings, &[]);
        let daemon = site.start();
        assert_eq!(idle_latency_us(), limit);
        daemon.stop();
    }
}

#[test]
fn a_tight_throttle_is_refused_only_by_a_kernel_that_has_one() {
    const RUNTIME: &str = "/proc/sys/kernel/sched_rt_runtime_us";
    let site = plain_site();
    fs::write(RUNTIME, "900000").unwrap();
    let status = site.spawn("20ms").process.exit_status();
    fs::write(RUNTIME, "950000").unwrap();
    let has_one = read("/proc/sys/kernel/osrelease").starts_with("6.1.");
    assert_eq!(status, Some(if has_one { 3 } else { 0 }), "{}", site.log());
    assert_eq!(site.log().contains("kernel.sched_rt_runtime_us"), has_one);
}

#[test]
fn a_body_with_a_tty_is_warned_of_the_kworker_unless_the_core_is_isolated() {
    let site = site(json!({}), &[holder_task(json!({"open": "/dev/ttyS0"}))]);
    site.spawn("20ms").finish();
    let warned = site.log().contains("/dev/ttyS0 is open: a tty's input passes");
    assert_eq!(warned, core() == 0, "{}", site.log());
}
