use std::io::Read;
use std::os::fd::AsRawFd;
use std::sync::Mutex;

use rtsched_core::Nanos;
use rtsched_host::Inputs;

use super::*;
use crate::{Content, Kind, Source, Step, topics};

/// Its sources are a setpoint, and tasks whose outputs have these `sizes`. The first step has stalled the pipe.
fn stalled(sizes: &[usize]) -> (Queue, io::PipeReader, Vec<u8>) {
    let source = |name: &str, kind, size| Source {
        name: name.into(),
        kind,
        cpu: None,
        fields: None,
        size,
        first: 0,
    };
    let task = Kind::Task { period_ns: Nanos(1), inputs: Vec::new(), resumes: true };
    let tasks = [1 << 20].iter().chain(sizes).map(|&size| source("task", task.clone(), size));
    let sources = [source("target", Kind::Setpoint, 1)].into_iter().chain(tasks).collect();
    let (mut pipe, end) = io::pipe().unwrap();
    let path = format!("/proc/self/fd/{}", end.as_raw_fd());
    let sink = Sink::open(path.as_ref(), false, &Inputs::default()).unwrap();
    let mut queue = Queue::begin(sink, &Manifest { sources, task_file: None }, Pace::Live).unwrap();
    queue.add(step(1, 0, 1 << 20));
    queue.flush();
    let mut head = vec![0; 32 << 10];
    pipe.read_exact(&mut head).unwrap();
    (queue, pipe, head)
}

fn step(source: usize, serial: u64, size: usize) -> Item {
    let content = Content::Step(Step { code: Some(0), ..Step::default() }, vec![0; size]);
    Item::Entry(Entry { source, serial, at: rtsched_core::Instant(serial), content })
}

fn write(serial: u64, at: u64) -> Item {
    let content = Content::Write { by: None, value: vec![1] };
    Item::Entry(Entry { source: 0, serial, at: rtsched_core::Instant(at), content })
}

#[test]
fn a_lost_write_is_marked_at_its_instant_with_no_later_write_and_no_end() {
    let (mut queue, mut pipe, head) = stalled(&[4_000]);
    (0..5_000).for_each(|job| queue.add(step(2, job, 4_000)));
    [write(0, 4_711), write(1, 5_000)].into_iter().for_each(|it| queue.add(it));
    let bytes = Arc::new(Mutex::new(head));
    let (read, mut part) = (Arc::clone(&bytes), vec![0; 1 << 20]);
    std::thread::spawn(move || {
        while let Ok(count @ 1..) = pipe.read(&mut part) {
            read.lock().unwrap().extend(&part[..count]);
        }
    });
    let time = (0..1_200).find_map(|_| {
        queue.flush();
        std::thread::sleep(Duration::from_millis(50));
        let bytes = bytes.lock().unwrap().clone();
        let options = mcap::read::Options::IgnoreEndMagic.into();
        let messages = mcap::MessageStream::new_with_options(&bytes, options).unwrap();
        let mark = messages.map_while(Result::ok).find(|it| it.data == topics::gap("target", 0, 2));
        mark.map(|mark| mark.log_time)
    });
    assert_eq!(time, Some(4_711));
}

#[test]
fn no_flood_of_larger_entries_costs_a_smaller_one_and_all_that_a_dead_disk_leaves_is_counted() {
    let sizes = [16 << 20, 60_000, 100];
    let (mut queue, _pipe, _) = stalled(&sizes);
    for ((source, size), count) in (2..).zip(sizes).zip([3, 400, 1_000]) {
        let before = queue.progress().lost;
        queue.add(step(source, 0, size));
        assert_eq!(queue.progress().lost, before, "{size}");
        (1..count).for_each(|job| queue.add(step(source, job, size)));
        assert_eq!(queue.progress().lost > before, size > 100, "{size}");
    }
    let end = queue.finish(Duration::from_millis(10), || {});
    assert_eq!((end.entries, end.lost, end.trouble.is_some()), (0, 1_404, true));
}
