//! Making the channels at start-up, and each body's ends of them.

use std::io;
use std::ptr::NonNull;
use std::sync::Arc;

use rtsched_core::model::{Body, Task};
use rtsched_sdk::abi;

use super::channel::{Channel, Delivery, Kind, NO_FEED, Outline};
use super::{Output, Ports, Reader};

/// So many inputs are handed over within the time of a step.
const FEW_INPUTS: usize = 2;

impl Output {
    /// One that is restorable is kept as if for a consumer of every job, at this `period`.
    fn own_reader(self, period: u64) -> Vec<Kind> {
        Vec::from_iter(self.is_restorable.then_some((period, 0)))
    }

    /// One that no other body reads.
    fn alone(self) -> io::Result<Arc<Channel>> {
        let outline = Outline { period: 1, size: self.size, readers: &self.own_reader(1) };
        Channel::new(&outline, self.is_shared).map(Arc::new)
    }
}

impl Reader {
    fn alone(input: Output) -> io::Result<Self> {
        Ok(Self {
            channel: input.alone()?,
            feed: NonNull::from(&NO_FEED),
            is_in_step: true,
            held: Delivery::default(),
        })
    }

    fn describe(&self) -> abi::Input {
        abi::Input {
            data: self.channel.address(self.held.slot()).cast(),
            size: self.channel.size,
            job: -1,
            stale: 0,
        }
    }
}

impl Ports {
    fn new(channel: Arc<Channel>, readers: Vec<Reader>, keeps_output: bool) -> Self {
        let (inputs, draft) =
            (readers.iter().map(Reader::describe).collect(), channel.claim().unwrap_or(0));
        let has_sole_feed = matches!(&channel.feeds[..], [only] if only.kind.0 <= channel.period);
        let (address, keeps_output) =
            (channel.address(draft), keeps_output || channel.feeds.is_empty());
        let (is_laborious, followers, readers) =
            (readers.len() > FEW_INPUTS, Vec::new(), readers.into());
        Self {
            inputs,
            readers,
            channel,
            has_sole_feed,
            draft,
            address,
            keeps_output,
            is_laborious,
            followers,
            tap: None,
        }
    }

    /// The ports of a body that has no edges. Its `inputs` have what [`fill`](Self::fill) gives them.
    pub fn unconnected(output: Output, inputs: &[Output]) -> io::Result<Self> {
        let readers = inputs.iter().copied().map(Reader::alone).collect::<Result<_, _>>()?;
        Ok(Self::new(output.alone()?, readers, true))
    }

    /// The ports of the `tasks` of all cores, in the order of `outputs`. Each is still to
    /// [`follow`](Self::follow) its `setpoints`.
    pub fn connect(
        tasks: &[Task],
        outputs: &[Output],
        setpoints: &[Output],
    ) -> io::Result<Vec<Self>> {
        let readers = readers(tasks, outputs);
        let channels = outlines(tasks, outputs, &readers).zip(outputs);
        let channels = channels
            .map(|(outline, output)| Channel::new(&outline, output.is_shared).map(Arc::new));
        let channels = channels.collect::<io::Result<Vec<_>>>()?;
        let reader = |(from, kind): (usize, Kind)| {
            let channel = &channels[from];
            let feed = &channel.feeds[channel.feeds.partition_point(|feed| feed.kind < kind)];
            Reader {
                channel: Arc::clone(channel),
                feed: feed.into(),
                is_in_step: kind.0 == channel.period,
                held: Delivery::default(),
            }
        };
        let ports = |((task, output), channel): ((&Task, &Output), _)| {
            let mut readers = Vec::from_iter(edges(task).map(reader));
            for input in task.setpoints.iter().filter(|_| task.body != Body::Burn) {
                readers.insert(input.place, Reader::alone(setpoints[input.index])?);
            }
            Ok(Self::new(channel, readers, !task.needs.overwrites_output && !output.is_kept_apart))
        };
        tasks.iter().zip(outputs).zip(channels.clone()).map(ports).collect()
    }

    /// The bytes that [`connect`](Self::connect) would take.
    pub fn memory(tasks: &[Task], outputs: &[Output]) -> usize {
        outlines(tasks, outputs, &readers(tasks, outputs))
            .map(|outline| outline.bytes())
            .fold(0, usize::saturating_add)
    }
}

/// The producer and the kind of each input. A task that only burns time reads nothing.
fn edges(task: &Task) -> impl Iterator<Item = (usize, Kind)> {
    let inputs = task.inputs.iter().map(|&from| (from, (task.period.0, 0)));
    let delayed = task.delayed_inputs.iter().map(|&from| (from, (task.period.0, 1)));
    inputs.chain(delayed).filter(|_| task.body != Body::Burn)
}

/// Those of each task.
fn readers(tasks: &[Task], outputs: &[Output]) -> Vec<Vec<Kind>> {
    let mut readers =
        Vec::from_iter(tasks.iter().zip(outputs).map(|(task, it)| it.own_reader(task.period.0)));
    tasks.iter().flat_map(edges).for_each(|(from, kind)| readers[from].push(kind));
    readers
}

fn outlines<'a>(
    tasks: &'a [Task],
    outputs: &'a [Output],
    readers: &'a [Vec<Kind>],
) -> impl Iterator<Item = Outline<'a>> {
    let tasks = tasks.iter().zip(outputs).zip(readers);
    tasks.map(|((task, output), readers)| Outline {
        period: task.period.0,
        size: output.size,
        readers,
    })
}
