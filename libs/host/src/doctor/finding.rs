//! The outcome of a check.

use serde::Serialize;

use crate::Refusal;

/// The outcome of one check.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Finding {
    /// The check's name, which scripts can rely on.
    pub check: &'static str,
    /// How much it matters.
    pub level: Level,
    /// What was found. Names that came from other processes are quoted and escaped.
    pub summary: String,
    /// What to do about it, unless all is well.
    pub fix: Option<String>,
    /// The core that it is about, if there are several.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<usize>,
}

/// How much a finding matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Level {
    /// Nothing to do.
    Ok,
    /// A source of latency that a brief measurement may not show.
    Warning,
    /// The daemon would refuse to start, or could not keep its promise.
    Failure,
}

/// A finding that has yet to be given its check's name.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Ok(String),
    Warning(Refusal),
    Failure(Refusal),
}

impl Verdict {
    pub fn ok(summary: impl Into<String>) -> Self {
        Self::Ok(summary.into())
    }

    pub fn warning(summary: impl Into<String>, fix: impl Into<String>) -> Self {
        Self::Warning(Refusal::new(summary, fix))
    }

    pub fn named(self, check: &'static str) -> Finding {
        let (level, summary, fix) = match self {
            Self::Ok(summary) => (Level::Ok, summary, None),
            Self::Warning(Refusal { cause, fix }) => (Level::Warning, cause, Some(fix)),
            Self::Failure(Refusal { cause, fix }) => (Level::Failure, cause, Some(fix)),
        };
        Finding { check, level, summary, fix, cpu: None }
    }
}

/// The first few of `names`, for a summary of one line.
pub(super) fn some_of(names: &[String]) -> String {
    const SHOWN: usize = 4;
    match names.split_at_checked(SHOWN) {
        Some((shown, rest @ [_, ..])) => format!("{} and {} more", shown.join(", "), rest.len()),
        _ => names.join(", "),
    }
}

/// Panics unless `check` has this level, and its summary or fix holds `words`.
#[cfg(test)]
#[track_caller]
pub(super) fn assert_finds(findings: &[Finding], check: &str, level: Level, words: &str) {
    let finding = findings.iter().find(|finding| finding.check == check).unwrap();
    let text = format!("{} {}", finding.summary, finding.fix.as_deref().unwrap_or_default());
    assert!(finding.level == level && text.contains(words), "{finding:?}");
}
