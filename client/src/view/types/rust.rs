//! A module for `rtsched-sdk`. Its `Pod` allows neither padding nor `bool`, so both become bytes.

use rtsched_core::signal::{Field, Scalar, Stamp, Type};

use super::definition::{Definition, NOTICE, OF_STAMPS, escaped};

const RESERVED: &str = "abstract as async await become box break const continue crate do dyn else enum \
    extern false final fn for gen if impl in let loop macro match mod move mut override priv pub ref return \
    self static struct super trait true try type typeof unsafe unsized use virtual where while yield";

pub(super) fn render(all: &[Definition]) -> String {
    let structures = String::from_iter(all.iter().map(structure));
    let stamps = String::from_iter(all.iter().map(|it| format!("        *b\"{}\",\n", it.stamp.0)));
    let (length, count) = (Stamp::LENGTH, all.len());
    format!(
        "// {NOTICE}\n{structures}
// {OF_STAMPS}
const _: () = {{
    #[used]
    #[rustfmt::skip]
    static STAMPS: [[u8; {length}]; {count}] = [\n{stamps}    ];
}};\n"
    )
}

fn structure(Definition { name, about, fields, .. }: &Definition) -> String {
    let (name, size, members) = (name.camel_case(), fields.size(), members(fields));
    format!(
        "
/// {about}
#[allow(dead_code, missing_docs)]
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(C)]
pub struct {name} {{
{members}}}
const _: () = assert!(size_of::<{name}>() == {size});
// SAFETY: it has only numbers, and nothing between them.
unsafe impl rtsched_sdk::Zeroable for {name} {{}}
// SAFETY: as above.
unsafe impl rtsched_sdk::Pod for {name} {{}}
impl Default for {name} {{
    fn default() -> Self {{
        rtsched_sdk::Zeroable::zeroed()
    }}
}}
"
    )
}

fn members(of: &Type) -> String {
    let next_offsets = of.fields().iter().skip(1).map(|field| field.offset).chain([of.size()]);
    let with_padding = |(field, next): (&Field, usize)| match (field.span().end, member(field)) {
        (end, member) if end < next => {
            format!("{member}    pub _padding_{end}: [u8; {}],\n", next - end)
        }
        (_, member) => member,
    };
    of.fields().iter().zip(next_offsets).map(with_padding).collect()
}

fn member(field: &Field) -> String {
    let (note, scalar) = match field.scalar {
        Scalar::Bool => ("    /// 0 is false, and anything else is true.\n", "u8"),
        number => ("", number.name()),
    };
    let of = field.count.map_or(scalar.into(), |count| format!("[{scalar}; {count}]"));
    format!("{note}    pub {}: {of},\n", escaped(field, RESERVED))
}
