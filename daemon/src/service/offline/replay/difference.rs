//! Comparing a step with what was recorded of it.

use rtsched_core::signal::{Effects, Field, Type};
use rtsched_executive::step::Ending;
use rtsched_recording::Source;

pub struct Comparison {
    /// Each field as it was recorded, and where it now starts.
    fields: Vec<(Field, usize)>,
    /// Why no output can be the same, if none can.
    misfit: Option<String>,
}

impl Comparison {
    /// Fields go by name, so one can be added. The output now has this `size`, and perhaps a type.
    pub fn new(recorded: &Source, now: Option<&Type>, size: usize) -> Self {
        let before = recorded.layout();
        let in_place =
            |of: &Type| of.fields().iter().map(|field| (field.clone(), field.offset)).collect();
        let (Some(now), Some(_)) = (now, &recorded.fields) else {
            let misfit = (size != recorded.size).then(|| {
                format!("its output has {size} bytes, and was recorded with {}", recorded.size)
            });
            return Self { fields: in_place(now.unwrap_or(&before)), misfit };
        };
        let pair = |old: &Field| {
            let is_same = |new: &&Field| {
                (&new.name, new.scalar, new.count) == (&old.name, old.scalar, old.count)
            };
            let new = now.fields().iter().find(is_same);
            let gone = || format!("its output no longer has {old}");
            new.map(|new| (old.clone(), new.offset)).ok_or_else(gone)
        };
        match before.fields().iter().map(pair).collect() {
            Ok(fields) => Self { fields, misfit: None },
            Err(misfit) => Self { fields: Vec::new(), misfit: Some(misfit) },
        }
    }

    /// How a step with this `ending` and `output` differs from one that returned `code` and the
    /// `recorded` output.
    pub fn difference(
        &self,
        (ending, output): (Ending, &[u8]),
        (code, recorded): (i32, &[u8]),
    ) -> Option<String> {
        match (ending, &self.misfit) {
            (Ending::Crashed | Ending::Absent, _) => {
                Some(format!("its process dies, and was recorded as returning {code}"))
            }
            (Ending::Returned(now), _) if now != code => {
                Some(format!("it returns {now}, and was recorded as returning {code}"))
            }
            _ if code != 0 => None,
            (_, Some(misfit)) => Some(misfit.clone()),
            (_, None) => self.fields.iter().find_map(|(field, offset)| {
                let (size, before) = (field.scalar.size(), &recorded[field.span()]);
                let now = Some(&output[*offset..][..before.len()]).filter(|&now| now != before)?;
                let (item, (now, before)) = now
                    .chunks(size)
                    .zip(before.chunks(size))
                    .enumerate()
                    .find(|(_, (a, b))| a != b)?;
                let [new, old] =
                    match [now, before].map(|bytes| field.scalar.read(bytes).to_string()) {
                        [new, old] if new == old => {
                            [now, before].map(|bytes| format!("{new} with the bytes {bytes:02x?}"))
                        }
                        texts => texts,
                    };
                Some(format!("{} is {new}, and was recorded as {old}", field.label(item)))
            }),
        }
    }
}

/// How what a step has done `now` differs from what it did `before`. Each has the names of the alarms
/// that it raised.
pub fn difference_in_effects(
    (now, mut raised): (Effects, Vec<&str>),
    (before, mut recorded): (Effects, Vec<&str>),
) -> Option<String> {
    raised.sort_unstable();
    recorded.sort_unstable();
    let describe = |names: &[&str], count: u32| match names {
        [] => "no alarm".into(),
        _ if count as usize == names.len() => format!("\"{}\"", names.join("\", \"")),
        _ => format!("\"{}\" {count} times", names.join("\", \"")),
    };
    if (&raised, now.raises) != (&recorded, before.raises) {
        let (now, before) = (describe(&raised, now.raises), describe(&recorded, before.raises));
        Some(format!("it raises {now}, and was recorded as raising {before}"))
    } else if now.payloads != before.payloads {
        Some(format!(
            "it raises {} with another payload than was recorded",
            describe(&raised, now.raises)
        ))
    } else {
        let (now, before) = (now.shift_ns, before.shift_ns);
        (now != before).then(|| format!("it shifts the time base by {now} ns, and was recorded as shifting it by {before} ns"))
    }
}
