//! What the checks found.

use serde::Serialize;

use crate::output::{columns, count, word};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Level {
    Ok,
    /// Worth knowing, but no command changes it.
    Note,
    /// It costs speed or some packets.
    Warning,
    /// The node cannot start, or cannot reach a part of the fabric.
    Fault,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    level: Level,
    text: String,
    /// A shell command. Every warning and fault has one.
    fix: Option<String>,
}

#[derive(Default, Serialize)]
#[serde(transparent)]
pub struct Report(Vec<Finding>);

/// One check's part of the report.
pub struct Check<'a> {
    name: &'static str,
    report: &'a mut Report,
}

impl Check<'_> {
    pub fn note(&mut self, text: String) {
        self.add(Level::Note, text, None);
    }

    pub fn warning(&mut self, text: String, fix: String) {
        self.add(Level::Warning, text, Some(fix));
    }

    pub fn fault(&mut self, text: String, fix: String) {
        self.add(Level::Fault, text, Some(fix));
    }

    /// Ends the check, and says `text` if it found nothing.
    pub fn otherwise(mut self, text: impl Into<String>) {
        if self.report.0.last().is_none_or(|finding| finding.check != self.name) {
            self.add(Level::Ok, text.into(), None);
        }
    }

    fn add(&mut self, level: Level, text: String, fix: Option<String>) {
        self.report.0.push(Finding { check: self.name, level, text, fix });
    }
}

impl Report {
    pub fn check(&mut self, name: &'static str) -> Check<'_> {
        Check { name, report: self }
    }

    pub fn count(&self, level: Level) -> usize {
        self.0.iter().filter(|finding| finding.level == level).count()
    }

    pub fn text(&self) -> String {
        let lines = self.0.iter().flat_map(|finding| {
            let found = [word(finding.level), finding.check.to_owned(), finding.text.clone()];
            let fix = finding.fix.as_ref().map(|fix| ["".into(), "".into(), format!("fix: {fix}")]);
            std::iter::once(found).chain(fix)
        });
        let faults = count(self.count(Level::Fault), "fault");
        format!("{}\n\n{faults}, {}", columns(lines), count(self.count(Level::Warning), "warning"))
    }
}
