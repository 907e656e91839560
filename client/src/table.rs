//! Columns of text.

use clap::builder::styling::Style;
use ratatui::text::Span;
use rtsched_core::printable;

use crate::output::{Colour, HEADING};

/// A table whose columns line up on the right, but for those that hold words.
pub(crate) struct Table<const N: usize> {
    rows: Vec<(Style, [String; N])>,
    on_left: [bool; N],
    is_optional: [bool; N],
}

impl<const N: usize> Table<N> {
    /// A heading that starts with `<` marks a column of words. One that ends with `?` marks a column that
    /// is left out if all its cells are empty.
    pub fn new(headings: [&str; N]) -> Self {
        let titles = headings.map(|heading| heading.trim_matches(['<', '?']).to_owned());
        Self {
            rows: vec![(HEADING, titles)],
            on_left: headings.map(|heading| heading.starts_with('<')),
            is_optional: headings.map(|heading| heading.ends_with('?')),
        }
    }

    pub fn row(&mut self, cells: [String; N]) {
        self.styled_row(Style::new(), cells);
    }

    pub fn styled_row(&mut self, style: Style, cells: [String; N]) {
        self.rows.push((style, cells.map(|cell| printable(&cell))));
    }

    pub fn render(&self, colour: Colour) -> String {
        let widest = |column: usize| self.rows.iter().map(|(_, row)| width(&row[column])).max();
        let widths: [usize; N] = std::array::from_fn(|column| widest(column).unwrap_or(0));
        let is_used = |column: usize| self.rows[1..].iter().any(|(_, row)| !row[column].is_empty());
        let shown: Vec<_> = (0..N).filter(|&at| !self.is_optional[at] || is_used(at)).collect();
        let line = |(style, row): &(Style, [String; N])| {
            let cells = Vec::from_iter(shown.iter().map(|&column| {
                let (cell, gap) = (&row[column], " ".repeat(widths[column] - width(&row[column])));
                if self.on_left[column] { format!("{cell}{gap}") } else { format!("{gap}{cell}") }
            }));
            colour.paint(*style, cells.join("  ").trim_end()) + "\n"
        };
        self.rows.iter().map(line).collect()
    }
}

/// The terminal columns that `text` takes.
pub(crate) fn width(text: &str) -> usize {
    Span::raw(text).width()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_by_what_a_terminal_shows() {
        let mut table = Table::new(["<task", "C̄"]);
        table.row(["모터".into(), "10".into()]);
        table.row(["\n".into(), "5".into()]);
        assert_eq!(table.render(Colour::Off), "task   C̄\n모터  10\n\\n     5\n");
    }
}
