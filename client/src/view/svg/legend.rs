//! The symbols of a drawing, and the legend that explains those in use.

use std::collections::BTreeSet;

use super::canvas::{Canvas, PADDING, WIDTH, text_width};

const LINE: f64 = 18.0;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Symbol {
    Load,
    Release,
    Deadline,
    Accepted,
    Rejected,
    Waiting,
    Critical,
    Throttled,
    Promise,
    Stall,
    Skipped,
    Overrun,
    Crash,
    Late,
    Window,
    Miss,
}

impl Symbol {
    /// Its meaning, its class, and its outline around its centre.
    pub fn look(self) -> (&'static str, &'static str, &'static str) {
        const PATCH: &str = "m-7-5h14v10h-14z";
        const CROSS: &str = "m-4-4l8 8m0-8l-8 8";
        const DIAMOND: &str = "m0-5l5 5-5 5-5-5z";
        match self {
            Self::Load => ("height: share of the core", "set0", "m-7 5v-4h5v-6h4v8h5v2z"),
            Self::Release => ("release and deadline", "release", "m0 6v-12m-2.5 3l2.5-3 2.5 3"),
            Self::Deadline => ("earlier deadline", "release", "m0-6v12m-2.5-3l2.5 3 2.5-3"),
            Self::Accepted => ("alarm accepted", "ink", "m-5-4h10l-5 8z"),
            Self::Rejected => ("alarm rejected", "pen", "m-4-3.5h8l-4 6.5z"),
            Self::Waiting => ("alarm waits", "waiting", PATCH),
            Self::Critical => ("critical time", "critical", "m0-6v12"),
            Self::Throttled => ("kernel's budget used up", "warm", "m-4-4h3v8h-3zm5 0h3v8h-3z"),
            Self::Promise => ("promised finish", "ink", DIAMOND),
            Self::Stall => ("kernel or host stall", "stall", PATCH),
            Self::Skipped => ("releases skipped", "bad", "m-7-1h14v2h-14z"),
            Self::Overrun => ("overrun", "warm", "m-4-5l9 5-9 5z"),
            Self::Crash => ("crash", "bad", "m-4-4h8v8h-8z"),
            Self::Late => ("late alarm", "bad", DIAMOND),
            Self::Window => ("time that the late job had", "missed", PATCH),
            Self::Miss => ("missed deadline", "cross", CROSS),
        }
    }

    /// Whether it means nothing unless single jobs can be seen.
    pub fn is_detail(self) -> bool {
        matches!(
            self,
            Self::Promise | Self::Critical | Self::Waiting | Self::Throttled | Self::Window
        )
    }

    /// Whether it covers a stretch of time, and so lies behind the jobs.
    pub fn is_span(self) -> bool {
        matches!(self, Self::Waiting | Self::Stall | Self::Skipped | Self::Window)
    }
}

/// The symbols that the drawing uses.
#[derive(Default)]
pub(super) struct Legend(BTreeSet<Symbol>);

impl Legend {
    pub fn add(&mut self, symbol: Symbol) {
        self.0.insert(symbol);
    }

    /// Returns the height of its last line.
    pub fn draw(&self, canvas: &mut Canvas, mut y: f64) -> f64 {
        let mut x = PADDING;
        for (meaning, class, outline) in self.0.iter().map(|symbol| symbol.look()) {
            let width = text_width(meaning) + 34.0;
            if x + width > WIDTH {
                (x, y) = (PADDING, y + LINE);
            }
            canvas.shape(class, x + 7.0, y, outline);
            canvas.text("muted", x + 19.0, y, meaning);
            x += width;
        }
        y
    }
}
