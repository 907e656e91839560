//! Numbers with units, read exactly: no float stands between the text and the nanoseconds.

use super::periods::{Period, nearest};
use crate::diagnostic::quoted;
use crate::model::MAX_DURATION;
use crate::{Nanos, Share};

/// Why some text is not the quantity that was asked for.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}; {help}")]
pub struct QuantityError {
    pub(super) cause: String,
    pub(super) help: &'static str,
}

/// A kind of quantity.
struct Kind {
    /// Spellings in lower case, with the size that they stand for.
    units: &'static [(&'static [&'static str], u128)],
    help: &'static str,
}

const DURATION: Kind = Kind {
    units: &[
        (&["ns", "nsec"], 1),
        // The micro sign and the Greek letter look alike, and keyboards give either.
        (&["us", "usec", "\u{B5}s", "\u{3BC}s"], 1_000),
        (&["ms", "msec"], 1_000_000),
        (&["s", "sec"], 1_000_000_000),
        (&["min"], 60_000_000_000),
        (&["h"], 3_600_000_000_000),
    ],
    help: "write a number and one of ns, us, ms, s, min or h, such as 2.5ms",
};
const RATE: Kind = Kind {
    units: &[(&["hz"], 1), (&["khz"], 1_000)],
    help: "write a number and Hz or kHz, such as 400Hz",
};
const SIZE: Kind = Kind {
    // Nobody who sizes a stack means a power of ten.
    units: &[
        (&["b"], 1),
        (&["kib", "kb", "k"], 1 << 10),
        (&["mib", "mb", "m"], 1 << 20),
        (&["gib", "gb", "g"], 1 << 30),
    ],
    help: "write a number and KiB, MiB or GiB, such as 8MiB",
};
const PERCENT: Kind = Kind { units: &[(&["%"], 10_000)], help: "write a percentage, such as 3%" };

/// Reads a length of time of at most [`MAX_DURATION`], such as `2.5 ms`, to the nearest nanosecond.
pub fn parse_duration(text: &str) -> Result<Nanos, QuantityError> {
    let (above, below) = DURATION.read(text)?;
    match nearest(above, below) {
        0 if above > 0 => Err(fault(text, "is too short", "the shortest duration is 1ns")),
        nanos if nanos <= MAX_DURATION.0.into() => Ok(Nanos(nanos as u64)),
        _ => Err(fault(text, "is too long", "the longest duration is 24h")),
    }
}

/// Reads a rate such as `60Hz`, and gives its exact period.
pub(super) fn parse_rate(text: &str) -> Result<Period, QuantityError> {
    let (above, below) = RATE.read(text)?;
    let nanos = below.checked_mul(Nanos::secs(1).0.into());
    let longest = above.saturating_mul(MAX_DURATION.0.into());
    match nanos.filter(|nanos| (above..=longest).contains(nanos)) {
        Some(nanos) => Ok(Period::new(nanos, above)),
        None => Err(fault(text, "is out of range", "give a rate whose period is 1ns to 24h")),
    }
}

pub(super) fn parse_stack(text: &str) -> Result<usize, QuantityError> {
    let (above, below) = SIZE.read(text)?;
    match nearest(above, below) {
        bytes if (64 << 10..=1 << 30).contains(&bytes) => Ok(bytes as usize),
        _ => Err(fault(text, "is out of range", "give 64KiB to 1GiB")),
    }
}

/// The digits of a quantity as one number, if it has decimals and so may have been cut short.
pub(super) fn decimals(text: &str) -> Option<u64> {
    let number = number_in(text.trim());
    let has_decimals =
        number.split_once('.').is_some_and(|(_, after)| !after.trim_matches('0').is_empty());
    let (digits, _) = decimal(number).filter(|_| has_decimals)?;
    Some(digits.parse().unwrap_or(u64::MAX))
}

pub(super) fn parse_percent(text: &str) -> Result<Share, QuantityError> {
    let (above, below) = PERCENT.read(text)?;
    match nearest(above, below) {
        ppm @ 0..=1_000_000 => Ok(Share::ppm(ppm as u32)),
        _ => Err(fault(text, "is more than the whole core", "give at most 100%")),
    }
}

fn fault(text: &str, cause: &str, help: &'static str) -> QuantityError {
    QuantityError { cause: format!("{} {cause}", quoted(text)), help }
}

impl Kind {
    /// The quantity in the smallest unit, as a numerator and a denominator.
    fn read(&self, text: &str) -> Result<(u128, u128), QuantityError> {
        let refuse = |cause| fault(text, cause, self.help);
        let trimmed = text.trim();
        let number = number_in(trimmed);
        if number.starts_with(['-', '\u{2212}']) {
            return Err(fault(text, "is negative", "remove the minus sign"));
        }
        if number.contains(',') {
            return Err(fault(text, "has a comma", "write fractions with a point, as in 2.5"));
        }
        let (digits, exponent) = decimal(number).ok_or_else(|| refuse("is not a plain number"))?;
        let unit = trimmed[number.len()..].trim_start().to_lowercase();
        let size = match self.units.iter().find(|(spellings, _)| spellings.contains(&&*unit)) {
            Some(&(_, size)) => size,
            None if unit.is_empty() => return Err(refuse("has no unit")),
            None => return Err(refuse("has the wrong unit")),
        };
        fraction(&digits, exponent, size).ok_or_else(|| refuse("has too many digits"))
    }
}

/// What comes before the unit.
fn number_in(quantity: &str) -> &str {
    quantity.trim_end_matches(|c: char| !c.is_ascii_digit() && c != '.')
}

/// Splits `2.5` or `25e-1` into its digits and their power of ten.
fn decimal(number: &str) -> Option<(String, i64)> {
    let number = number.strip_prefix('+').unwrap_or(number);
    let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let (whole, decimals) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = [whole, decimals].concat();
    let exponent = i64::from(exponent.parse::<i32>().ok()?) - decimals.len() as i64;
    (!digits.is_empty() && digits.bytes().all(|b| b.is_ascii_digit())).then_some((digits, exponent))
}

fn fraction(digits: &str, exponent: i64, size: u128) -> Option<(u128, u128)> {
    let above = digits.parse::<u128>().ok()?.checked_mul(size)?;
    let power = 10u128.checked_pow(exponent.unsigned_abs().try_into().ok()?)?;
    if exponent < 0 { Some((above, power)) } else { Some((above.checked_mul(power)?, 1)) }
}
