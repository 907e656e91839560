//! What one `watch` or `record` is sent.

use std::cell::OnceCell;
use std::collections::{BTreeMap, VecDeque};

use rtsched_core::Instant;
use rtsched_recording::{Entry, Item};

use super::Board;
use crate::service::json::line;

/// A watcher or a recorder that is this many bytes behind misses what comes, and is told so later.
const MAX_BEHIND: usize = 1 << 20;
const MAX_BEHIND_RECORDER: usize = 8 << 20;

pub enum Subscription {
    /// Each source, and the last of its jobs that was sent.
    Watch(BTreeMap<usize, Option<u64>>),
    Record {
        /// Each source, and its place in the client's manifest.
        sources: BTreeMap<usize, usize>,
        has_lost: bool,
        /// The board's, when it was last told the counts.
        overflows: u64,
    },
}

/// A source that has changed. However many watch it, its line is made once.
pub struct News<'a> {
    board: &'a Board,
    source: usize,
    /// An expiry is none.
    entry: Option<&'a Entry>,
    line: OnceCell<Vec<u8>>,
}

impl<'a> News<'a> {
    pub fn new(board: &'a Board, source: usize, entry: Option<&'a Entry>) -> Self {
        Self { board, source, entry, line: OnceCell::new() }
    }
}

impl Subscription {
    /// Adds what its client is to hear of the `news` to what is `unsent`.
    pub fn pass_on(&mut self, news: &News, unsent: &mut VecDeque<u8>) {
        let &News { board, source, entry, .. } = news;
        match self {
            Self::Watch(sources) => {
                let Some(last) = sources.get_mut(&source).filter(|_| unsent.len() < MAX_BEHIND)
                else {
                    return;
                };
                let next = std::mem::replace(last, board.job(source)).map_or(0, |job| job + 1);
                match last.unwrap_or(0).saturating_sub(next) {
                    0 => unsent.extend(news.line.get_or_init(|| board.sample(source, None, 0))),
                    missed => unsent.extend(board.sample(source, None, missed)),
                }
            }
            Self::Record { sources, has_lost, .. } => {
                let Some((&place, entry)) = sources.get(&source).zip(entry) else { return };
                if unsent.len() < MAX_BEHIND_RECORDER {
                    unsent.extend(line(&Item::Entry(Entry { source: place, ..entry.clone() })));
                } else {
                    *has_lost = true;
                }
            }
        }
    }

    /// Tells a recorder that has caught up what it has lost.
    pub fn own_up(&mut self, board: &Board, now: Instant, unsent: &mut VecDeque<u8>) {
        if let Self::Record { sources, has_lost, overflows } = self
            && (*has_lost || *overflows != board.overflows)
            && unsent.len() < MAX_BEHIND_RECORDER
        {
            let counts = sources.keys().map(|&source| board.counts[source]).collect();
            unsent.extend(line(&Item::Counts(now, counts)));
            (*has_lost, *overflows) = (false, board.overflows);
        }
    }
}
