//! The order in which bodies stop. Consumers go first, so that an actuator goes safe before its bus
//! and its sensors go away. They start the other way round.

use std::collections::{BTreeSet, HashSet};

/// Bodies go by their places: the tasks from the highest priority down, and then the alarms.
#[derive(Clone)]
pub(super) struct Order {
    producers: Vec<Vec<usize>>,
    /// Each one's consumers that have not stopped.
    consumers: Vec<BTreeSet<usize>>,
    /// Those that have none, and have not begun to stop.
    ready: BTreeSet<usize>,
}

impl Order {
    /// Where delayed inputs close a loop, one of those is left out.
    pub fn new(producers: Vec<Vec<usize>>) -> Self {
        let mut consumers = vec![BTreeSet::new(); producers.len()];
        for (consumer, producers) in producers.iter().enumerate() {
            producers.iter().for_each(|&producer| _ = consumers[producer].insert(consumer));
        }
        let ready = (0..producers.len()).filter(|&body| consumers[body].is_empty()).collect();
        let mut order = Self { producers, consumers, ready };
        let mut trial = order.clone();
        for body in 0..order.producers.len() {
            while !trial.consumers[body].is_empty() {
                match trial.take(|_| true) {
                    Some(ready) => trial.finish(ready),
                    None => {
                        let (producer, consumer) = trial.loop_behind(body);
                        trial.release(producer, consumer);
                        order.release(producer, consumer);
                    }
                }
            }
        }
        order
    }

    /// Each body with the producers that must have started before it, in an order that has those first and
    /// otherwise goes by place.
    pub fn of_starts(&self) -> Vec<(usize, Vec<usize>)> {
        let mut producers = vec![Vec::new(); self.consumers.len()];
        for (producer, consumers) in self.consumers.iter().enumerate() {
            consumers.iter().for_each(|&consumer| producers[consumer].push(producer));
        }
        let mut stops = self.clone();
        let next = || stops.take(|_| true).inspect(|&body| stops.finish(body));
        let stops = Vec::from_iter(std::iter::from_fn(next));
        stops.into_iter().rev().map(|body| (body, std::mem::take(&mut producers[body]))).collect()
    }

    /// The last of those whose turn it is and that `may` begin.
    pub fn take(&mut self, may: impl Fn(usize) -> bool) -> Option<usize> {
        let body = self.ready.iter().copied().rfind(|&body| may(body))?;
        self.ready.take(&body)
    }

    pub fn finish(&mut self, body: usize) {
        for producer in std::mem::take(&mut self.producers[body]) {
            self.release(producer, body);
        }
    }

    fn release(&mut self, producer: usize, consumer: usize) {
        if self.consumers[producer].remove(&consumer) && self.consumers[producer].is_empty() {
            self.ready.insert(producer);
        }
    }

    /// An edge of a loop that holds up `body`. Its consumer outranks its producer, so it is a delayed input.
    fn loop_behind(&self, mut body: usize) -> (usize, usize) {
        let next = |body: usize| *self.consumers[body].last().expect("none is ready");
        let mut seen = HashSet::new();
        while seen.insert(body) {
            body = next(body);
        }
        while next(body) > body {
            body = next(body);
        }
        (body, next(body))
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    fn feeds(producers: &[Vec<usize>], from: usize, to: usize) -> bool {
        let (mut seen, mut pending) = (HashSet::new(), vec![to]);
        while let Some(body) = pending.pop() {
            pending.extend(producers[body].iter().filter(|&&producer| seen.insert(producer)));
        }
        seen.contains(&from)
    }

    #[test]
    fn only_a_delayed_input_in_a_loop_ever_stops_before_its_consumer() {
        for seed in 0..500 {
            let random = &mut StdRng::seed_from_u64(seed);
            let producers = Vec::from_iter(
                (0..8).map(|_| Vec::from_iter((0..8).filter(|_| random.random_bool(0.2)))),
            );
            let mut order = Order::new(producers.clone());
            let next = || order.take(|_| true).inspect(|&body| order.finish(body));
            let stops = Vec::from_iter(std::iter::from_fn(next));
            assert_eq!(stops.len(), 8, "{producers:?}");
            for (turn, &consumer) in stops.iter().enumerate() {
                for &early in producers[consumer].iter().filter(|it| stops[..turn].contains(it)) {
                    assert!(
                        early > consumer && feeds(&producers, consumer, early),
                        "{producers:?}"
                    );
                }
            }
        }
    }
}
