//! Clients cannot hurt the daemon or each other.

use std::fs;
use std::io::Write;

use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;
use serde_json::json;

use crate::daemon::LIGHT;
use crate::harness::{Client, Daemon, MS, Site, eventually, extent, hostile};

#[test]
fn a_well_behaved_client_is_answered_beside_every_hostile_one() {
    let site = Site::new(LIGHT);
    let daemon = site.start();
    let mut held = Vec::new();
    for misbehave in hostile::ALL {
        held.extend(misbehave(&site));
        hostile::assert_answered(&site);
    }
    daemon.stop();
}

#[test]
fn running_out_of_descriptors_costs_only_idle_clients_their_place() {
    let site = Site::new(LIGHT);
    let daemon = site.start();
    let _held = hostile::exhaust_descriptors(&site, daemon.process.pid());
    hostile::assert_answered(&site);
    daemon.stop();
}

#[test]
fn a_blocked_standard_error_blocks_neither_tasks_nor_admission_nor_the_stop() {
    let site = Site::new(LIGHT);
    let (_unread, mut full) = std::io::pipe().unwrap();
    let size = nix::fcntl::fcntl(&full, nix::fcntl::FcntlArg::F_GETPIPE_SZ).unwrap();
    full.write_all(&vec![0; size as usize]).unwrap();
    let daemon = site.spawn_with(site.command("200s").stderr(full));
    (0..100).for_each(|_| hostile::assert_answered(&site));
    daemon.wait_until("jobs and alarms", |status| {
        status.tasks[0].jobs > 5 && status.alarms.completed == 100
    });
    daemon.stop();
}

#[test]
fn a_pipelined_flood_is_answered_in_order_with_every_end_that_it_waits_for() {
    let site = Site::new(LIGHT);
    let daemon = site.start();
    let request = |turn: u64| {
        let deadline = if turn % 3 == 2 { 1 } else { 9_000 * MS };
        format!(
            "{}\n",
            json!({"op": "submit", "wcet_ns": 1, "deadline_ns": deadline, "wait": turn % 3 == 1})
        )
    };
    let mut clients = [(); 4].map(|()| site.connect());
    let burst: String = (0..60).map(request).collect();
    clients.iter_mut().for_each(|client| assert!(client.send(&burst)));
    for client in &mut clients {
        for turn in 0..60 {
            let reply = client.reply().unwrap();
            let told = (reply["accepted"] == true, reply["outcome"] == "completed");
            assert_eq!(told, (turn % 3 != 2, turn % 3 == 1), "{turn}: {reply}");
        }
    }
    let counts = daemon.stop().alarms;
    assert_eq!((counts.accepted, counts.rejected), (160, 80));
}

#[test]
fn an_alarm_is_decided_on_although_its_client_has_gone() {
    let site = Site::new(LIGHT);
    let daemon = site.start();
    let request = json!({"op": "submit", "wcet_ns": 1, "deadline_ns": 9_000 * MS});
    (0..50).for_each(|_| assert!(site.connect().send(format!("{request}\n"))));
    daemon.wait_until("the alarms", |status| status.alarms.completed == 50);
    daemon.stop();
}

#[test]
fn the_status_moves_on_while_nothing_runs() {
    let site = Site::new("tasks: [{name: rare, period: 1000s, wcet: 50us}]");
    let daemon = site.start();
    let before = daemon.wait_until("the first job", |status| status.sets[0].jobs_left == Some(0));
    let after = daemon.wait_until("a later time", |status| status.now_ns > before.now_ns);
    assert_eq!(before.residual_ns - after.residual_ns, after.now_ns - before.now_ns);
    daemon.stop();
}

/// Resident kibibytes, and open descriptors.
fn footprint(daemon: &Daemon) -> (usize, usize) {
    let process = format!("/proc/{}", daemon.process.pid());
    let status = fs::read_to_string(format!("{process}/status")).unwrap();
    let resident = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    let resident = resident.trim().trim_end_matches(" kB").parse().unwrap();
    (resident, fs::read_dir(format!("{process}/fd")).unwrap().count())
}

/// Makes a hundred requests a round, mostly rejected ones, each round on a new connection.
fn pester(site: &Site, rounds: usize) {
    let rejected =
        format!("{}\n", json!({"op": "submit", "wcet_ns": MS, "deadline_ns": 1})).repeat(97);
    let accepted = json!({"op": "submit", "wcet_ns": 1, "deadline_ns": 9_000 * MS});
    let burst = format!("{rejected}{accepted}\ngarbage\n{}\n", json!({"op": "status"}));
    for _ in 0..rounds {
        let mut client: Client = site.connect();
        client.send(&burst);
        assert_eq!((0..100).map_while(|_| client.line()).count(), 100);
    }
}

#[test]
fn memory_descriptors_and_the_log_are_flat_over_many_requests_on_one_cpu() {
    let mut cpus = CpuSet::new();
    cpus.set(sched_getcpu().unwrap()).unwrap();
    // The daemon inherits this thread's.
    sched_setaffinity(Pid::from_raw(0), &cpus).unwrap();
    assert_flat(extent(100, 9_000)).assert_logged("served from the same CPU");
}

/// Each takes several times as long if it has to pass between CPUs.
#[test]
fn they_are_flat_with_every_cpu_too() {
    assert_flat(extent(100, 500));
}

fn assert_flat(rounds: usize) -> Site {
    let site = Site::new(LIGHT);
    let daemon = site.start();
    // The first requests fill the rings and the history.
    let first = extent(200, 1_000);
    pester(&site, first);
    let (memory, descriptors) = footprint(&daemon);
    pester(&site, rounds);
    eventually("descriptors to be closed", || (footprint(&daemon).1 <= descriptors).then_some(()));
    assert!(
        footprint(&daemon).0 <= memory + 2_048,
        "{memory} KiB grew to {:?}",
        footprint(&daemon)
    );
    let status = daemon.stop();
    assert_eq!(status.alarms.accepted + status.alarms.rejected, 98 * (first + rounds) as u64);
    assert!(site.log().lines().count() < 10_000);
    site
}
