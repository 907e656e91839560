//! What a task reads never depends on timing.

use rand::SeedableRng;
use rand::rngs::StdRng;
use serde_json::json;

use crate::harness::{MS, Site, probe};
use crate::{assert_promise_kept, load};

#[test]
fn on_random_graphs_every_job_reads_exactly_the_job_that_its_release_names() {
    for seed in 0..6 {
        let tasks = probe::random_graph(&mut StdRng::seed_from_u64(seed), 1_000);
        let threads = if seed % 2 == 0 { "per-task" } else { "per-set" };
        let site = Site::new(json!({"tasks": tasks, "threads": threads}));
        let daemon = site.spawn("600ms");
        assert!(load::flood(&site, 500 * MS) > 0);
        assert_promise_kept(&site, &daemon.finish());
        assert!(matches!(site.assert_data_flow(), (200.., 0)), "seed {seed}");
    }
}

#[test]
fn the_pendulum_stays_up_on_the_same_trajectory_with_and_without_a_flood() {
    let run = |flooded: bool| {
        let site = Site::new("");
        let mut command = site.command_for(&probe::body("pendulum/pendulum.yaml"), "3s");
        let daemon = site.spawn_with(command.env("PENDULUM_TRAJECTORY", site.path("trajectory")));
        assert!(!flooded || load::flood(&site, 2_900 * MS) > 20);
        assert_promise_kept(&site, &daemon.finish());
        std::fs::read_to_string(site.path("trajectory")).unwrap()
    };
    let (quiet, flooded) = (run(false), run(true));
    assert_eq!(quiet.lines().count(), 600);
    assert!(quiet == flooded, "the trajectories differ");
    let angle = |line: &str| hex_float(line.split(' ').nth(3).unwrap());
    let angles: Vec<_> = quiet.lines().map(|line| angle(line).to_degrees()).collect();
    assert!(angles.iter().any(|&angle| angle > 1.0), "it was never disturbed");
    assert!(angles.iter().all(|&angle| angle < 15.0) && angles[599] < 2.0, "it fell");
}

/// Reads the magnitude of what C prints with `%a`.
fn hex_float(text: &str) -> f64 {
    let (digits, exponent) = text.split_once("0x").unwrap().1.split_once('p').unwrap();
    let digits = digits.replace('.', "");
    let exponent = exponent.parse::<i32>().unwrap() - 4 * (digits.len() as i32 - 1);
    u64::from_str_radix(&digits, 16).unwrap() as f64 * 2_f64.powi(exponent)
}
