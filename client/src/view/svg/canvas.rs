//! SVG markup. Text gets in only through [`Canvas::text`] and [`Canvas::titled`], which escape it.

use std::ops::Range;

use rtsched_core::printable;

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
.critical{stroke:#fb923c}.warm{fill:#fb923c}.bad{fill:#ff7b72}.cross{stroke:#ff7b72}}
";

#[derive(Default)]
pub(super) struct Canvas(String);

impl Canvas {
    pub fn rect(&mut self, class: &str, x: Range<f64>, y: Range<f64>) {
        let (width, height) = (round(x.end - x.start), round(y.end - y.start));
        let (x, y) = (round(x.start), round(y.start));
        let corners = if width.min(height) > 8.0 { r#" rx="2""# } else { "" };
        let size = format!(r#"width="{width}" height="{height}"{corners}"#);
        self.0 += &format!("<rect class=\"{class}\" x=\"{x}\" y=\"{y}\" {size}/>\n");
    }

    pub fn path(&mut self, class: &str, outline: &str) {
        if !outline.is_empty() {
            self.0 += &format!("<path class=\"{class}\" d=\"{outline}\"/>\n");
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
        let (x, y, text) = (round(x), round(y + 4.0), escape(text));
        self.0 += &format!("<text class=\"{class}\" x=\"{x}\" y=\"{y}\">{text}</text>\n");
    }

    /// Gives a tooltip to what `draw` draws.
    pub fn titled(&mut self, title: &str, draw: impl FnOnce(&mut Self)) {
        self.0 += &format!("<g><title>{}</title>", escape(&shorten(title, 160)));
        draw(self);
        self.0 += "</g>\n";
    }

    pub fn finish(self, description: &str, height: f64) -> String {
        let fill = |(index, colour)| format!(".set{index}{{fill:{colour}}}");
        let fills: String = SET_COLOURS.iter().enumerate().map(fill).collect();
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" \
             viewBox=\"0 0 {WIDTH} {height}\" role=\"img\">\n<desc>{}</desc>\n\
             <style>\n{fills}\n{STYLE}</style>\n\
             <rect class=\"page\" x=\".5\" y=\".5\" width=\"{}\" height=\"{}\" rx=\"8\"/>\n{}</svg>\n",
            escape(description),
            WIDTH - 1.0,
            height - 1.0,
            self.0,
        )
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

fn escape(text: &str) -> String {
    // XML cannot hold these two, even as references.
    let text = printable(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
