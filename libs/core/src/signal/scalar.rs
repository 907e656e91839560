//! Single numbers: their types, their bytes and their text.

use std::fmt;

use serde::{Deserialize, Serialize, Serializer};

/// The type of a field, or of each item of an array.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[expect(missing_docs, reason = "each is the Rust type of that name")]
pub enum Scalar {
    Bool,
    I8,
    I16,
    I32,
    I64,
    U8,
    U16,
    U32,
    U64,
    F32,
    F64,
}

/// A value of a [`Scalar`]. Only those of one type can be compared.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Number {
    /// A `bool`.
    Bool(bool),
    /// Any integer.
    Whole(i128),
    /// An `f32`.
    Single(f32),
    /// An `f64`.
    Double(f64),
}

impl Scalar {
    /// Its size in bytes, which is also its alignment.
    pub const fn size(self) -> usize {
        match self {
            Self::Bool | Self::I8 | Self::U8 => 1,
            Self::I16 | Self::U16 => 2,
            Self::I32 | Self::U32 | Self::F32 => 4,
            Self::I64 | Self::U64 | Self::F64 => 8,
        }
    }

    /// Its name in a task file.
    pub const fn name(self) -> &'static str {
        ["bool", "i8", "i16", "i32", "i64", "u8", "u16", "u32", "u64", "f32", "f64"][self as usize]
    }

    /// Every type.
    pub const ALL: [Self; 11] = {
        use Scalar::*;
        [Bool, I8, I16, I32, I64, U8, U16, U32, U64, F32, F64]
    };

    /// Whether it is an integer that can be negative.
    pub fn is_signed(self) -> bool {
        matches!(self, Self::I8 | Self::I16 | Self::I32 | Self::I64)
    }

    /// Its least and its greatest finite value.
    pub fn range(self) -> [Number; 2] {
        let bits = 8 * self.size();
        match self {
            Self::Bool => [false, true].map(Number::Bool),
            Self::F32 => [f32::MIN, f32::MAX].map(Number::Single),
            Self::F64 => [f64::MIN, f64::MAX].map(Number::Double),
            _ if self.is_signed() => [-1 << (bits - 1), (1 << (bits - 1)) - 1].map(Number::Whole),
            _ => [0, (1 << bits) - 1].map(Number::Whole),
        }
    }

    /// The value at the start of `bytes`.
    pub fn read(self, bytes: &[u8]) -> Number {
        macro_rules! read {
            ($type:ty) => {
                <$type>::from_ne_bytes(*bytes.first_chunk().expect("a value lies within its type"))
            };
        }
        match self {
            Self::Bool => Number::Bool(bytes[0] != 0),
            Self::I8 => Number::Whole(read!(i8).into()),
            Self::I16 => Number::Whole(read!(i16).into()),
            Self::I32 => Number::Whole(read!(i32).into()),
            Self::I64 => Number::Whole(read!(i64).into()),
            Self::U8 => Number::Whole(read!(u8).into()),
            Self::U16 => Number::Whole(read!(u16).into()),
            Self::U32 => Number::Whole(read!(u32).into()),
            Self::U64 => Number::Whole(read!(u64).into()),
            Self::F32 => Number::Single(read!(f32)),
            Self::F64 => Number::Double(read!(f64)),
        }
    }

    /// Puts a `number` of this type at the start of `bytes`.
    pub fn write(self, number: Number, bytes: &mut [u8]) {
        let bits = match number {
            Number::Bool(flag) => flag.into(),
            Number::Whole(whole) => whole as u64,
            Number::Single(real) => real.to_bits().into(),
            Number::Double(real) => real.to_bits(),
        };
        let bytes = &mut bytes[..self.size()];
        bytes.copy_from_slice(&bits.to_le_bytes()[..self.size()]);
        if cfg!(target_endian = "big") {
            bytes.reverse();
        }
    }

    /// Reads a finite value. The error completes a sentence that begins with the text.
    pub fn parse(self, text: &str) -> Result<Number, String> {
        let text = text.trim();
        if self == Self::Bool {
            return match text.to_lowercase().as_str() {
                "true" | "1" => Ok(Number::Bool(true)),
                "false" | "0" => Ok(Number::Bool(false)),
                _ => Err("is neither true nor false".into()),
            };
        }
        let decimal = in_decimal(text);
        let text = decimal.as_deref().unwrap_or(text);
        let real: f64 = text.parse().map_err(|_| "is not a number")?;
        let number = match self {
            _ if !real.is_finite() => return Err("is not finite".into()),
            Self::F32 => Number::Single(text.parse().unwrap_or(real as f32)),
            Self::F64 => Number::Double(real),
            _ if real.fract() != 0.0 => return Err("is not a whole number".into()),
            _ => Number::Whole(text.parse().unwrap_or(real as i128)),
        };
        let [least, most] = self.range();
        let may_be_rounded = matches!(number, Number::Whole(whole) if whole.unsigned_abs() >= 1 << 53)
            && text.parse::<i128>().is_err();
        match (least..=most).contains(&number) {
            true if may_be_rounded => Err("may have been rounded; write it in digits alone".into()),
            true => Ok(number),
            false => {
                Err(format!("does not fit in {}, which is from {least} to {most}", self.name()))
            }
        }
    }
}

/// The digits of a whole number that is written as `0x1F`, `0o37` or `0b11111`, with or without a sign.
fn in_decimal(text: &str) -> Option<String> {
    let (sign, text) = text.split_at(usize::from(text.starts_with(['+', '-'])));
    let (prefix, digits) = text.split_at_checked(2).filter(|it| !it.1.starts_with('+'))?;
    let radix = match prefix {
        "0x" | "0X" => 16,
        "0o" => 8,
        "0b" => 2,
        _ => return None,
    };
    Some(format!("{sign}{}", u128::from_str_radix(digits, radix).ok()?))
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bool(flag) => flag.fmt(f),
            Self::Whole(whole) => whole.fmt(f),
            // Unlike `Display`, this has an exponent where one is needed.
            Self::Single(real) => write!(f, "{real:?}"),
            Self::Double(real) => write!(f, "{real:?}"),
        }
    }
}

/// JSON has no number that is not finite, so those are strings.
impl Serialize for Number {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let word = |real: f64| match real {
            f64::INFINITY => "Infinity",
            f64::NEG_INFINITY => "-Infinity",
            _ => "NaN",
        };
        match *self {
            Self::Bool(flag) => serializer.serialize_bool(flag),
            Self::Whole(whole @ 0..) => serializer.serialize_u64(whole as u64),
            Self::Whole(whole) => serializer.serialize_i64(whole as i64),
            Self::Single(real) if real.is_finite() => serializer.serialize_f32(real),
            Self::Double(real) if real.is_finite() => serializer.serialize_f64(real),
            Self::Single(real) => serializer.serialize_str(word(real.into())),
            Self::Double(real) => serializer.serialize_str(word(real)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_type_holds_both_ends_of_its_range_as_text_and_as_bytes() {
        for scalar in Scalar::ALL {
            assert_eq!(serde_json::to_value(scalar).unwrap(), scalar.name());
            for end in scalar.range() {
                let mut bytes = vec![0xAA; scalar.size()];
                scalar.write(scalar.parse(&end.to_string()).unwrap(), &mut bytes);
                assert_eq!(scalar.read(&bytes), end);
                assert_eq!(scalar.parse(&serde_json::to_string(&end).unwrap()), Ok(end));
            }
        }
    }

    #[test]
    fn nothing_is_rounded_into_a_range_or_to_a_whole_number() {
        for (scalar, text, cause) in [
            (Scalar::U8, "256", "does not fit"),
            (Scalar::U64, "-1", "does not fit"),
            (Scalar::U64, "18446744073709551616", "does not fit"),
            (Scalar::I64, "1e300", "does not fit"),
            (Scalar::F32, "1e39", "does not fit"),
            (Scalar::U64, "9007199254740993.0", "rounded"),
            (Scalar::I32, "1.5", "not a whole number"),
            (Scalar::F64, "1e999", "not finite"),
            (Scalar::F64, "NaN", "not finite"),
            (Scalar::F64, "1,5", "not a number"),
            (Scalar::Bool, "2", "neither"),
            (Scalar::I16, "0xFFFF", "does not fit"),
            (Scalar::U16, "0x", "not a number"),
            (Scalar::U16, "0x+1", "not a number"),
        ] {
            assert!(scalar.parse(text).unwrap_err().contains(cause), "{text}");
        }
        assert_eq!(Scalar::I16.parse("-3e2"), Ok(Number::Whole(-300)));
    }

    #[test]
    fn a_whole_number_may_be_in_hex_octal_or_binary() {
        for (text, whole) in
            [("0x000F", 15), ("0Xff", 255), ("-0x10", -16), ("0o17", 15), ("0b110", 6), ("010", 10)]
        {
            assert_eq!(Scalar::I16.parse(text), Ok(Number::Whole(whole)));
        }
        assert_eq!(Scalar::U64.parse("0xFFFFFFFFFFFFFFFF"), Ok(Scalar::U64.range()[1]));
    }
}
