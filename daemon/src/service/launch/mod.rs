//! Starting the real-time threads: everything is made and locked first, then they are let go.

mod core;

use std::sync::Arc;

use index_vec::{IndexSlice, IndexVec};
use rtsched_core::partition::Partition;
use rtsched_core::{Instant, Nanos};
use rtsched_executive::counters::Counters;
use rtsched_executive::ids::{Address, CoreId, ThreadId};
use rtsched_executive::layout::Layout;
use rtsched_protocol::MAX_CONNECTIONS;

use self::core::{Core, Parts};
use super::grant::Grant;
use super::recorder::Recorder;
use super::socket::Sockets;
use super::threads::Parked;
use crate::error::Error;
use crate::rt::body::Body;
use crate::rt::linux::Cores;
use crate::rt::relay;
use crate::rt::server::connection::Connection;
use crate::rt::server::{Rings, Server, duty};
use crate::rt::shared::Common;
use crate::sys::memory::SpareHeap;
use crate::sys::stack::Thread;
use crate::sys::{self, Clock, Notifier, SafeNotifier};

pub struct Setting<'a> {
    pub partition: &'a Arc<Partition>,
    pub layouts: IndexVec<CoreId, Arc<Layout>>,
    pub grant: &'a Grant,
    pub counters: IndexVec<CoreId, Arc<Counters>>,
    pub sockets: &'a Sockets,
    pub duration: Option<Nanos>,
    /// It is freed once the threads have their thread-locals, and so is left for the steps.
    pub spare_heap: SpareHeap,
}

pub struct Running {
    pub cores: Cores,
    pub server: Thread,
}

/// The ordinary threads' ends of the rings.
pub struct Ends {
    pub from_server: rtrb::Consumer<Box<Connection>>,
    pub to_server: rtrb::Producer<Box<Connection>>,
    /// One for each core.
    pub recorders: Vec<Recorder>,
}

/// The `bodies` are in the order of their [places](Address::place).
pub fn launch(setting: Setting, bodies: Vec<Body>) -> Result<(Running, Ends), Error> {
    let Setting { partition, grant, sockets, .. } = setting;
    let (cores, ends): (Vec<_>, Vec<_>) = prepare_cores(&setting, bodies)?.into_iter().unzip();
    let all = Cores(IndexSlice::new(&*Vec::from_iter(cores.iter().map(|it| it.runtime)).leak()));

    let (to_responder, from_server) = rtrb::RingBuffer::new(MAX_CONNECTIONS);
    let (to_server, from_responder) = rtrb::RingBuffer::new(MAX_CONNECTIONS);
    let (ends, recorders): (Vec<_>, _) = ends.into_iter().unzip();
    let listeners = sockets.listeners().map_err(Error::cannot("share the socket"))?;
    let is_real_time = grant.serves_in_real_time();
    let server =
        Server::new(listeners, Rings { to_responder, from_responder }, (all, ends), is_real_time);
    // A real-time thread may not free memory either.
    let server = Box::leak(Box::new(server.map_err(Error::cannot("watch the socket"))?));
    let own_thread =
        (!grant.has_one_cpu()).then(|| Parked::spawn("server", None, 0)).transpose()?;
    own_thread
        .as_ref()
        .unwrap_or(&cores[0].threads[ThreadId::DECIDER])
        .assign(move || server.run());

    sys::heap::keep();
    drop(setting.spare_heap);
    grant.lock_memory()?;
    own_thread.iter().filter(|_| is_real_time).try_for_each(|it| it.promote(duty::PRIORITY))?;
    let server = start(cores, own_thread)?;
    tracing::info!("{}", describe(partition, grant));
    Ok((Running { cores: all, server }, Ends { from_server, to_server, recorders }))
}

fn prepare_cores(setting: &Setting, bodies: Vec<Body>) -> Result<Vec<(Core, core::Ends)>, Error> {
    let Setting { partition, layouts, counters, grant, duration, .. } = setting;
    let (common, relays) = common(partition)
        .and_then(|common| Ok((common, relay::connect(partition, layouts, counters)?)))
        .map_err(Error::cannot("make an eventfd"))?;
    let mut shares: IndexVec<CoreId, _> = layouts.iter().map(|_| Vec::new()).collect();
    for (place, body) in bodies.into_iter().enumerate() {
        shares[Address::at(partition, place).core].push(body);
    }
    let clocks = Clock::for_cores(layouts.len(), layouts[0].plan.machine().clock_slew);
    let end = duration.map_or(Instant::NEVER, |duration| Instant::START + duration);
    let prepare = |(((id, bodies), (routes, inboxes)), clock)| {
        let (layout, counters) = (Arc::clone(&layouts[id]), Arc::clone(&counters[id]));
        Core::prepare(
            Parts { id, common, layout, counters, clock, routes, inboxes, bodies },
            grant,
            end,
        )
    };
    shares.into_iter_enumerated().zip(relays).zip(clocks).map(prepare).collect()
}

fn common(partition: &Arc<Partition>) -> nix::Result<&'static Common> {
    Ok(Box::leak(Box::new(Common {
        partition: Arc::clone(partition),
        server_notifier: Notifier::new()?,
        server_wakeup: SafeNotifier::new()?,
        writes_notifier: Notifier::new()?,
        responder_notifier: Notifier::new()?,
    })))
}

/// Fixes the first release and starts the threads. Returns the server's.
fn start(cores: Vec<Core>, server: Option<Parked>) -> Result<Thread, Error> {
    cores.iter().try_for_each(Core::promote)?;
    let threads = cores.iter().map(|core| core.threads.len() as u64).sum::<u64>();
    // The kernel's tick falls on whole milliseconds, and releases need not share its interrupt.
    let earliest = sys::monotonic() + Nanos::millis(5) + Nanos::micros(200) * threads;
    let epoch = Nanos(earliest.0.next_multiple_of(1_000_000)) + Nanos::micros(250);
    cores.iter().for_each(|core| core.runtime.shared.clock.start_at(epoch));
    let parked = cores.into_iter().flat_map(|core| core.threads.into_iter().chain(core.courier));
    let mut started = Vec::from_iter(parked.map(Parked::start));
    Ok(server.map_or_else(|| started.swap_remove(ThreadId::DECIDER.index()), Parked::start))
}

fn describe(partition: &Partition, grant: &Grant) -> String {
    let count = |number, noun| format!("{number} {noun}{}", if number == 1 { "" } else { "s" });
    let shares = partition.cores.iter().zip(&grant.cpus).map(|(core, cpu)| {
        let (tasks, sets) = (count(core.tasks.len(), "task"), count(core.plan.sets().len(), "set"));
        format!("{tasks} in {sets} on CPU {cpu}")
    });
    let place = match grant.other_cpus.is_empty() {
        true if grant.has_one_cpu() => "the same CPU, since it has no other",
        true => "their idle time, since it has no other CPU",
        false => "other CPUs",
    };
    format!("{}; clients are served from {place}", Vec::from_iter(shares).join(", "))
}
