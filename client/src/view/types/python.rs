//! A module of `ctypes` structures, which can stand over an input's or an output's own bytes.

use rtsched_core::signal::{Field, Scalar};

use super::definition::{Definition, NOTICE, OF_STAMPS, escaped};

const RESERVED: &str = "and as assert async await break class continue def del elif else except finally \
    for from global if import in is lambda nonlocal not or pass raise return try while with yield \
    from_address from_buffer from_buffer_copy from_param in_dll";

pub(super) fn render(all: &[Definition]) -> String {
    let structures = String::from_iter(all.iter().map(structure));
    let stamps = String::from_iter(all.iter().map(|it| format!("    \"{}\",\n", it.stamp.0)));
    format!(
        "\"\"\"{NOTICE}\"\"\"\n\nimport ctypes\n\n# {OF_STAMPS}\n__rtsched_stamps__ = (\n{stamps})\n{structures}"
    )
}

fn structure(Definition { name, about, fields, .. }: &Definition) -> String {
    let (name, members) =
        (name.camel_case(), fields.fields().iter().map(member).collect::<String>());
    format!(
        "\n\nclass {name}(ctypes.Structure):\n    \"\"\"{about}\"\"\"\n\n    _fields_ = (\n{members}    )\n"
    )
}

fn member(field: &Field) -> String {
    let scalar = match field.scalar {
        Scalar::Bool => "bool".into(),
        Scalar::F32 => "float".into(),
        Scalar::F64 => "double".into(),
        whole => format!("{}int{}", if whole.is_signed() { "" } else { "u" }, 8 * whole.size()),
    };
    let array = field.count.map(|count| format!(" * {count}")).unwrap_or_default();
    format!("        (\"{}\", ctypes.c_{scalar}{array}),\n", escaped(field, RESERVED))
}
