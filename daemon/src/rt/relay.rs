//! Alarms that steps raise on other cores.
//!
//! Each core has a wait-free ring to each alarm of another. The alarm's guard reads it, or else that
//! core's decider, so what a step raises is paid for there as a device's or a client's alarm is. They
//! are woken through an eventfd: a futex would swallow every later wake-up while a step that was
//! waking it is preempted or cut off.

use std::sync::Arc;

use index_vec::{IndexSlice, IndexVec};
use rtsched_core::Instant;
use rtsched_core::model::Body;
use rtsched_core::partition::Partition;
use rtsched_core::scheduler::{Reason, Turns};
use rtsched_executive::counters::{Counter, Counters};
use rtsched_executive::ids::{Address, BodyId, CoreId, HandlerId};
use rtsched_executive::layout::Layout;
use rtsched_executive::record::Source;
use rtsched_executive::step::Submission;
use rtsched_protocol::MAX_PAYLOAD;

use crate::sys::{Clock, Notifier, PiMutex};

/// How many arrivals of one alarm can be on their way from one core.
pub const CAPACITY: usize = 16;

/// The way from one core's steps to a named alarm.
pub enum Route {
    Local(HandlerId),
    Remote(Box<Outbox>),
}

pub struct Outbox {
    /// A reserved alarm's distance is judged here first, so that a rejection seldom costs its own core
    /// anything.
    sender: PiMutex<(rtrb::Producer<Raised>, Option<Turns>)>,
    notified_at: Arc<Counter>,
    handler: HandlerId,
    /// These two are of the alarm's core.
    counters: Arc<Counters>,
    notifier: Arc<Notifier>,
}

/// All the rings that one guard or decider reads.
pub struct Inbox {
    /// Each with when its sender last woke the reader.
    rings: Vec<(rtrb::Consumer<Raised>, Arc<Counter>)>,
    pub notifier: Arc<Notifier>,
}

/// An alarm on its way.
pub struct Raised {
    handler: HandlerId,
    pub source: Source,
    at: Instant,
    /// When the reader had been woken for it, if that is known. The step may have been preempted since
    /// `at`.
    pub notified_at: Instant,
    size: usize,
    bytes: [u8; MAX_PAYLOAD],
}

/// One core's inboxes. There is none where nothing can come from another core.
pub struct Inboxes {
    pub of_decider: Option<Inbox>,
    pub of_guards: IndexVec<HandlerId, Option<Inbox>>,
}

/// Each core's routes, in the order of the task file's alarms, and its inboxes. A core that runs no
/// code of the user's has no routes.
pub fn connect(
    partition: &Partition,
    layouts: &IndexSlice<CoreId, [Arc<Layout>]>,
    counters: &IndexSlice<CoreId, [Arc<Counters>]>,
) -> nix::Result<IndexVec<CoreId, (Vec<Route>, Inboxes)>> {
    let unconnected = |layout: &Arc<Layout>| {
        (
            Vec::new(),
            Inboxes { of_decider: None, of_guards: layout.alarms.iter().map(|_| None).collect() },
        )
    };
    let mut ends: IndexVec<CoreId, _> = layouts.iter().map(unconnected).collect();
    for from in layouts.indices().filter(|&core| has_code(&layouts[core])) {
        for alarm in 0..partition.alarms.len() {
            let (core, handler) = partition.find_alarm(alarm);
            let (core, handler) = (CoreId::new(core), HandlerId::new(handler));
            let route = match core == from {
                true => Route::Local(handler),
                false => Route::Remote(
                    ends[core].1.open(&layouts[core], &counters[core], handler)?.into(),
                ),
            };
            ends[from].0.push(route);
        }
    }
    Ok(ends)
}

fn has_code(layout: &Layout) -> bool {
    let mut bodies =
        layout.tasks().map(BodyId::Task).chain(layout.alarms.indices().map(BodyId::Alarm));
    bodies.any(|body| *layout.code(body) != Body::Burn)
}

impl Inboxes {
    /// Adds a ring to the inbox that `handler` belongs to.
    fn open(
        &mut self,
        layout: &Layout,
        counters: &Arc<Counters>,
        handler: HandlerId,
    ) -> nix::Result<Outbox> {
        let reserved = layout.place_of(handler);
        let inbox = match reserved.map_or(&mut self.of_decider, |_| &mut self.of_guards[handler]) {
            Some(inbox) => inbox,
            none => none.insert(Inbox { rings: Vec::new(), notifier: Notifier::new()?.into() }),
        };
        let ((ring, read), notified_at) = (rtrb::RingBuffer::new(CAPACITY), Arc::default());
        inbox.rings.push((read, Arc::clone(&notified_at)));
        let turns = reserved.map(|place| Turns::new(&layout.plan, &layout.plan.reserved()[place]));
        let (sender, counters) = (PiMutex::new((ring, turns)), Arc::clone(counters));
        Ok(Outbox { sender, notified_at, handler, counters, notifier: Arc::clone(&inbox.notifier) })
    }
}

impl Outbox {
    /// The `payload` is at most [`MAX_PAYLOAD`] bytes.
    pub fn send(&self, by: Address, payload: &[u8], clock: &Clock) -> Result<(), Reason> {
        self.sender.with(|(ring, turns)| {
            let (at, source, size) = (clock.now(), Source::Remote(by.place), payload.len());
            if let Some(turns) = turns {
                let given = &self.counters.alarms[self.handler];
                turns.next = turns.next.max(Instant(given.next_turn.get()));
                turns.in_order_from = turns.in_order_from.max(Instant(given.in_order_from.get()));
                turns.judge((at, at), None).map_err(|it| it.reason)?;
            }
            let (handler, notified_at) = (self.handler, Instant::NEVER);
            let mut raised = Raised { handler, source, at, notified_at, size, bytes: [0; _] };
            raised.bytes[..size].copy_from_slice(payload);
            ring.push(raised).map_err(|_| Reason::QueueFull)?;
            turns.iter_mut().for_each(|turns| _ = turns.give((at, at), None));
            self.notifier.notify();
            self.notified_at.set(clock.now().0);
            Ok(())
        })
    }

    /// Counts, on the alarm's core, one that was not sent.
    pub fn count_rejection(&self) {
        self.counters.alarms[self.handler].rejected.add(1);
    }
}

impl Inbox {
    pub fn is_empty(&self) -> bool {
        self.rings.iter().all(|(ring, _)| ring.is_empty())
    }

    /// The one that was raised first.
    pub fn pop(&mut self) -> Option<Raised> {
        let waiting = self.rings.iter_mut().filter_map(|it| Some((it.0.peek().ok()?.at, it)));
        let (at, (ring, latest)) = waiting.min_by_key(|&(at, _)| at)?;
        let notified_at = Some(Instant(latest.get())).filter(|&latest| latest > at);
        ring.pop()
            .ok()
            .map(|it| Raised { notified_at: notified_at.unwrap_or(it.notified_at), ..it })
    }
}

impl Raised {
    pub fn payload(&self) -> &[u8] {
        &self.bytes[..self.size]
    }

    pub fn submission(&self, layout: &Layout) -> Submission<'_> {
        layout.raised(self.handler, self.payload(), self.source)
    }
}
