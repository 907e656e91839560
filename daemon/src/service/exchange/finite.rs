//! The warning for a typed output that holds a NaN or an infinity. It is given once for each field.

use rtsched_core::signal::{Field, Scalar};
use rtsched_recording::{Content, Entry, Source};

use crate::service::log::Limiter;

pub struct FiniteWatch {
    /// By source, the fields of floats that have been finite so far.
    fields: Vec<Vec<Field>>,
    limiter: Limiter,
}

impl FiniteWatch {
    pub fn new(sources: &[Source]) -> Self {
        let floats = |source: &Source| {
            let all = source.fields.iter().flat_map(|it| it.fields());
            all.filter(|it| matches!(it.scalar, Scalar::F32 | Scalar::F64)).cloned().collect()
        };
        Self {
            fields: sources.iter().map(floats).collect(),
            limiter: Limiter::new("outputs that are not finite"),
        }
    }

    pub fn check(&mut self, entry: &Entry, name: &str) {
        let Content::Step(step, output) = &entry.content else { return };
        self.fields[entry.source].retain(|field| {
            let Some(item) = output.get(field.span()).and_then(|it| first_not_finite(field.scalar, it)) else {
                return true;
            };
            if self.limiter.allows() {
                let number = field.numbers(output).nth(item).expect("it was just found");
                let (at, job, label) = (entry.at, step.job, field.label(item));
                tracing::warn!(
                    "{at}: \"{name}\" job {job} delivered {label} as {number}, which its consumers read as fresh; \
                     a step that has no valid output should fail"
                );
            }
            false
        });
    }
}

fn first_not_finite(scalar: Scalar, bytes: &[u8]) -> Option<usize> {
    match scalar {
        Scalar::F32 => {
            bytes.as_chunks().0.iter().position(|&it| !f32::from_ne_bytes(it).is_finite())
        }
        _ => bytes.as_chunks().0.iter().position(|&it| !f64::from_ne_bytes(it).is_finite()),
    }
}
