//! Starting the real-time threads: everything is made and locked first, then they are let go.

mod core;

use std::sync::Arc;

use index_vec::IndexVec;
use rtsched_core::partition::Partition;
use rtsched_core::{Instant, Nanos};
use rtsched_executive::counters::Counters;
use rtsched_executive::ids::{CoreId, ThreadId};
use rtsched_executive::layout::Layout;
use rtsched_protocol::MAX_CONNECTIONS;

use self::core::Core;
use super::grant::Grant;
use super::recorder::Recorder;
use super::socket::Sockets;
use super::threads::Parked;
use crate::error::Error;
use crate::rt::body::Body;
use crate::rt::core::Parts;
use crate::rt::linux::Cores;
use crate::rt::server::connection::Connection;
use crate::rt::server::{Rings, Server, duty};
use crate::sys;
use crate::sys::memory::SpareHeap;
use crate::sys::stack::Thread;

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

/// The `bodies` are in the order of their places.
pub fn launch(setting: Setting, bodies: Vec<Body>) -> Result<(Running, Ends), Error> {
    let Setting { partition, grant, sockets, .. } = setting;
    let (cores, ends): (Vec<_>, Vec<_>) = prepare_cores(&setting, bodies)?.into_iter().unzip();
    let all = Cores(Arc::new(cores.iter().map(|it| it.runtime.clone()).collect()));

    let (to_responder, from_server) = rtrb::RingBuffer::new(MAX_CONNECTIONS);
    let (to_server, from_responder) = rtrb::RingBuffer::new(MAX_CONNECTIONS);
    let (ends, recorders): (Vec<_>, _) = ends.into_iter().unzip();
    let listeners = sockets.listeners().map_err(Error::cannot("share the socket"))?;
    let is_real_time = grant.serves_in_real_time();
    let server = Server::new(
        listeners,
        Rings { to_responder, from_responder },
        (all.clone(), ends),
        is_real_time,
    );
    let mut server = server.map_err(Error::cannot("watch the socket"))?;
    let own_thread =
        (!grant.has_one_cpu()).then(|| Parked::spawn("server", None, 0)).transpose()?;
    own_thread.as_ref().unwrap_or(&cores[0].threads[ThreadId::DECIDER]).assign(move |ready| {
        ready();
        server.run();
    });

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
    let parts = Parts::all(partition, layouts, counters, bodies)
        .map_err(Error::cannot("make an eventfd"))?;
    let end = duration.map_or(Instant::NEVER, |duration| Instant::START + duration);
    parts.into_iter().map(|parts| Core::prepare(parts, grant, end)).collect()
}

/// Fixes the first release and starts the threads. Returns the server's.
fn start(cores: Vec<Core>, server: Option<Parked>) -> Result<Thread, Error> {
    cores.iter().try_for_each(Core::promote)?;
    let threads = cores.iter().map(|core| core.threads.len() as u64).sum::<u64>();
    // The kernel's tick falls on whole milliseconds, and releases need not share its interrupt.
    let earliest = sys::monotonic() + Nanos::millis(5) + Nanos::micros(200) * threads;
    let epoch = Nanos(earliest.0.next_multiple_of(1_000_000)) + Nanos::micros(250);
    cores.iter().for_each(|core| core.runtime.shared.clock.start_at(epoch));
    let parked = cores.into_iter().flat_map(|core| core.threads.into_iter().chain(core.waker));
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
