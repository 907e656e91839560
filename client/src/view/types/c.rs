//! A header for C and C++.

use rtsched_core::signal::{Field, Scalar, Stamp};

use super::definition::{Definition, NOTICE, OF_STAMPS, escaped};

/// Those of either language, and what their usual headers and compilers define as macros.
const RESERVED: &str = "alignas alignof and and_eq asm auto bitand bitor bool break case catch char \
    char8_t char16_t char32_t class co_await co_return co_yield compl complex concept const const_cast \
    consteval constexpr constinit continue decltype default delete do double dynamic_cast else enum errno \
    explicit export extern false float for friend goto i386 if imaginary inline int int8_t int16_t int32_t \
    int64_t linux long mutable namespace new noexcept noreturn not not_eq nullptr operator or or_eq private \
    protected public register reinterpret_cast requires restrict return short signed sizeof static \
    static_assert static_cast stderr stdin stdout struct switch template this thread_local throw true try \
    typedef typeid typename typeof typeof_unqual uint8_t uint16_t uint32_t uint64_t union unix unsigned using \
    virtual void volatile wchar_t while xor xor_eq";

pub(super) fn render(all: &[Definition]) -> String {
    let includes = "#include <assert.h>\n#include <stdbool.h>\n#include <stdint.h>\n";
    let structures = String::from_iter(all.iter().map(structure));
    let stamps = String::from_iter(all.iter().map(|it| format!("    \"{}\",\n", it.stamp.0)));
    let length = Stamp::LENGTH + 1;
    // This name lets one source include the headers of several task files.
    let unique = all[0].name.snake_case();
    format!(
        "/* {NOTICE} */\n#pragma once\n\n{includes}{structures}
/* {OF_STAMPS} */
#if __has_attribute(retain)
__attribute__((retain))
#endif
__attribute__((used)) static const char {unique}_stamps[][{length}] = {{\n{stamps}}};\n"
    )
}

fn structure(Definition { name, about, fields, .. }: &Definition) -> String {
    let (name, size) = (name.snake_case(), fields.size());
    let members: String = fields.fields().iter().map(member).collect();
    format!(
        "\n/* {about} */\ntypedef struct {name} {{\n{members}}} {name};\n\
         static_assert(sizeof({name}) == {size}, \"the compiler lays it out otherwise\");\n"
    )
}

fn member(field: &Field) -> String {
    let scalar = match field.scalar {
        Scalar::Bool => "bool".into(),
        Scalar::F32 => "float".into(),
        Scalar::F64 => "double".into(),
        whole => format!("{}int{}_t", if whole.is_signed() { "" } else { "u" }, 8 * whole.size()),
    };
    let array = field.count.map(|count| format!("[{count}]")).unwrap_or_default();
    format!("    {scalar} {}{array};\n", escaped(field, RESERVED))
}
