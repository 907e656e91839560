//! The fields that a user has asked for, as text, CSV or JSON.

use std::collections::BTreeMap;
use std::fmt::Write;

use clap::builder::styling::Style;
use rtsched_core::printable;
use rtsched_core::signal::Type;
use rtsched_protocol::{Field, Sample, SampleOf, Scalar, Signal};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::output::{Colour, WARNING};
use crate::table::Table;
use crate::words::cell;

/// A field, or one item of it.
#[derive(Clone, PartialEq)]
pub(crate) struct Pick {
    pub signal: String,
    pub is_setpoint: bool,
    field: Field,
    item: Option<usize>,
}

impl Pick {
    fn key(&self) -> String {
        self.item.map_or_else(|| self.field.name.clone(), |item| self.field.label(item))
    }

    pub fn label(&self) -> String {
        printable(&format!("{}.{}", self.signal, self.key()))
    }

    /// `None` for a sample of another signal.
    pub fn of<'a>(&self, sample: &'a Sample) -> Option<&'a Value> {
        let whole = sample.value.get(&self.field.name).filter(|_| sample.name == self.signal)?;
        self.item.map_or(Some(whole), |item| whole.get(item))
    }

    fn width(&self) -> usize {
        self.item.map_or(self.field.items(), |_| 1)
    }
}

#[derive(Default)]
pub(crate) struct Selection {
    picks: Vec<Pick>,
    /// Whether any field was named.
    pub is_narrow: bool,
}

impl Selection {
    /// Adds what `path` names of a `signal`, or else all of it.
    pub fn add(&mut self, signal: &Signal, path: Option<&str>) -> Result<(), String> {
        let fields = Type::try_from(signal.fields.clone())?;
        let places = match path {
            Some(path) => vec![fields.select(path)?],
            None => (0..signal.fields.len()).map(|place| (place, None)).collect(),
        };
        for (place, item) in places {
            let (name, field) = (signal.name.clone(), signal.fields[place].clone());
            let pick = Pick { signal: name, is_setpoint: signal.setpoint, field, item };
            self.picks.extend(Some(pick).filter(|pick| !self.picks.contains(pick)));
        }
        self.is_narrow |= path.is_some();
        Ok(())
    }

    pub fn names(&self) -> Vec<&str> {
        let mut names = Vec::from_iter(self.picks.iter().map(|pick| pick.signal.as_str()));
        names.dedup();
        names
    }

    /// One for each number.
    pub fn columns(&self) -> impl Iterator<Item = Pick> {
        self.picks.iter().flat_map(|pick| {
            let items = pick.field.count.filter(|_| pick.item.is_none());
            (0..pick.width())
                .map(move |item| Pick { item: items.map(|_| item).or(pick.item), ..pick.clone() })
        })
    }

    fn values<'a>(&'a self, sample: &'a Sample) -> impl Iterator<Item = (String, &'a Value)> {
        self.picks.iter().filter_map(|pick| pick.of(sample).map(|value| (pick.key(), value)))
    }

    /// The `sample` without the fields that were not asked for.
    pub fn narrow(&self, mut sample: Sample) -> Sample {
        if self.is_narrow {
            sample.value = self.values(&sample).map(|(key, value)| (key, value.clone())).collect();
        }
        sample
    }

    pub fn describe(&self, sample: &Sample, colour: Colour) -> String {
        let what = if self.picks.iter().any(|pick| pick.is_setpoint) { "write" } else { "job" };
        let origin = match sample.job.zip(sample.release_ns) {
            Some((job, at)) => format!("{what} {job}, at t = {at}"),
            None => "no job has ended yet".into(),
        };
        let mut text = format!("{}: {origin}{}\n", printable(&sample.name), marks(sample, colour));
        let widest = self.values(sample).map(|(key, _)| key.len()).max().unwrap_or(0);
        for (key, value) in self.values(sample) {
            text += &colour.paint(Style::new(), &format!("  {key:widest$}  {}", plain(value)));
            text.push('\n');
        }
        text
    }

    pub fn line(&self, sample: &Sample, colour: Colour) -> String {
        let seconds = sample.release_ns.unwrap_or_default().0 as f64 / 1e9;
        let mut text = format!("{seconds:11.6} s  {} {}:", sample.name, cell(sample.job));
        self.values(sample).for_each(|(key, value)| _ = write!(text, " {key}={}", plain(value)));
        format!("{}{}\n", printable(&text), marks(sample, colour))
    }

    pub fn csv_header(&self) -> String {
        let labels = self.columns().map(|column| format!(",{}", csv_text(&column.label())));
        format!("name,job,release_ns,stale,missed{}\n", labels.collect::<String>())
    }

    /// The cells of the other signals are empty.
    pub fn csv_row(&self, sample: &SampleOf<BTreeMap<String, Box<RawValue>>>) -> String {
        let (job, release) = (sample.job.unwrap_or(0), sample.release_ns.unwrap_or_default().0);
        let mut row = format!(
            "{},{job},{release},{},{}",
            csv_text(&sample.name),
            u8::from(sample.stale),
            sample.missed
        );
        for pick in &self.picks {
            let field = sample.value.get(&pick.field.name).filter(|_| sample.name == pick.signal);
            let items = field.map_or("", |raw| raw.get()).trim_matches(['[', ']']).split(',');
            for item in
                items.skip(pick.item.unwrap_or(0)).chain(std::iter::repeat("")).take(pick.width())
            {
                row.extend([",", csv_number(item)]);
            }
        }
        row + "\n"
    }
}

pub(crate) fn number(value: &Value) -> Option<f64> {
    match value {
        &Value::Bool(flag) => Some(flag.into()),
        Value::String(word) => word.parse().ok(),
        other => other.as_f64(),
    }
}

fn plain(value: &Value) -> String {
    value.to_string().replace('"', "")
}

fn marks(sample: &Sample, colour: Colour) -> String {
    let missed = (sample.missed > 0).then(|| format!("{} missed before it", sample.missed));
    let marks = sample.stale.then(|| "stale".into()).into_iter().chain(missed);
    marks.map(|mark: String| format!("  {}", colour.paint(WARNING, &format!("({mark})")))).collect()
}

/// One item in JSON, as a number that `strtod` reads; or else nothing.
fn csv_number(json: &str) -> &str {
    match json {
        "true" => "1",
        "false" => "0",
        "\"NaN\"" | "\"Infinity\"" | "\"-Infinity\"" => json.trim_matches('"'),
        _ if json.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'+' | b'-' | b'.' | b'e')) => {
            json
        }
        _ => "",
    }
}

/// A spreadsheet takes it for text, and for one cell.
fn csv_text(text: &str) -> String {
    let text = format!(
        "{}{}",
        if text.starts_with(['=', '+', '-', '@']) { "'" } else { "" },
        printable(text)
    );
    if text.contains([',', '"']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
}

/// An end that is left open comes as the largest number of its type.
fn range(scalar: Scalar, limits: &Value) -> String {
    let is_open = |end: usize| {
        matches!(scalar, Scalar::F32 | Scalar::F64)
            && scalar.parse(&limits[end].to_string()) == Ok(scalar.range()[end])
    };
    match (is_open(0), is_open(1)) {
        (false, false) => format!(" from {} to {}", limits[0], limits[1]),
        (false, true) => format!(" from {} up", limits[0]),
        (true, false) => format!(" up to {}", limits[1]),
        (true, true) => String::new(),
    }
}

pub(crate) fn catalogue(signals: &[Signal], colour: Colour) -> String {
    let mut table = Table::new(["<signal", "<kind", "<fields"]);
    for signal in signals {
        let kind = match (signal.period_ns, signal.expires_ns) {
            (Some(period), _) => format!("output, every {period}"),
            (None, Some(expires)) => format!("setpoint, lasts {expires}"),
            (None, None) => "setpoint".into(),
        };
        let field = |field: &Field| {
            let of = |path: &str| signal.limits.get(path).map(|limits| range(field.scalar, limits));
            let paths = (0..field.count.unwrap_or(0)).map(|item| format!("{}.{item}", field.name));
            let items = paths
                .take_while(|_| signal.setpoint)
                .filter_map(|path| Some(format!(", {path}{}", of(&path)?)));
            format!("{field}{}{}", of(&field.name).unwrap_or_default(), String::from_iter(items))
        };
        table.row([
            signal.name.clone(),
            kind,
            Vec::from_iter(signal.fields.iter().map(field)).join(", "),
        ]);
    }
    match signals {
        [] => "there is nothing to read: give a task an `output`, or add `setpoints`\n".into(),
        _ => table.render(colour),
    }
}
