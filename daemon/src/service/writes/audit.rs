//! The log's account of who set what.

use std::collections::BTreeMap;

use rtsched_core::signal::{Change, Refusal};
use rtsched_core::{Instant, Nanos};

use crate::service::log::Limiter;
use crate::sys;

/// In each window, so many of one user's writes of one setpoint get a line, and the rest share one. So
/// no stream of writes hides another's.
const WINDOW: Nanos = Nanos::secs(5);
const LINES: u64 = 5;
const LONGEST: usize = 400;

pub(super) struct Audit {
    /// By user and setpoint.
    streams: BTreeMap<(u32, String), Stream>,
    refusals: Limiter,
}

struct Stream {
    until: Nanos,
    writes: u64,
    last: (i32, Vec<Change>, Instant),
}

impl Default for Audit {
    fn default() -> Self {
        Self { streams: BTreeMap::new(), refusals: Limiter::new("refused writes") }
    }
}

impl Audit {
    pub fn write(
        &mut self,
        (uid, pid): (u32, i32),
        setpoint: &str,
        changes: &[Change],
        at: Instant,
    ) {
        let first =
            || Stream { until: sys::monotonic() + WINDOW, writes: 0, last: Default::default() };
        let stream = self.streams.entry((uid, setpoint.into())).or_insert_with(first);
        (stream.writes, stream.last) = (stream.writes + 1, (pid, changes.into(), at));
        if stream.writes <= LINES {
            tracing::info!(
                "{at}: uid {uid}, process {pid}, set \"{setpoint}\": {}",
                describe(changes)
            );
        }
    }

    pub fn refusal(&mut self, (uid, pid): (u32, i32), refusal: &Refusal) {
        if self.refusals.allows() {
            tracing::warn!("refused a write by uid {uid}, process {pid}: {refusal}");
        }
    }

    pub fn tend(&mut self) {
        if !self.streams.is_empty() {
            self.close(sys::monotonic());
        }
    }

    fn close(&mut self, now: Nanos) {
        self.streams.retain(|(uid, setpoint), Stream { until, writes, last: (pid, changes, at) }| {
            if *until <= now && *writes > LINES {
                let (more, changes) = (*writes - LINES, describe(changes));
                tracing::info!("{at}: uid {uid} set \"{setpoint}\" {more} more times, last from process {pid}: {changes}");
            }
            *until > now
        });
    }
}

impl Drop for Audit {
    fn drop(&mut self) {
        self.close(Nanos::MAX);
    }
}

/// They have been taken, so they are ASCII but for their white space.
fn describe(changes: &[Change]) -> String {
    let each = changes.iter().map(|Change(path, value)| format!("{path}={value}").replace('"', ""));
    let text = Vec::from_iter(each).join(" ");
    text.char_indices().nth(LONGEST).map_or(text.clone(), |(end, _)| format!("{}...", &text[..end]))
}
