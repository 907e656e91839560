//! Figures in the few columns that `top` has for them, and their colours.

use ratatui::style::Style;
use ratatui::text::Span;
use rtsched_core::Nanos;

pub(super) const BAD: Style = Style::new().red().bold();
pub(super) const WARNING: Style = Style::new().yellow();

/// Three digits and a unit: `12.3ms`.
pub(super) fn brief(length: Nanos) -> String {
    let (scale, unit) = match length.0 {
        0 => return "0".into(),
        1..1_000 => (1e0, "ns"),
        1_000..999_500 => (1e3, "us"),
        999_500..999_500_000 => (1e6, "ms"),
        _ => (1e9, "s"),
    };
    let value = length.0 as f64 / scale;
    let precision = 10f64.powi(i32::from(value < 100.0) + i32::from(value < 10.0));
    format!("{}{unit}", (value * precision).round() / precision)
}

/// Hours, minutes and seconds.
pub(super) fn clock(length: Nanos) -> String {
    let seconds = length.0 / Nanos::secs(1).0;
    format!("{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}

/// A count in five columns, in `style` unless it is zero.
pub(super) fn counter(number: u64, style: Style) -> Span<'static> {
    let text = match number {
        0 => return "0".into(),
        1..100_000 => number.to_string(),
        100_000..10_000_000 => format!("{}k", number / 1_000),
        10_000_000..10_000_000_000 => format!("{}M", number / 1_000_000),
        _ => format!("{}G", number / 1_000_000_000),
    };
    Span::styled(text, style)
}

/// A bar that fills `width` columns when `share` is 1.
pub(super) fn bar(share: f64, width: usize) -> String {
    let full = (share.clamp(0.0, 1.0) * width as f64).round() as usize;
    "■".repeat(full) + &"·".repeat(width - full)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_keep_three_digits() {
        let lengths = [999, 12_345, 999_700, 2_500_000, 332_400_000, 1_330_000_000_000];
        assert_eq!(
            lengths.map(|n| brief(Nanos(n))),
            ["999ns", "12.3us", "1ms", "2.5ms", "332ms", "1330s"]
        );
    }
}
