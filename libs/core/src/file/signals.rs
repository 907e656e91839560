//! Types and setpoints.

use serde_json::Value as Json;

use super::format;
use super::limits::MAX_NAME_BYTES;
use super::tree::{Node, Value};
use super::values::{Result, duration};
use crate::diagnostic::{quoted, suggestion};
use crate::signal::{Change, Expiry, Field, MAX_FIELDS, Number, Scalar, Setpoint, Type};

const EXAMPLE: &str = "write its fields, such as {torque: [f64; 6], ok: bool}";

/// The type under `key`, if there is one.
pub(super) fn fields(map: &Node, key: &str) -> Result<Option<Type>> {
    let Some(node) = map.get(key) else { return Ok(None) };
    let entries = node.entries();
    if entries.is_empty() {
        return Err(node.fault(format!("{key} has no fields")).help(EXAMPLE));
    }
    if let Some((extra, _)) = entries.get(MAX_FIELDS) {
        let cause = format!("{} fields are more than the limit of {MAX_FIELDS}", entries.len());
        return Err(extra.fault(cause).help("join fields of one kind into an array"));
    }
    let fields: Vec<_> = entries.iter().map(|(name, of)| field(name, of)).collect::<Result<_>>()?;
    let too_large = |cause| node.fault(format!("{key} {cause}")).help("shorten its arrays");
    Type::try_from(fields).map(Some).map_err(too_large)
}

fn field(name: &Node, of: &Node) -> Result<Field> {
    // YAML reads `[f64; 6]` as a list of one text. JSON has to quote it.
    let array = match (of.items(), of.text()) {
        ([only], _) => only.text(),
        (_, text) => text.and_then(|text| text.trim().strip_prefix('[')?.strip_suffix(']')),
    };
    let (word, count) = match (array.map(|text| text.split_once(';')), of.text()) {
        (Some(Some((word, count))), _) => (word, Some(count)),
        (None, Some(word)) if !of.is_null() && !word.contains(['[', ';']) => (word, None),
        _ => {
            let cause = format!("the field {} has no type that can be read", quoted(text(name)));
            return Err(name.fault(cause).help(
                "write one such as f64, or an array such as [f64; 6]; fields cannot be nested",
            ));
        }
    };
    let items = |count: &str| {
        count.trim().parse().ok().filter(|&count| count > 0).ok_or_else(|| {
            of.fault(format!("an array cannot have {} items", quoted(count.trim())))
                .help("give a whole number from 1 up")
        })
    };
    Ok(Field::new(field_name(name)?, scalar(word.trim(), of)?, count.map(items).transpose()?))
}

fn text(node: &Node) -> &str {
    node.text().unwrap_or_default()
}

/// These are the names that a ROS 2 message allows, and with them C, Rust and Python.
fn field_name(node: &Node) -> Result<&str> {
    let name = text(node);
    let is_word = |word: &str| {
        !word.is_empty() && word.bytes().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit())
    };
    let starts_well = name.starts_with(|c: char| c.is_ascii_lowercase());
    if starts_well && name.split('_').all(is_word) && name.len() <= MAX_NAME_BYTES {
        return Ok(name);
    }
    Err(node.fault(format!("{} cannot be the name of a field", quoted(name))).help(format!(
        "use a to z, digits and single underscores, as in wheel_2: a letter first, and up to \
         {MAX_NAME_BYTES} in all"
    )))
}

fn scalar(word: &str, at: &Node) -> Result<Scalar> {
    Scalar::ALL.into_iter().find(|scalar| scalar.name() == word).ok_or_else(|| {
        let names = Scalar::ALL.map(Scalar::name);
        let meant = match word.to_lowercase().trim_end_matches("_t") {
            "double" => "f64".into(),
            "float" => "f32".into(),
            other => other.replace("uint", "u").replace("int", "i").replace("float", "f"),
        };
        let near = suggestion(&meant, names).filter(|_| meant.len() > 1);
        at.fault(format!("unknown type {}", quoted(word)))
            .help(near.unwrap_or_else(|| format!("use one of: {}", names.join(", "))))
    })
}

pub(super) fn setpoint(raw: &format::Setpoint, at: &Node) -> Result<Setpoint> {
    let (name, fields) = (raw.name.0.clone(), fields(at, "fields")?.unwrap_or_default());
    if fields.size() > Setpoint::MAX_SIZE {
        let help = format!("a setpoint has at most {} bytes; split it", Setpoint::MAX_SIZE);
        return Err(at
            .key("fields")
            .fault(format!("{name:?} has {} bytes", fields.size()))
            .help(help));
    }
    let expires = duration(at, "expires")?;
    // A key left blank must not quietly leave a machine running when its operator has gone.
    if at.key("expires").is_null() {
        return Err(at.key("expires").fault("expires is empty").help("write \"expires: 100ms\""));
    }
    let starts_stale = expires.is_some() && entries(at, "initial").is_empty();
    let (initial, expiry) = (vec![0; fields.size()], Expiry { after: expires, starts_stale });
    let mut setpoint =
        Setpoint { name, fields, initial, expiry, line: at.line, ..Setpoint::default() };
    for (key, range) in entries(at, "limits") {
        let (of, limits) = limits_of(&setpoint, key, range)?;
        if setpoint.limits.insert(of, limits).is_some() {
            return Err(key
                .fault(format!("in limits, {} is given twice", text(key)))
                .help("remove one"));
        }
    }
    for (key, value) in entries(at, "initial") {
        let changed = setpoint.changed(&setpoint.initial, &[Change(text(key).into(), json(value))]);
        setpoint.initial = changed.map_err(|refusal| {
            key.fault(format!("in initial, {refusal}")).help("give a value that a client could set")
        })?;
    }
    refuse_zeros_outside_limits(&setpoint, at).map(|()| setpoint)
}

fn entries<'a>(map: &'a Node, key: &str) -> &'a [(Node, Node)] {
    map.get(key).map_or(&[], Node::entries)
}

fn json(node: &Node) -> Json {
    match &node.value {
        Value::List(items) => items.iter().map(json).collect(),
        _ => text(node).into(),
    }
}

/// The place of a field, and perhaps one of its items.
type Part = (usize, Option<usize>);

fn limits_of(setpoint: &Setpoint, key: &Node, range: &Node) -> Result<(Part, [Number; 2])> {
    const HELP: &str = "give a field's least and greatest value, such as [-2, 2] or [0, .inf]";
    let (name, path) = (&setpoint.name, text(key));
    let fault = |cause: String| key.fault(format!("in limits, {cause}")).help(HELP);
    let (place, item) =
        setpoint.fields.select(path).map_err(|cause| fault(format!("{name:?} {cause}")))?;
    let scalar = setpoint.fields.fields()[place].scalar;
    let end = |node: &Node| match text(node).to_lowercase().trim_start_matches('+') {
        "-.inf" | "-inf" => Ok(scalar.range()[0]),
        ".inf" | "inf" => Ok(scalar.range()[1]),
        text => scalar
            .parse(text)
            .map_err(|cause| fault(format!("{} for {path} {cause}", quoted(text)))),
    };
    match range.items() {
        [least, most] => match [end(least)?, end(most)?] {
            [least, most] if least > most => {
                Err(fault(format!("{least} for {path} is above {most}")))
            }
            limits => Ok(((place, item), limits)),
        },
        _ => Err(fault(format!("{path} does not have two values"))),
    }
}

fn refuse_zeros_outside_limits(setpoint: &Setpoint, at: &Node) -> Result<()> {
    let Some((field, item, [least, most])) = setpoint.first_outside_limits(&setpoint.initial)
    else {
        return Ok(());
    };
    let cause =
        format!("{} starts at 0, outside its limits of {least} to {most}", field.label(item));
    Err(at.key("limits").key(&field.name).fault(cause).help("give it a value under initial"))
}
