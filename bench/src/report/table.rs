//! The report as text. The tables are Markdown, to be pasted.

use std::fmt::{self, Display, Formatter};

use super::{Report, Row, distinct};
use crate::settings::Effort;

impl Display for Report {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let outcome = &self.outcome;
        writeln!(out, "{}", self.machine)?;
        writeln!(out, "Each figure is the median of its rounds, ± half the interquartile range.")?;
        if self.effort == Effort::Smoke {
            writeln!(out, "This was a smoke run: its figures mean nothing.")?;
        }
        for table in distinct(outcome.rows.iter().map(|row| &row.table)) {
            let rows = || outcome.rows.iter().filter(|row| &row.table == table);
            let metrics = distinct(rows().map(|row| (&row.metric, row.unit)));
            let head = metrics.iter().map(|(metric, unit)| format!("{metric}, {unit}"));
            let mut lines = vec![[String::new()].into_iter().chain(head).collect()];
            for subject in distinct(rows().map(|row| &row.subject)) {
                let cells = metrics.iter().map(|(metric, _)| {
                    outcome.row(table, subject, metric).map(cell).unwrap_or_default()
                });
                lines.push([subject.clone()].into_iter().chain(cells).collect());
            }
            grid(out, table, &lines)?;
        }
        if !outcome.targets.is_empty() {
            let mut lines = vec![["", "measured", "target", "met"].map(String::from).to_vec()];
            lines.extend(outcome.targets.iter().map(|target| {
                let wanted = format!("{} {}", target.bound, target.target);
                let met = if target.met { "yes" } else { "NO" };
                vec![target.name.clone(), figure(target.measured), wanted, met.to_owned()]
            }));
            grid(out, "Targets", &lines)?;
        }
        outcome.notes.iter().try_for_each(|note| write!(out, "\nNote: {note}\n"))
    }
}

fn cell(row: &Row) -> String {
    match row.samples.len() {
        1 => figure(row.median()),
        _ => format!("{} ±{:2.0}%", figure(row.median()), row.spread_percent()),
    }
}

/// At least three significant digits.
pub(super) fn figure(value: f64) -> String {
    let decimals = [100.0, 10.0, 1.0].iter().filter(|&&limit| value.abs() < limit).count();
    format!("{value:.decimals$}")
}

fn grid(out: &mut Formatter<'_>, title: &str, lines: &[Vec<String>]) -> fmt::Result {
    let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max();
    let widths: Vec<_> = (0..lines[0].len()).filter_map(width).collect();
    writeln!(out, "\n{title}\n")?;
    for (number, line) in lines.iter().enumerate() {
        write!(out, "| {:1$} |", line[0], widths[0])?;
        for (text, width) in line.iter().zip(&widths).skip(1) {
            write!(out, " {text:>width$} |")?;
        }
        if number == 0 {
            write!(out, "\n|{}|", "-".repeat(widths[0] + 2))?;
            widths[1..].iter().try_for_each(|width| write!(out, "{}:|", "-".repeat(width + 1)))?;
        }
        writeln!(out)?;
    }
    Ok(())
}
