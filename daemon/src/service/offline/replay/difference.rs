//! Comparing a step with what was recorded of it.

use rtsched_core::signal::{Field, Type};
use rtsched_recording::Source;

use crate::executive::Ending;

pub struct Comparison {
    /// Each field as it was recorded, and where it now starts.
    fields: Vec<(Field, usize)>,
    /// The sizes then and now, if nothing can be compared since they differ.
    sizes: Option<[usize; 2]>,
}

impl Comparison {
    /// Fields go by name, so one can be added. The output now has this `size`, and perhaps a type.
    pub fn new(recorded: &Source, now: Option<&Type>, size: usize) -> Self {
        let (name, before) = (&recorded.name, recorded.layout());
        let in_place =
            |of: &Type| of.fields().iter().map(|field| (field.clone(), field.offset)).collect();
        let (Some(now), Some(_)) = (now, &recorded.fields) else {
            let sizes = (size != recorded.size).then_some([recorded.size, size]);
            return Self { fields: in_place(now.unwrap_or(&before)), sizes };
        };
        let pair = |old: &Field| {
            let is_same = |new: &&Field| {
                (&new.name, new.scalar, new.count) == (&old.name, old.scalar, old.count)
            };
            let new = now.fields().iter().find(is_same);
            new.map(|new| (old.clone(), new.offset)).ok_or_else(|| old.to_string())
        };
        let (mut fields, mut gone) = (Vec::new(), Vec::new());
        before
            .fields()
            .iter()
            .map(pair)
            .for_each(|it| it.map_or_else(|it| gone.push(it), |it| fields.push(it)));
        if !gone.is_empty() {
            tracing::warn!("\"{name}\" no longer has {}, so that is not compared", gone.join(", "));
        }
        Self { sizes: fields.is_empty().then_some([recorded.size, size]), fields }
    }

    /// How a step with this `ending` and `output` differs from one that returned `code` and the `recorded` output.
    pub fn difference(
        &self,
        (ending, output): (Ending, &[u8]),
        (code, recorded): (i32, &[u8]),
    ) -> Option<String> {
        match (ending, self.sizes) {
            (Ending::Crashed | Ending::Absent, _) => {
                Some(format!("its process dies, and was recorded as returning {code}"))
            }
            (Ending::Returned(now), _) if now != code => {
                Some(format!("it returns {now}, and was recorded as returning {code}"))
            }
            _ if code != 0 => None,
            (_, Some([before, now])) => Some(format!(
                "its output of {now} bytes has nothing in common with the {before} that were recorded"
            )),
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
