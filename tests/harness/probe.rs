//! Task files made of the probe in `tests/bodies`, and what the probe saw, checked against the rules.

use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use nix::sys::stat::Mode;
use nix::unistd::mkfifo;
use rand::Rng;
use rand::seq::{IndexedRandom, SliceRandom};
use rtsched_core::{TaskSet, file};
use rtsched_trial::account::Account;
use rtsched_trial::{Kind, Rig};
use serde_json::{Value, json};

use super::{Site, US, core, in_lab, monotonic};

/// This machine, with every isolated CPU.
pub fn rig() -> Rig {
    let (library, command) = (body("libprobe.so"), body("probe_host_command"));
    let (cpus, has_other_cpu) = ((1..=core()).collect(), core() > 0);
    Rig { cpus, has_other_cpu, turn: turns(1), library, command, ..Rig::default() }
}

pub fn interrupt_room() -> u64 {
    rig().interrupt_room()
}

/// The lab's CPUs take turns, and the kernel books another's turn as the CPU time of whatever runs
/// on the core. One can begin at any instruction, and an interrupt can bring on three.
pub fn turns(count: u64) -> u64 {
    count * 10 * US * u64::from(in_lab() && core() > 0)
}

/// A built body. On the host the first use compiles them all.
pub fn body(name: &str) -> PathBuf {
    static BUILT: OnceLock<PathBuf> = OnceLock::new();
    BUILT
        .get_or_init(|| std::env::var_os("RTSCHED_BODIES").map_or_else(compile, Into::into))
        .join(name)
}

fn compile() -> PathBuf {
    let built = super::build_directory().join("test-bodies");
    std::fs::create_dir_all(&built).unwrap();
    let libraries = ["probe", "mixer", "future", "vendor", "plugin", "swap", "late_main"]
        .map(|name| (name, format!("lib{name}.so")));
    for (source, product) in
        libraries.into_iter().chain([("probe_command", "probe_command".into())])
    {
        // Another test process may be running the old one, so it is replaced and not overwritten.
        let fresh = built.join(format!("{product}.{}", std::process::id()));
        let mut cc = Command::new("cc");
        cc.args(["-O2", "-Isdk/include", "-o"]).arg(&fresh);
        cc.args(product.ends_with(".so").then_some(["-shared", "-fPIC"]).into_iter().flatten());
        assert!(cc.arg(format!("tests/bodies/{source}.c")).arg("-lm").status().unwrap().success());
        std::fs::rename(fresh, built.join(product)).unwrap();
    }
    for script in ["tests/bodies/mixer.py", "sdk/python/rtsched.py"].map(Path::new) {
        let fresh = built.join(format!("script.{}", std::process::id()));
        std::fs::copy(script, &fresh).unwrap();
        std::fs::rename(fresh, built.join(script.file_name().unwrap())).unwrap();
    }
    built
}

/// Gives a task or alarm the probe as its body, with `params` and a log named after it.
pub fn probed(entry: Value, params: Value) -> Value {
    rig().probed(entry, params, Kind::Library)
}

/// The same with the probe in a process of its own. Only the lab has that program.
pub fn probed_command(entry: Value, params: Value) -> Value {
    rig().probed(entry, params, Kind::Command)
}

/// The same with `isolate`.
pub fn probed_isolated(entry: Value, params: Value) -> Value {
    rig().probed(entry, params, Kind::Isolated)
}

/// A task whose body is `tests/bodies/vendor.c`, with `more` keys.
pub fn vendor(name: &str, params: Value, mut more: Value) -> Value {
    let usual = json!({"name": name, "period": "20ms", "wcet": "2ms", "library": body("libvendor.so"), "params": params});
    for (key, value) in usual.as_object().unwrap() {
        more.as_object_mut().unwrap().entry(key).or_insert(value.clone());
    }
    more
}

/// A task that burns nearly its wcet.
pub fn task(name: &str, period: &str, wcet: &str, inputs: &[&str]) -> Value {
    faulty(name, period, wcet, inputs, json!({}))
}

pub fn faulty(name: &str, period: &str, wcet: &str, inputs: &[&str], params: Value) -> Value {
    probed(json!({"name": name, "period": period, "wcet": wcet, "inputs": inputs}), params)
}

/// Gives a task or alarm its `cpu`.
pub fn on(cpu: usize, mut entry: Value) -> Value {
    entry["cpu"] = cpu.into();
    entry
}

pub fn alarm(name: &str, wcet: &str, params: Value) -> Value {
    probed(json!({"name": name, "wcet": wcet}), params)
}

/// The tasks of a task file, each with the probe as its body.
pub fn tasks_of(text: &str) -> Vec<Value> {
    let set = file::parse(text.as_bytes()).unwrap();
    let names =
        |indices: &[usize]| json!(indices.iter().map(|&i| &set.tasks[i].name).collect::<Vec<_>>());
    let entry = |each: &rtsched_core::Task| {
        let (period, wcet) = (format!("{}ns", each.period.0), format!("{}ns", each.wcet.0));
        let mut entry = task(&each.name, &period, &wcet, &[]);
        (entry["inputs"], entry["delayed-inputs"]) =
            (names(&each.inputs), names(&each.delayed_inputs));
        entry
    };
    set.tasks.iter().map(entry).collect()
}

/// Ten tasks in shuffled order, with slow producers, and delayed inputs between any two periods.
pub fn random_graph(random: &mut impl Rng, unit_us: u64) -> Vec<Value> {
    let periods: Vec<u64> =
        (0..10).map(|_| *[10, 15, 20, 30, 60].choose(random).unwrap()).collect();
    let entry = |to: usize| {
        let harmonic = |from: &usize| {
            periods[to].max(periods[*from]).is_multiple_of(periods[to].min(periods[*from]))
        };
        let inputs: Vec<_> = (0..to).filter(harmonic).filter(|_| random.random_bool(0.4)).collect();
        let delayed: Vec<_> =
            (0..10).filter(|from| !inputs.contains(from) && random.random_bool(0.2)).collect();
        let names =
            |indices: &[usize]| json!(indices.iter().map(|i| format!("t{i}")).collect::<Vec<_>>());
        let (period, wcet) =
            (format!("{}us", periods[to] * unit_us), format!("{}us", unit_us * 2 / 3));
        let params = json!({"burn": random.random_range(0..600_000), "size": 8 * random.random_range(1..100)});
        let mut entry = faulty(&format!("t{to}"), &period, &wcet, &[], params);
        (entry["inputs"], entry["delayed-inputs"]) = (names(&inputs), names(&delayed));
        entry
    };
    let mut tasks: Vec<_> = (0..10).map(entry).collect();
    tasks.shuffle(random);
    tasks
}

/// The part of a probe's log that is in use. Its first number says how many follow.
fn read_numbers(path: &Path) -> std::io::Result<Vec<i64>> {
    let (mut file, mut count) = (File::open(path)?, [0; 8]);
    file.read_exact(&mut count)?;
    let mut bytes = vec![0; 8 * i64::from_ne_bytes(count) as usize];
    file.read_exact(&mut bytes)?;
    Ok(bytes.as_chunks().0.iter().map(|word| i64::from_ne_bytes(*word)).collect())
}

/// The writing end of the FIFO that triggers a probe.
pub struct Device(File);

impl Device {
    /// Sends the time.
    pub fn fire(&mut self) {
        self.0.write_all(&monotonic().to_ne_bytes()).unwrap();
    }
}

impl Site {
    /// Opens the FIFO of this name, which it makes if there is none.
    pub fn device(&self, name: &str) -> Device {
        let _ = mkfifo(&self.path(name), Mode::S_IRWXU);
        Device(File::options().read(true).write(true).open(self.path(name)).unwrap())
    }

    pub fn task_set(&self) -> TaskSet {
        file::parse(&std::fs::read(self.path("tasks.yaml")).unwrap()).unwrap()
    }

    pub fn account(&self, name: &str) -> Account {
        let numbers = read_numbers(&self.path(&format!("{name}.account"))).unwrap_or_default();
        Account::from_numbers(&numbers)
    }

    /// From each release of `name` to its step, but for the last, which the stop may have let go.
    pub fn latencies(&self, name: &str) -> Vec<u64> {
        let mut steps = self.account(name).steps;
        steps.pop();
        steps.iter().map(|step| (step.start - step.release) as u64).collect()
    }

    /// By its own clock readings, every job of `name` due by `until` ran between release and deadline.
    #[track_caller]
    pub fn assert_on_time(&self, name: &str, until: u64) {
        let task = self.task_set().tasks.into_iter().find(|task| task.name == name).unwrap();
        let (period, due) = (task.period.0 as i64, task.due().0 as i64);
        let account = self.account(name);
        for job in 0..until as i64 / period {
            let step = account
                .step(job)
                .unwrap_or_else(|| panic!("{name} lost job {job}\n{}", self.log()));
            let in_time =
                job * period <= step.start && step.end.is_some_and(|end| end <= job * period + due);
            assert!(in_time, "{name} missed: {step:?}\n{}", self.log());
        }
    }

    /// Every job read whole data, and either the job that its release names, which had ended, or
    /// an earlier one marked stale. Returns how many readings were fresh and how many stale.
    #[track_caller]
    pub fn assert_data_flow(&self) -> (usize, usize) {
        let tasks = self.task_set().tasks;
        let accounts: Vec<_> = tasks.iter().map(|task| self.account(&task.name)).collect();
        let (mut fresh, mut stale) = (0, 0);
        for (task, account) in tasks.iter().zip(&accounts) {
            let inputs = task.inputs.iter().map(|&producer| (producer, 0));
            let edges: Vec<_> = inputs.chain(task.delayed_inputs.iter().map(|&p| (p, 1))).collect();
            for step in &account.steps {
                assert_eq!(step.inputs.len(), edges.len());
                for (reading, &(producer, delay)) in step.inputs.iter().zip(&edges) {
                    let due = step.release / tasks[producer].period.0 as i64 - delay;
                    let ended = accounts[producer].step(due).and_then(|theirs| theirs.end);
                    let in_order = ended.is_some_and(|end| end <= step.start);
                    let right = if reading.stale {
                        reading.job < due.max(0)
                    } else {
                        reading.job == due && in_order
                    };
                    let (from, to) = (&tasks[producer].name, &task.name);
                    assert!(
                        right && reading.value == reading.job,
                        "{from} job {due} to {to}: {step:?}"
                    );
                    *if reading.job == due { &mut fresh } else { &mut stale } += 1;
                }
            }
        }
        (fresh, stale)
    }
}
