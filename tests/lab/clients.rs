//! Nothing that a client or the wall clock does costs a deadline.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use nix::time::ClockId;
use serde_json::json;

use crate::harness::{MS, Site, config, hostile, probe};
use crate::load::{self, hammer, neighbours};
use crate::{assert_promise_kept, extent, is_isolated};

fn site(name: &str) -> Site {
    Site::new(json!({"tasks": probe::tasks_of(&config(name))}))
}

fn assert_all_on_time(site: &Site, status: &rtsched_protocol::Status) {
    assert_promise_kept(site, status);
    status.tasks.iter().for_each(|task| site.assert_on_time(&task.name, status.now_ns.0));
}

#[test]
fn a_flood_of_requests_as_fast_as_clients_can_send_costs_no_deadline() {
    const REQUESTS: [&str; 4] = [
        r#"{"op": "status"}"#,
        r#"{"op": "submit", "wcet_ns": 90000000000, "deadline_ns": 90000000000}"#,
        r#"{"op": "submit", "wcet_ns": 1, "deadline_ns": 100000000}"#,
        r#"{"op": "submit", "wcet_ns": 300000}"#,
    ];
    for name in ["paper", "rosace"] {
        let (site, done) = (site(name), AtomicBool::new(false));
        let (_neighbours, daemon) = (neighbours(), site.start());
        std::thread::scope(|scope| {
            let hammers = REQUESTS.map(|request| scope.spawn(|| hammer(&site, request, &done)));
            std::thread::sleep(Duration::from_millis(extent(1_200, 2_500)));
            done.store(true, Relaxed);
            let answered = hammers.map(|hammer| hammer.join().unwrap());
            println!("{name}: answered {answered:?}");
            assert!(answered.iter().all(|&count| count >= 50));
        });
        assert_all_on_time(&site, &daemon.stop());
    }
}

#[test]
fn a_queue_full_of_the_smallest_alarms_keeps_every_promise() {
    let site = site("rosace");
    let (_neighbours, daemon) = (neighbours(), site.start());
    let mut client = site.connect();
    assert!(client.submit(json!({"wcet_ns": 300 * MS, "deadline_ns": 5_000 * MS})).accepted);
    client.send("{\"op\": \"submit\", \"wcet_ns\": 1, \"deadline_ns\": 5000000000}\n".repeat(250));
    assert!((0..250).all(|_| client.reply().unwrap()["accepted"] == true));
    daemon.wait_until("the queue to empty", |status| status.queue.is_empty());
    assert_all_on_time(&site, &daemon.stop());
}

#[test]
fn no_hostile_client_costs_a_deadline_or_another_clients_answer() {
    let site = site("rosace");
    let (_neighbours, daemon) = (neighbours(), site.start());
    for misbehave in hostile::ALL {
        let _held = misbehave(&site);
        hostile::assert_answered(&site);
    }
    let _held = hostile::exhaust_descriptors(&site, daemon.process.pid());
    hostile::assert_answered(&site);
    drop(_held);
    assert_all_on_time(&site, &daemon.stop());
}

#[test]
fn the_wall_clock_can_step_an_hour_either_way() {
    let (site, hour) = (site("rosace"), nix::sys::time::TimeSpec::new(3_600, 0));
    let daemon = site.start();
    let clock = ClockId::CLOCK_REALTIME;
    for (until, step) in [(300 * MS, hour), (600 * MS, -hour)] {
        assert!(load::flood(&site, until) > 0);
        clock.set_time(clock.now().unwrap() + step).unwrap();
    }
    load::flood(&site, 900 * MS);
    assert_all_on_time(&site, &daemon.stop());
}

#[test]
fn stops_during_requests_each_take_under_a_second() {
    // A second CPU makes each several times slower to emulate.
    let count = extent(10, if is_isolated() { 25 } else { 200 });
    let site = Site::new(config("rosace"));
    let slowest = hostile::stop_during_requests(&site, count).into_iter().max();
    println!("the slowest stop took {slowest:?}");
    assert!(slowest.unwrap() < Duration::from_secs(1));
}
