//! Renderers: each turns a status, an event, a timeline or a plan into text, and does no I/O.
//!
//! Names come from a socket, so every renderer escapes them for its own format.

pub(crate) mod dot;
pub(crate) mod event;
pub(crate) mod metrics;
pub(crate) mod perfetto;
pub(crate) mod samples;
pub(crate) mod scope;
pub(crate) mod svg;
pub(crate) mod top;
pub(crate) mod types;

use rtsched_core::printable;

/// Fills for the sets, in turn, on light or dark. Orange is left to alarms and red to misses.
const SET_COLOURS: [&str; 5] = ["#3b82f6", "#14a89a", "#8b6cf0", "#65a30d", "#6b7c93"];

/// `name` made printable, and cut in the middle to `most` characters: names often differ only at
/// their ends.
fn shorten(name: &str, most: usize) -> String {
    let letters: Vec<char> = printable(name).chars().collect();
    if letters.len() <= most {
        return letters.into_iter().collect();
    }
    let (head, tail) = (most / 2, most.saturating_sub(1) / 2);
    letters[..head].iter().chain(&['…']).chain(&letters[letters.len() - tail..]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_name_keeps_both_ends() {
        assert_eq!(shorten("left_wheel_12", 7), "lef…_12");
        assert_eq!(shorten("모터\n", 7), "모터\\n");
    }
}
