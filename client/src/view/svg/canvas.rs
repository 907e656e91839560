//! The shapes that a drawing is made of, and their style.

use std::ops::Range;

use rtsched_core::printable;
use svg::node::element::{Element, Group, Path, Rectangle, Style};
use svg::node::{Children, Text};
use svg::{Document, Node};

use crate::view::{SET_COLOURS, shorten};

pub(super) const WIDTH: f64 = 880.0;
pub(super) const PADDING: f64 = 20.0;

/// The drawing has its own background, so it is legible even on a page of the other scheme.
const STYLE: &str = "\
text{font:12px system-ui,'Segoe UI',Helvetica,Arial,sans-serif;fill:#1f2328}
.page{fill:#fff;stroke:#d1d9e0}.band{fill:#818b98;fill-opacity:.08}
.heading{font-size:15px;font-weight:600}.muted{font-size:11px;fill:#59636e}
.note{font-size:11px}.end{text-anchor:end}.middle{text-anchor:middle}
.grid{stroke:#818b98;stroke-opacity:.2}.release{stroke:#59636e;fill:none}
.alarm{fill:#f59e0b}.waiting{fill:#f59e0b;fill-opacity:.22}
.ink{fill:#1f2328}.pen{stroke:#1f2328;stroke-width:1.5;fill:none}
.critical{stroke:#c2410c;stroke-width:1.5;stroke-dasharray:4 3}.warm{fill:#c2410c}
.bad{fill:#d1242f}.cross{stroke:#d1242f;stroke-width:2;fill:none}
.missed{fill:#e5484d;fill-opacity:.2}.stall{fill:#d946ef;fill-opacity:.25}
.halo{stroke:#fff;stroke-width:4.5;stroke-linecap:round;stroke-linejoin:round}
.window{fill:none;stroke:#1f2328}.leader{stroke:#818b98;stroke-opacity:.6}
@media (prefers-color-scheme:dark){
text,.ink{fill:#e6edf3}.page{fill:#0d1117;stroke:#3d444d}.muted{fill:#9198a1}
.halo{stroke:#0d1117}.release{stroke:#9198a1}.pen,.window{stroke:#e6edf3}
.critical{stroke:#fb923c}.warm{fill:#fb923c}.bad{fill:#ff7b72}.cross{stroke:#ff7b72}}";

#[derive(Default)]
pub(super) struct Canvas(Children);

impl Canvas {
    pub fn rect(&mut self, class: &str, x: Range<f64>, y: Range<f64>) {
        let (width, height) = (round(x.end - x.start), round(y.end - y.start));
        let mut rect = rectangle(class, round(x.start), round(y.start), width, height);
        if width.min(height) > 8.0 {
            rect.assign("rx", 2);
        }
        self.0.push(rect.into());
    }

    pub fn path(&mut self, class: &str, outline: &str) {
        if !outline.is_empty() {
            self.0.push(Path::new().set("class", class).set("d", outline).into());
        }
    }

    /// An outline in relative steps, from `x`, `y`.
    pub fn shape(&mut self, class: &str, x: f64, y: f64, steps: &str) {
        self.path(class, &format!("M{} {}{steps}", round(x), round(y)));
    }

    pub fn vertical(&mut self, class: &str, x: f64, y: Range<f64>) {
        self.shape(class, x, y.start, &format!("V{}", round(y.end)));
    }

    /// Text whose middle is at the height `y`.
    pub fn text(&mut self, class: &str, x: f64, y: f64, text: &str) {
        let mut text = with_text("text", text);
        text.assign("class", class);
        text.assign("x", round(x));
        text.assign("y", round(y + 4.0));
        self.0.push(text.into());
    }

    /// Gives a tooltip to what `draw` draws.
    pub fn titled(&mut self, title: &str, draw: impl FnOnce(&mut Self)) {
        let mut inside = Self::default();
        draw(&mut inside);
        let group = Group::new().add(with_text("title", &shorten(title, 160)));
        self.0.push(inside.0.into_iter().fold(group, Group::add).into());
    }

    pub fn finish(self, description: &str, height: f64) -> String {
        let fill = |(index, colour)| format!(".set{index}{{fill:{colour}}}");
        let fills: String = SET_COLOURS.iter().enumerate().map(fill).collect();
        let page = Document::new()
            .set("width", WIDTH)
            .set("height", height)
            .set("viewBox", (0, 0, WIDTH, height))
            .set("role", "img")
            .add(with_text("desc", description))
            .add(Style::new(format!("{fills}\n{STYLE}")))
            .add(rectangle("page", 0.5, 0.5, WIDTH - 1.0, height - 1.0).set("rx", 8));
        format!("{}\n", self.0.into_iter().fold(page, Document::add))
    }
}

/// The class that fills with a set's colour.
pub(super) fn set_class(set: usize) -> String {
    format!("set{}", set % SET_COLOURS.len())
}

/// Room enough for `text` in small type, whichever font the reader has.
pub(super) fn text_width(text: &str) -> f64 {
    crate::table::width(text) as f64 * 6.2
}

pub(super) fn round(pixels: f64) -> f64 {
    (pixels * 10.0).round() / 10.0
}

fn rectangle(class: &str, x: f64, y: f64, width: f64, height: f64) -> Rectangle {
    let placed = Rectangle::new().set("class", class).set("x", x).set("y", y);
    placed.set("width", width).set("height", height)
}

fn with_text(tag: &str, text: &str) -> Element {
    // XML cannot hold these two, even as references.
    let text = printable(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
    let mut element = Element::new(tag);
    element.append(Text::new(text));
    element
}
