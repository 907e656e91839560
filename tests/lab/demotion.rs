//! The promise under a flood of alarms. Every test here fails if alarms are never demoted, which
//! `scripts/lab --without-demotion demotion::` shows.

use serde_json::json;

use crate::assert_promise_kept;
use crate::harness::{MS, Site, config, probe};
use crate::load::{LightClient, Watchers, neighbours};

const RUN: u64 = 10_000 * MS;

/// Floods the task set `name` with alarms of `wcets` microseconds. They must get this `share` of the core.
fn flood(name: &str, wcets: &[u64], share: f64, is_watched: bool) {
    let name_of = |wcet: &u64| format!("a{wcet}");
    let alarm = |wcet| probe::alarm(&name_of(wcet), &format!("{wcet}us"), json!({}));
    let alarms: Vec<_> = wcets.iter().map(alarm).collect();
    let site = Site::new(json!({"tasks": probe::tasks_of(&config(name)), "alarms": alarms}));
    let (neighbours, daemon) = (neighbours(), site.spawn("200s"));
    daemon.status();
    let watchers = is_watched.then(|| Watchers::start(&site, "3s"));
    let requests: Vec<_> = wcets.iter().map(|wcet| json!({"name": name_of(wcet)})).collect();
    let verdicts = LightClient::connect(&site).flood(&requests, RUN);
    // So that a failure shows its cause.
    let miss = site.connect().ask(json!({"op": "last-miss"}));
    miss.get("slices").inspect(|slices| println!("{slices}\n{}", miss["events"]));
    daemon.wait_until("the last alarms", |status| status.queue.is_empty() && status.now_ns.0 > RUN);
    watchers.into_iter().for_each(|watchers| watchers.assert_seen("tau5", "completion"));
    let status = daemon.stop();
    drop(neighbours);

    let set = site.task_set();
    set.tasks.iter().for_each(|task| site.assert_on_time(&task.name, RUN));
    let has_edges = set.tasks.iter().any(|task| !task.inputs.is_empty());
    let (fresh, stale) = site.assert_data_flow();
    assert_eq!((fresh > 0, stale), (has_edges, 0));
    let accounts: Vec<_> = wcets.iter().map(|wcet| site.account(&name_of(wcet))).collect();
    let (mut asked, mut served, mut late) = (0, 0, Vec::new());
    for (index, verdict) in verdicts {
        asked += wcets[index] * 1_000;
        if let Some((id, promise)) = verdict.id.zip(verdict.finish_by_ns) {
            let end = accounts[index].step(id as i64).and_then(|step| step.end);
            late.extend(end.is_none_or(|end| end as u64 > promise.0).then_some((verdict, end)));
            served += wcets[index] * 1_000 * u64::from(end <= Some(RUN as i64));
        }
    }

    let machine = set.machine;
    let load: f64 = set.tasks.iter().map(|t| (t.wcet + machine.job_overhead).ratio(t.period)).sum();
    let left = machine.kernel_budget.fraction() - machine.headroom.fraction() - load;
    let [asked, served] = [asked, served].map(|time| time as f64 / RUN as f64);
    println!(
        "{name}: alarms asked for {asked:.3} of the core and got {served:.3} of the {left:.3} left"
    );
    assert!(
        late.is_empty(),
        "{} alarms were late; the first and its end: {:?}",
        late.len(),
        late[0]
    );
    assert_promise_kept(&site, &status);
    assert!(asked > 1.0 - load && served >= share);
}

const PAPER_ALARMS: &[u64] = &[100, 1_000, 3_000, 8_000, 15_000, 30_000];

#[test]
fn the_papers_set_misses_nothing_under_a_flood_that_gets_most_of_the_slack() {
    flood("paper", PAPER_ALARMS, 0.09, false);
}

#[test]
fn rosace_misses_nothing_under_a_flood_that_gets_most_of_the_slack() {
    flood("rosace", &[100, 2_000, 10_000, 30_000, 60_000, 100_000], 0.59, false);
}

#[test]
fn arducopter_misses_nothing_under_a_flood_that_gets_most_of_the_slack() {
    flood("arducopter", PAPER_ALARMS, 0.04, false);
}

#[test]
fn watching_with_top_events_and_trace_disturbs_nothing() {
    // An alarm that waits for the kernel's budget shares the idle time with the watchers.
    flood("paper", PAPER_ALARMS, 0.085, true);
}

/// Of the paper's 30 ms, overheads, headroom and the alarms' reserve leave a little under 25.
#[test]
fn an_alarm_of_24_ms_near_110_drops_and_returns_as_in_figure_7() {
    let alarms = [probe::alarm("long", "24ms", json!({}))];
    let site = Site::new(json!({"tasks": probe::tasks_of(&config("paper")), "alarms": alarms}));
    let (_neighbours, daemon) = (neighbours(), site.spawn("600ms"));
    let mut events = site.connect();
    events.send("{\"op\": \"events\"}\n");
    let mut light = LightClient::connect(&site);
    light.sleep_until(510 * MS);
    let verdict = light.client.submit(json!({"name": "long"}));
    drop(light);
    let status = daemon.finish();
    assert!(verdict.accepted, "{verdict:?}");
    let kinds: Vec<_> = std::iter::from_fn(|| events.reply()).map(|e| e["event"].clone()).collect();
    assert!(kinds.windows(2).any(|pair| pair == ["demotion", "promotion"]), "{kinds:?}");

    // In milliseconds of the third hyperperiod. The paper's machine has no margin or headroom.
    let time = |instant: i64| instant as f64 / MS as f64 - 400.0;
    let (alarm, tau2, tau6) = (site.account("long"), site.account("tau2"), site.account("tau6"));
    let (run, gaps) = (&alarm.steps[0], &alarm.gaps);
    // Meanwhile it is lent the little that jobs leave of their budgets.
    let (first, last) = (gaps[0], gaps[gaps.len() - 1]);
    assert!(gaps.windows(2).all(|pair| pair[1].0 - pair[0].1 < MS as i64 / 2), "{alarm:?}");
    let [start, drops, returns, end] = [run.start, first.0, last.1, run.end.unwrap()].map(time);
    println!("the alarm ran {start:.2}-{drops:.2} and {returns:.2}-{end:.2}");
    assert!((110.0..111.0).contains(&start) && (132.0..135.0).contains(&drops));
    assert!((148.0..150.5).contains(&returns) && (150.0..154.0).contains(&end));
    let (second, sixth) = (tau2.step(10).unwrap(), tau6.step(10).unwrap());
    assert!(drops < time(second.end.unwrap()) && second.end < Some(sixth.start));
    assert!(time(sixth.end.unwrap()) < returns.min(150.0));
    assert_promise_kept(&site, &status);
}
