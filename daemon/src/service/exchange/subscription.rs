//! What one `watch`, `record` or `events` is sent: each entry up to its end, or else a count of it.

use std::cell::OnceCell;
use std::collections::BTreeMap;

use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{ErrorCode, ErrorReply, Event, EventKind, Failure};
use rtsched_recording::{Class, Content, Entry, Item};

use super::board::{Board, Standing};
use crate::service::json::{Line, line};
use crate::service::outbox::Outbox;

/// With each line of a source, how far its reader had been told before that.
pub type Unsent = Outbox<(usize, Standing)>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Samples,
    Entries,
    Events,
}

impl Form {
    /// A reader that is so many bytes of a class behind misses what comes of that, and is told so later.
    fn room(self) -> usize {
        match self {
            Self::Samples => 1 << 20,
            Self::Entries => 8 << 20,
            Self::Events => 256 << 10,
        }
    }
}

pub struct Subscription {
    pub form: Form,
    sources: BTreeMap<usize, Followed>,
    /// It has what happens before this.
    end: Instant,
    /// Why it has ended, once it has.
    ending: Option<ErrorCode>,
    /// Whether there may be a loss that it has not been told of; and the board's overflows when it last was.
    is_owed: bool,
    overflows: u64,
}

struct Followed {
    /// In a recorder's manifest.
    place: usize,
    told: Standing,
    /// The serial of its first entry after the end, once that is known.
    limit: u64,
}

/// A source that has changed. However many follow it, its line is made once.
pub struct News<'a> {
    board: &'a Board,
    source: usize,
    /// An expiry is none.
    entry: Option<&'a Entry>,
    line: OnceCell<Line>,
}

impl<'a> News<'a> {
    pub fn new(board: &'a Board, source: usize, entry: Option<&'a Entry>) -> Self {
        Self { board, source, entry, line: OnceCell::new() }
    }
}

impl Subscription {
    /// For all that comes of these `sources` from `now` on.
    pub fn new(
        form: Form,
        board: &Board,
        sources: impl IntoIterator<Item = usize>,
        (now, duration): (Instant, Option<Nanos>),
    ) -> Self {
        let follow = |(place, source)| {
            (source, Followed { place, told: board.standing(source), limit: u64::MAX })
        };
        let sources = sources.into_iter().enumerate().map(follow).collect();
        let end = duration.map_or(Instant::NEVER, |duration| now + duration);
        Self { form, sources, end, ending: None, is_owed: false, overflows: board.overflows }
    }

    pub fn has_ended(&self) -> bool {
        self.ending.is_some()
    }

    /// A recorder asks for its end by closing its half of the connection. Others do that at once, as `socat` does.
    pub fn ends_on_request(&self) -> bool {
        self.form == Form::Entries && !self.has_ended()
    }

    /// Whether [`catch_up`](Self::catch_up) would end it.
    pub fn is_due(&self, now: Instant) -> bool {
        now >= self.end && !self.has_ended()
    }

    pub fn end_by(&mut self, end: Instant) {
        self.end = self.end.min(end);
    }

    /// Adds what its client is to hear of the `news` to what is `unsent`.
    pub fn pass_on(&mut self, news: &News, unsent: &mut Unsent) {
        let &News { board, source, entry, .. } = news;
        let Some(followed) = self.sources.get_mut(&source).filter(|it| it.limit == u64::MAX) else {
            return;
        };
        let (class, standing) = (board.sources[source].class(), board.standing(source));
        if let Some(entry) = entry.filter(|entry| entry.at >= self.end) {
            followed.limit = entry.serial;
        } else if unsent.backlog(class) >= self.form.room() {
            self.is_owed = true;
        } else {
            let before = std::mem::replace(&mut followed.told, standing);
            let text = match (self.form, entry) {
                (Form::Samples, _) => sample(board, source, before, &news.line),
                (Form::Entries, Some(entry)) => {
                    line(&Item::Entry(Entry { source: followed.place, ..entry.clone() }))
                }
                (Form::Events, Some(Entry { content: Content::Event(event), .. })) => {
                    let told = Standing { next: standing.next - event.count(), ..standing };
                    count_events(event.at_ns, (source, before), told, unsent);
                    return unsent.push(line(event), class, Some((source, told)));
                }
                (Form::Entries | Form::Events, _) => return,
            };
            unsent.push(text, class, Some((source, before)));
        }
    }

    /// Counts what it has lost if there is room for that, and ends it if it is time. For that, all that had
    /// ended by `now` must have been passed on.
    pub fn catch_up(&mut self, board: &Board, now: Instant, unsent: &mut Unsent) {
        if now >= self.end {
            self.end(board, now, ErrorCode::Ended, unsent);
        } else if !self.has_ended() && (self.is_owed || self.overflows != board.overflows) {
            self.own_up(board, now, self.form.room(), unsent);
        }
    }

    /// Counts all that it has lost, and adds its last line.
    pub fn end(&mut self, board: &Board, now: Instant, why: ErrorCode, unsent: &mut Unsent) {
        if self.ending.is_some() {
            return;
        }
        self.ending = Some(why);
        self.sources
            .iter_mut()
            .for_each(|(&source, it)| it.limit = it.limit.min(board.counts[source]));
        self.own_up(board, now, usize::MAX, unsent);
        let cause = if why == ErrorCode::Ended {
            "the stream has reached its end"
        } else {
            "the daemon is stopping"
        };
        let last = match self.form {
            Form::Events => line(&Event { at_ns: now, kind: EventKind::Stop, cpu: None }),
            Form::Samples | Form::Entries => line(&ErrorReply { error: Failure::new(why, cause) }),
        };
        unsent.push(last, Class::Notices, None);
    }

    /// Ends it again, with all that is `unsent` as lost.
    pub fn cut_short(&mut self, board: &Board, now: Instant, unsent: &mut Unsent) {
        unsent.withdraw(|(source, before)| {
            _ = self.sources.entry(source).and_modify(|it| it.told = before)
        });
        let why = self.ending.take().unwrap_or(ErrorCode::Stopping);
        self.end(board, now, why, unsent);
    }

    fn own_up(&mut self, board: &Board, now: Instant, room: usize, unsent: &mut Unsent) {
        if self.form == Form::Entries {
            if unsent.backlog(Class::Notices) < room {
                let counts =
                    self.sources.iter().map(|(&source, it)| board.counts[source].min(it.limit));
                unsent.push(
                    line(&Item::Counts(now.min(self.end), counts.collect())),
                    Class::Notices,
                    None,
                );
                (self.is_owed, self.overflows) = (false, board.overflows);
            }
            return;
        }
        (self.is_owed, self.overflows) = (false, board.overflows);
        for (&source, followed) in &mut self.sources {
            let (class, standing) = (board.sources[source].class(), board.standing(source));
            if followed.told == standing
                || followed.told.count >= followed.limit && standing.count > followed.limit
            {
                continue;
            } else if unsent.backlog(class) >= room {
                self.is_owed = true;
                continue;
            }
            let before = std::mem::replace(&mut followed.told, standing);
            match self.form {
                Form::Events => count_events(now, (source, before), standing, unsent),
                _ => unsent.push(
                    board.sample(source, None, board.missing(source, before)),
                    class,
                    Some((source, before)),
                ),
            }
        }
    }
}

/// The latest, for a watcher that has been `told` so far. Those that have missed nothing share one.
fn sample(board: &Board, source: usize, told: Standing, shared: &OnceCell<Line>) -> Line {
    match board.missing(source, told) {
        (0, 0) => shared.get_or_init(|| board.sample(source, None, (0, 0))).clone(),
        missing => board.sample(source, None, missing),
    }
}

/// Takes a reader of events from `before` to `after`, without the events in between.
fn count_events(
    at_ns: Instant,
    (source, before): (usize, Standing),
    after: Standing,
    unsent: &mut Unsent,
) {
    if after.next > before.next {
        let kind = EventKind::Dropped { count: after.next - before.next };
        unsent.push(
            line(&Event { at_ns, kind, cpu: None }),
            Class::Notices,
            Some((source, before)),
        );
    }
}
