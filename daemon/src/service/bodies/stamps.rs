//! Refusing code that was built from other types than the task file has. What `rtsched-ctl types` prints
//! leaves a stamp for each type in the program, whatever its language.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use rtsched_core::Diagnostic;
use rtsched_core::signal::{Stamp, Type};

use super::spec::{FROM_THE_FILE, Spec};

/// A program is read so much at a time, since all that the daemon allocates is locked.
const PIECE: u64 = 64 << 10;

/// The types of a body's output and its inputs, each with its name.
pub(super) struct Expected(Vec<(String, Type)>);

impl Expected {
    pub fn of(Spec { hello, types, .. }: &Spec) -> Self {
        let inputs = types.inputs.iter().map(|(&name, &fields)| (name, fields));
        let all = inputs.chain(types.output.map(|fields| (hello.name.as_str(), fields)));
        Self(all.map(|(name, fields)| (name.into(), fields.clone())).collect())
    }

    /// `found` gives the body's stamps, if they matter.
    pub fn check<S: AsRef<[Stamp]>>(&self, found: impl FnOnce() -> S) -> Result<(), Diagnostic> {
        let Some(found) = (!self.0.is_empty()).then(found) else { return Ok(()) };
        let is_stale = |(name, fields): &&(String, Type)| {
            let right = Stamp::new(name, fields);
            found.as_ref().iter().any(|stamp| right.contradicts(stamp))
        };
        self.0.iter().find(is_stale).map_or(Ok(()), |(name, fields)| {
            let flaw = Diagnostic::new(format!("was built with another type for \"{name}\""));
            Err(flaw.note(format!("its type is now {fields}")).help(FROM_THE_FILE))
        })
    }
}

/// One that cannot be read has none.
pub(super) fn in_program(path: impl AsRef<Path>) -> Vec<Stamp> {
    File::open(path).and_then(search).unwrap_or_default()
}

fn search(mut program: impl Read) -> io::Result<Vec<Stamp>> {
    let (mut bytes, mut found) = (Vec::new(), Vec::new());
    while program.by_ref().take(PIECE).read_to_end(&mut bytes)? > 0 {
        let whole = memchr::memmem::find_iter(&bytes, Stamp::PREFIX)
            .filter_map(|at| bytes[at..].get(..Stamp::LENGTH));
        found.extend(whole.map(|text| Stamp(String::from_utf8_lossy(text).into())));
        bytes.drain(..bytes.len().saturating_sub(Stamp::LENGTH - 1));
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stamp_is_found_once_wherever_the_pieces_part_it() {
        let stamp = Stamp::new("arm", &Type::default());
        for before in (0..=Stamp::LENGTH).map(|length| PIECE - length as u64) {
            let program = io::repeat(0).take(before).chain(stamp.0.as_bytes()).chain(&b"more"[..]);
            assert_eq!(search(program).unwrap(), std::slice::from_ref(&stamp));
        }
    }
}
